"""Time torch_stgp beside its floor and its peers, in one run. Needs the `benchmark` extra.

The floor is one `eigh` and one (N, M) by (M, M) product, which the method cannot avoid. Every timed
call builds its kernel matrix and decomposes it afresh, in float64, with the paper's 7-state kernel.
Whole commands on public data are timed beside an earlier commit.
"""

import argparse
import json
import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import gpytorch
import images
import measure
import peers
import tiles
import torch
import whole_jobs
from joint_filter import joint_mlm
from matplotlib.figure import Figure
from torch import Tensor

from torch_stgp import GapSettings, SpatialTemporalGP, kernels, objectives
from torch_stgp.evaluation import plots
from torch_stgp.model import prior_of
from torch_stgp.support.atomic import replacing

SUITES = {
    "small": [(100, 40)],
    "colorado": [(1212, 367)],
    "sweep": [(800, places) for places in range(100, 1001, 100)],
    "long": [(10**power, 16) for power in (3, 4, 5, 6)],
    "gaps": [(120, 60), (1212, 367)],
    "ghcn": [(6575, 3955)],
    "lattice": [(6575, 64 * 62)],
}
JOBS = ("jobs", "busy", "rows", "ecad", "images", "radar", "million")  # of whole commands
JOBS += ("world", "seams", "archive", "years")  # in tiles
PEERS = ("celerite2", "joint", "dense", "kronecker", "kronecker+gradient")
PATIENCE = {
    "colorado": 5,
    "long": 8,
    "ghcn": 35,
    "lattice": 5,
}  # multiples of the budget for repeats
JOINT_STEPS = 6  # the joint filter costs the same at every step, so it is timed on these and scaled
Rows = dict[str, dict[str, Any]]


def paper_problem(
    steps: int, places: int, device: torch.device
) -> tuple[SpatialTemporalGP, Tensor, Tensor, Tensor]:
    """The paper's model of Colorado, on random stations as dense as Colorado's."""
    generator = torch.Generator().manual_seed(0)
    locations = (places / 8.6) ** 0.5 * torch.rand(
        places, 2, generator=generator, dtype=torch.float64
    )
    values = 30 * torch.randn(steps, places, generator=generator, dtype=torch.float64)
    seasons = kernels.TaylorPeriodic(variance=4637.7, c=0.3834, period=12.0)
    temporal = seasons * kernels.Exponential(lengthscale=5000.0) + kernels.Matern(
        nu=1.5, variance=109.46, lengthscale=0.5
    )
    gp = SpatialTemporalGP(
        gpytorch.kernels.RBFKernel().initialize(lengthscale=0.255), temporal, 173.03
    )
    return (
        gp.to(device),
        locations.to(device),
        torch.arange(steps, device=device),
        values.to(device),
    )


def afresh(
    cost: Callable[..., Any], gp: SpatialTemporalGP, *data: Any, gradient: bool = False
) -> Any:
    """The result with no decomposition reused, or its gradient."""
    with torch.set_grad_enabled(gradient):
        result = cost(gp, *data)
        if gradient:
            slopes = torch.autograd.grad(result, [p for p in gp.parameters() if p.requires_grad])
            result = torch.cat([slope.flatten() for slope in slopes])
    prior_of(gp).decompose.forget()
    return result


def smooth(gp: SpatialTemporalGP, *data: Tensor) -> Tensor:
    return gp(*data).predict().variance.mean()


def require_agreement(name: str, theirs: Tensor, ours: Tensor, tolerance: float) -> float:
    difference = ((theirs - ours).norm() / ours.norm()).item()
    if not difference <= tolerance:
        raise SystemExit(f"{name} differs from torch_stgp by {difference:.1e}, so it is not timed.")
    return difference


def complete_grid(
    steps: int, places: int, device: torch.device, skip: list[str], budget: float
) -> Rows:
    problem = gp, locations, times, values = paper_problem(steps, places, device)
    spatial = gp.spatial_kernel(locations).to_dense().detach()
    calls: dict[str, Callable[[], Any]] = {
        "floor": lambda: (values @ torch.linalg.eigh(spatial)[1])[0, 0].clone(),
        "mlm": partial(afresh, objectives.mlm, *problem),
        "mlm+gradient": partial(afresh, objectives.mlm, *problem, gradient=True),
        "gcv": partial(afresh, objectives.gcv, *problem),
        "sure": partial(afresh, objectives.sure, *problem),
        "smooth": partial(afresh, smooth, *problem),
    }
    head = gp, locations, times[:JOINT_STEPS], values[:JOINT_STEPS]
    for name, feasible, cost, arguments in [
        ("celerite2", device.type == "cpu", peers.celerite, problem),
        ("joint", places <= 1000 and steps <= 10_000, joint_mlm, head),
        ("dense", steps * places <= 6000, peers.gpytorch_dense, problem),
        ("kronecker", steps < 10_000, peers.gpytorch_kronecker, problem),
        ("kronecker+gradient", steps < 10_000, peers.gpytorch_kronecker, problem),
    ]:
        if feasible:
            calls[name] = partial(afresh, cost, *arguments, gradient="gradient" in name)
    calls = {name: call for name, call in calls.items() if name not in skip}

    results, rows = {}, {}
    for name, call in calls.items():
        results[name], rows[name] = measure.first_run(call, device)
        if name in PEERS:
            ours = (
                afresh(objectives.mlm, *head)
                if name == "joint"
                else results["mlm" + "+gradient" * ("gradient" in name)]
            )
            rows[name]["difference"] = require_agreement(name, results[name], ours, 1e-6)
    measure.repeat(calls, rows, device, budget)
    if "joint" in rows:
        rows["joint"]["seconds"] *= steps / JOINT_STEPS
    return rows


def on_lattice(
    steps: int, places: int, device: torch.device, skip: list[str], budget: float
) -> Rows:
    """The same panel as images of 64 rows, beside the floor of the dense basis."""
    dense, locations, times, values = paper_problem(steps, places, device)
    spatial = dense.spatial_kernel(locations).to_dense().detach()
    lattice = kernels.Lattice(range(places // 64), range(64), lengthscale=3.0)
    gp = SpatialTemporalGP(lattice, dense.temporal_kernel, 173.03).to(device)
    problem = gp, lattice.locations, times, values
    calls: dict[str, Callable[[], Any]] = {
        "floor": lambda: (values @ torch.linalg.eigh(spatial)[1])[0, 0].clone(),
        "mlm": partial(afresh, objectives.mlm, *problem),
        "mlm+gradient": partial(afresh, objectives.mlm, *problem, gradient=True),
        "smooth": partial(afresh, smooth, *problem),
    }
    calls = {name: call for name, call in calls.items() if name not in skip}
    rows = {name: measure.first_run(call, device)[1] for name, call in calls.items()}
    measure.repeat(calls, rows, device, budget)
    return rows


def with_gaps(
    steps: int, places: int, device: torch.device, skip: list[str], budget: float
) -> Rows:
    """Fill 58% of the station-years, each side at its loosest tolerance that is right to 1e-4."""
    _, locations, times, _ = paper_problem(steps, places, device)
    climate = kernels.Seasonal(
        variance=5.0, period=12.0, shares=[0.8, 0.18, 0.02]
    ) * kernels.Exponential(lengthscale=4000.0)
    spatial = gpytorch.kernels.MaternKernel(nu=0.5).initialize(lengthscale=3.0) + kernels.Nugget(
        variance=0.1
    )
    temporal = climate + kernels.Exponential(variance=0.25) + kernels.White(variance=3.5)
    gp, generator = (
        SpatialTemporalGP(spatial, temporal, 0.3).to(device),
        torch.Generator().manual_seed(0),
    )
    gaps = (
        (torch.rand(steps // 12, places, generator=generator) < 0.58)
        .repeat_interleave(12, 0)
        .to(device)
    )
    values = afresh(SpatialTemporalGP.sample, gp, 1, locations, times, generator, True)[
        0
    ].masked_fill(gaps, torch.nan)

    def ours(
        gp: SpatialTemporalGP, locations: Tensor, times: Tensor, values: Tensor, tolerance: float
    ) -> Tensor:
        gp.gaps = GapSettings(tolerance=tolerance)
        return gp(locations, times, values).predict().mean

    truth, calls, rows = afresh(ours, gp, locations, times, values, 1e-10)[gaps], {}, {}
    for name, fill in [("fill", ours), ("latent kronecker", peers.latent_kronecker_fill)]:
        for tolerance in (
            () if name in skip else (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6)
        ):
            calls[name] = partial(afresh, fill, gp, locations, times, values, tolerance)
            filled, rows[name] = measure.first_run(calls[name], device)
            if (filled[gaps] - truth).norm() <= 1e-4 * truth.norm():
                break
        if name in rows:
            rows[name] |= {
                "tolerance": tolerance,
                "difference": require_agreement(name, filled[gaps], truth, 1e-4),
            }
    measure.repeat(calls, rows, device, budget)
    return rows


def draw(results: list[dict[str, Any]]) -> Figure:
    figure, colours = Figure((11, 4.4), layout="constrained"), {}  # type: ignore[var-annotated]
    views = [
        ("sweep", "places", "locations M, at N = 800"),
        ("long", "steps", "times N, at M = 16"),
    ]
    for axes, (suite, axis, label) in zip(figure.subplots(1, 2), views, strict=True):
        cases = [each for each in results if each["suite"] == suite]
        for name in ("joint", "kronecker", "celerite2", "mlm+gradient", "mlm", "floor"):
            if points := [
                (case[axis], case["rows"][name]["seconds"])
                for case in cases
                if name in case["rows"]
            ]:
                colour = colours.setdefault(name, f"C{len(colours)}")
                style = {
                    "linestyle": ":" if name == "floor" else "-",
                    "linewidth": 2.5 if "mlm" in name else 1.2,
                }
                axes.loglog(
                    *zip(*points, strict=True),
                    marker=".",
                    color=colour,
                    label=name.replace("mlm", "torch_stgp"),
                    **style,
                )
        axes.set(xlabel=label, ylabel="seconds for one likelihood")
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False
    )
    return figure


def calls(suite: str, options: argparse.Namespace) -> Iterator[dict[str, Any]]:
    for steps, places in SUITES[suite]:
        run = {"gaps": with_gaps, "lattice": on_lattice}.get(suite, complete_grid)
        budget = PATIENCE.get(suite, 1)
        rows = run(
            steps, places, torch.device(options.device), options.skip, options.budget * budget
        )
        unit, base = next(iter(rows.items()))
        print(f"\n{suite}, {steps:,} x {places:,}: seconds, over {unit}, peak GB, added GB")
        for name, row in rows.items():
            memory = (row.get(key, float("nan")) / 1e9 for key in ("peak_bytes", "added_bytes"))
            times = f"{row['seconds']:10.4f}{row['seconds'] / base['seconds']:10.2f}"
            print(f"  {name:20}{times}" + "".join(f"{each:9.3f}" for each in memory), flush=True)
        yield {"steps": steps, "places": places, "rows": rows}


def commands(suite: str, options: argparse.Namespace) -> Iterator[dict[str, Any]]:
    folder, public = options.out.resolve(), options.data and options.data.resolve()
    earlier = partial(whole_jobs.checked_out, options.earlier, folder)
    timed = {
        "jobs": lambda: whole_jobs.jobs(public, folder, earlier(), options.skip),
        "busy": lambda: whole_jobs.busy(public, folder, options.skip),
        "rows": lambda: whole_jobs.more_rows(public, folder),
        "ecad": lambda: whole_jobs.ecad(options.ecad.resolve(), folder, earlier()),
        "images": lambda: images.satellites(public, folder, earlier(), options.skip),
        "radar": lambda: images.radar(public, folder, earlier()),
        "million": lambda: images.million(folder, earlier()),
        "world": lambda: tiles.world(public, folder),
        "seams": lambda: tiles.seams(public, folder),
        "archive": lambda: tiles.archive(folder),
        "years": lambda: tiles.years(folder),
    }[suite]()
    print()
    for name, row in timed:
        print(whole_jobs.described(name, row), flush=True)
        yield {"job": name, **row}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    parser.add_argument("--suites", nargs="+", choices=[*SUITES, *JOBS])
    parser.add_argument(
        "--skip", nargs="+", default=[], metavar="NAME", help="such as kronecker or AQI-36"
    )
    parser.add_argument(
        "--budget", type=float, default=2.0, help="seconds of repeats for each call"
    )
    parser.add_argument("--out", type=Path, default=Path("outputs/benchmark"))
    parser.add_argument("--data", type=Path, default=os.getenv("STGP_DATA"), help="a folder")
    parser.add_argument("--ecad", type=Path, help="a file from convert_ecad.py")
    parser.add_argument("--earlier", default="6584698", help="the commit to time beside the jobs")
    options = parser.parse_args()
    on_public_data = ("jobs", "busy", "rows", "images", "radar", "world", "seams")
    given = dict.fromkeys(on_public_data, options.data) | {"ecad": options.ecad}
    options.suites = options.suites or [*SUITES, *filter(given.get, JOBS)]
    if lacking := [suite for suite in options.suites if not given.get(suite, True)]:
        parser.error(f"{lacking[0]} needs --{'ecad' if lacking[0] == 'ecad' else 'data'}")
    if options.device == "cuda" and not torch.cuda.is_available():
        parser.error("there is no CUDA device")
    device, results = torch.device(options.device), []
    options.out.mkdir(parents=True, exist_ok=True)
    print(hardware := measure.hardware(device))
    if set(options.suites) & set(SUITES):
        complete_grid(24, 20, device, options.skip, 0.0)  # compiles, and loads the peers
        complete_grid(2100, 20, device, list(PEERS), 0.0)  # compiles for large panels

    for suite in options.suites:
        for result in (calls if suite in SUITES else commands)(suite, options):
            results.append({"suite": suite, **result})
            with replacing(options.out / "results.json") as temporary:
                temporary.write_text(
                    json.dumps({"hardware": hardware, "results": results}, indent=1)
                )
    if {"sweep", "long"} <= set(options.suites):
        plots.save(draw(results), options.out / "benchmark.png")


if __name__ == "__main__":
    main()
