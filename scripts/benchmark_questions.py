"""Time the other questions to a posterior, beside `predict` with variances, on Colorado.

The model is the default one, and the panel has its own gaps. Each time includes conditioning.
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from torch_stgp import Posterior, data, load, pipeline, save


@torch.no_grad()
def compare(model: pipeline.PanelModel, panel: data.Panel, folder: Path) -> None:
    given = model.encode(panel)
    values = given[2]
    shares = torch.rand(values.shape, generator=torch.Generator().manual_seed(0)).double()
    spread, path = values[~values.isnan()].var(), folder / "posterior.pt"

    def predict(posterior: Posterior) -> Any:
        return posterior.predict().variance

    def restart(posterior: Posterior) -> Any:
        save(posterior, path)
        return predict(load(path))

    def seconds(question: Callable[[Posterior], Any], extra: Any = None) -> float:
        started = time.perf_counter()
        question(model.gp(*given, extra_noise=extra))
        return time.perf_counter() - started

    seconds(predict)  # compiles
    print(f"predict: {(unit := seconds(predict)):.1f} s", flush=True)
    for name, question, extra in [
        ("leave_one_out", lambda each: each.leave_one_out().variance, None),
        ("a term", lambda each: each.predict(term=1).variance, None),
        ("a total", lambda each: each.total(shares).variance, None),
        ("five totals", lambda each: each.total(torch.rand(5, *values.shape)).variance, None),
        ("save, load and predict", restart, None),
        ("extra noise up to twice the noise", predict, 2 * model.gp.noise * shares),
        ("the data's variance on a tenth of them", predict, spread * (shares < 0.1)),
        ("up to 0.3 of that variance on all", predict, 0.3 * spread * shares),
    ]:
        print(f"{name}: {seconds(question, extra) / unit:.2f} times", flush=True)


if __name__ == "__main__":
    colorado = data.read("dataset:colorado")
    with tempfile.TemporaryDirectory() as scratch:
        compare(pipeline.fit(colorado, progress=False), colorado, Path(scratch))
