"""Run a weather study from a config, and write its table and figure."""

from pathlib import Path
from typing import Any

import pandas
from matplotlib.figure import Figure

from torch_stgp.data import Panel
from torch_stgp.evaluation import plots
from torch_stgp.paper import weather_study
from torch_stgp.support.atomic import replacing

CONFIGS = Path(__file__).parent.parent / "configs"


def report(panel: Panel, config: dict[str, Any], out: Path) -> None:
    """`config["study"]` holds the arguments, and `config["paper"]` the published figures."""
    out.mkdir(parents=True, exist_ok=True)
    print(f"{panel.describe()}.", flush=True)
    rows, curves = [], {}
    for result in weather_study(panel, **config["study"]):
        case = {"kernel": result.kernel, "objective": result.objective}
        scores = {
            "cost": result.cost,
            "fit": result.fits.mean(),
            "worst": result.fits.min(),
            "observed_fit": result.observed_fits.mean(),
            "observed_rmse": result.observed_rmse,
        }
        seconds = {f"{name}_seconds": value for name, value in result.seconds.items()}
        rows.append({**case, "source": "here", **scores, **result.hyperparameters, **seconds})
        if published := config.get("paper", {}).get(result.kernel, {}).get(result.objective):
            rows.append({**case, "source": "paper", **published})
        curves[result.objective, result.kernel] = result.fits
        with replacing(out / "results.csv") as temporary:
            pandas.DataFrame(rows).to_csv(temporary, index=False)
    print(pandas.DataFrame(rows).to_string(index=False, na_rep="", float_format="{:.6g}".format))
    print("fit and worst score filled cells as data, as the paper does; observed_* do not.")

    objectives = list(dict.fromkeys(objective for objective, _ in curves))
    figure = Figure((4 * len(objectives), 3.4), layout="constrained")
    panels = dict(
        zip(
            objectives,
            figure.subplots(1, len(objectives), sharey=True, squeeze=False)[0],
            strict=True,
        )
    )
    for (objective, kernel), fits in curves.items():
        axes = panels[objective]
        axes.plot(
            range(1, len(fits) + 1), fits, label={"te2": "TE2·EXP + Matérn", "pd": "PD"}[kernel]
        )
        axes.set(title=objective.upper(), xlabel=f"{panel.calendar.unit}s ahead", ylabel="fit")
    figure.axes[0].legend()
    plots.save(figure, out / "fits.png")
    print(f"Wrote {out / 'results.csv'} and {out / 'fits.png'}.")
