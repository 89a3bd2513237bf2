"""Time the likelihood with its gradient on mini-batches of 32 windows of 24 rows.

Each batch is timed beside the same windows without gaps, and beside an earlier commit. Every side
runs in a process of its own, with default settings. The data lie as docs/accuracy.md describes.
"""

import argparse
import json
import os
import subprocess
import sys
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median

import measure
import torch
import whole_jobs
from gpytorch.kernels import MaternKernel
from torch import Tensor

from torch_stgp import SpatialTemporalGP, data, default_model, earth_centred, kernels
from torch_stgp.lightning import GPModule

WINDOWS, ROWS = 32, 24
ROUNDS = 3  # in which the two sides take turns, so that a drifting machine hits both alike
Batch = tuple[Tensor, Tensor, Tensor]


def windows_of(path: Path, hidden_share: float) -> Batch:
    """Random windows of standardised values, with their starts as times (B, N)."""
    panel, generator = data.read(path, value="value"), torch.Generator().manual_seed(0)
    values = torch.tensor(panel.values)
    values = (values - values.nanmean()) / values[~values.isnan()].std()
    values[torch.rand(values.shape, generator=generator) < hidden_share] = torch.nan
    # The earlier commit refuses a window without any value.
    usable = (~values.isnan()).any(1).unfold(0, ROWS, 1).any(1).nonzero()[:, 0]
    starts = usable[torch.randperm(len(usable), generator=generator)[:WINDOWS]]
    times = starts[:, None] + torch.arange(ROWS)
    return earth_centred(*panel.coordinates.T), times, values[times]


def batches(folder: Path) -> Iterator[tuple[str, str, Batch]]:
    for name, hidden_share in [("aqi36", 0.0), ("noaa_tmax", 0.1)]:
        locations, times, values = windows_of(folder / f"panels/{name}.nc", hidden_share)
        lags, complete = torch.arange(ROWS), values.nan_to_num()
        one_each = torch.eye(WINDOWS, values[0].numel(), dtype=torch.bool).view_as(values)
        yield name, "no gaps", (locations, lags, complete)
        yield name, "its gaps", (locations, lags, values)
        yield name, "one gap each", (locations, lags, complete.masked_fill(one_each, torch.nan))
        yield name, "own starts", (locations.expand(WINDOWS, -1, -1), times, complete)


def models(locations: Tensor, values: Tensor) -> dict[str, SpatialTemporalGP]:
    lags = torch.arange(ROWS)
    simple = default_model(locations, lags, values)
    terms = [kernels.Exponential(lengthscale=10.0), kernels.Matern(nu=1.5), kernels.White()]
    space = MaternKernel(nu=0.5).initialize(lengthscale=100.0)
    by_scale = SpatialTemporalGP(space, kernels.Sum([kernels.ByScale(each) for each in terms]))
    return {"default_model": simple, "ByScale": by_scale}


def seconds(folder: Path, budget: float) -> dict[str, float]:
    """The median time of each batch and model, with the package that this process has imported."""
    warnings.simplefilter("ignore")
    calls, device = {}, torch.device("cpu")

    def step(module: GPModule, batch: Batch) -> None:
        with torch.no_grad():  # as an optimiser's step would, this makes each call decompose anew
            for parameter in module.gp.spatial_kernel.parameters():
                parameter += 1e-9
        module.loss(batch).backward()

    for name, case, batch in batches(folder):
        if case == "no gaps":
            modules = {kind: GPModule(gp) for kind, gp in models(batch[0], batch[2]).items()}
        for kind, module in modules.items():
            calls[f"{name}, {kind}: {case}"] = call = partial(step, module, batch)
            call()  # compiles
    rows = {key: measure.first_run(call, device)[1] for key, call in calls.items()}
    measure.repeat(calls, rows, device, budget)
    return {key: row["seconds"] for key, row in rows.items()}


def seconds_with(package: Path) -> dict[str, float]:
    command = [sys.executable, __file__, *sys.argv[1:], "--one-side"]
    environment = os.environ | {"PYTHONPATH": str(package)}
    return json.loads(subprocess.check_output(command, env=environment).splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.getenv("STGP_DATA"), help="a folder")
    parser.add_argument("--earlier", default="6584698", help="the commit to time beside this one")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--budget", type=float, default=2.0, help="seconds for each batch")
    parser.add_argument("--out", type=Path, default=Path("outputs/benchmark"))
    parser.add_argument("--one-side", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.data is None:
        parser.error("it needs --data")
    torch.set_num_threads(options.threads)
    if options.one_side:
        print(json.dumps(seconds(options.data, options.budget)))
        return
    print(measure.hardware(torch.device("cpu")))
    sides = whole_jobs.ROOT, whole_jobs.checked_out(options.earlier, options.out.resolve())
    rounds = [[seconds_with(side) for side in sides] for _ in range(ROUNDS)]
    now, before = (
        {key: median(run[key] for run in runs) for key in runs[0]}
        for runs in zip(*rounds, strict=True)
    )
    print(f"{'':42}{'ms':>8}{'/ no gaps':>11}{'earlier ms':>12}{'earlier / now':>15}")
    for key, taken in sorted(now.items()):
        complete = now[f"{key.partition(':')[0]}: no gaps"]
        figures = f"{1e3 * taken:8.1f}{taken / complete:11.1f}{1e3 * before[key]:12.1f}"
        print(f"{key:42}{figures}{before[key] / taken:15.1f}")


if __name__ == "__main__":
    main()
