"""A user's program, written against what the release with file format 2 added to the manual.

Its calls never change. `version2/` holds what that release saved and computed when it ran
`python -m tests.released.program2 tests/released/version2`.
"""

import pickle
import sys
from dataclasses import replace
from pathlib import Path

import gpytorch
import numpy
import pandas
import torch
from torch.utils.data import DataLoader

import torch_stgp
from tests import pictures, weather
from tests.released import program
from torch_stgp import SpatialTemporalGP, evaluation, kernels, pipeline
from torch_stgp.lightning import GPModule

NAMES = program.NAMES | {
    "Posterior": "predict covariance sample update log_prob leave_one_out total",
    "kernels": program.NAMES["kernels"] + " ByScale Empirical Empirical.from_history Lattice",
    "pipeline": program.NAMES["pipeline"] + " check",
}
COMMANDS = (*program.COMMANDS, "describe", "check")


def model():
    locations, _, values = program.panel()
    formula = gpytorch.kernels.MaternKernel(nu=0.5) + kernels.Nugget(variance=0.1)
    slow = kernels.ByScale(kernels.Exponential(lengthscale=30.0), knots=[0.001, 0.03, 0.5])
    slow.weights = [0.1, 0.5, 2.0]
    return SpatialTemporalGP(
        kernels.Empirical.from_history(formula, locations, values, weight=0.8),
        slow + kernels.Matern(nu=1.5),
        noise=0.1,
    )


def lattice_model():
    lattice = kernels.Lattice(x=torch.arange(5), y=torch.arange(4), nu=1.5, lengthscale=2.0)
    return SpatialTemporalGP(lattice, kernels.Exponential(lengthscale=3.0), noise=0.01)


def stations():
    return weather.with_gaps(weather.panel(120, 16, elevated=True))[0]


def images():
    truth, hidden = pictures.images(2, (16, 18))
    return truth.where(~hidden)


def question_results():
    gp, (locations, times, values) = model(), program.panel()
    gappy, errors = values.masked_fill(values > 1, torch.nan), 0.5 * (values < -1)
    posterior = gp(locations, times, gappy)
    others, term = posterior.leave_one_out(), posterior.predict(times=[24, 25], term=0)
    total = posterior.total(torch.ones(24, 5))
    weighted = gp(locations, times, gappy, extra_noise=errors).predict([[0.5, 0.5]], [3])
    on_grid = lattice_model()
    image = torch.arange(60.0).double().sin().view(3, 20)
    cells = on_grid.spatial_kernel.locations, torch.arange(3), image.where(image < 0.9, torch.nan)
    between = on_grid(*cells).predict([[3.5, 1.25]], times=[1.5, 3])
    return {
        "leave_one_out": [others.mean[0].nan_to_num(), others.variance[0].nan_to_num()],
        "term": [term.mean, term.variance],
        "total": [total.mean, total.variance],
        "errors": [gp.log_prob(locations, times, gappy, extra_noise=errors), weighted.mean],
        "fewer stations": [gp.log_prob(locations[:3], times, values[:, :3])],
        "lattice": [on_grid.log_prob(*cells), between.mean, between.variance],
    }


def table_results(folder):
    saved, panel = folder / "stations.pt", stations().select(slice(40))
    options, fields = {"model": saved, "progress": False}, ("mean", "sd", "lower", "median")
    gaps = numpy.isnan(panel.values)
    filled = pipeline.fill(panel, **options)
    told = pipeline.fill(replace(panel, errors=0.1 + (panel.values > -3)), **options)
    hill = pandas.DataFrame({"name": ["hill"], "lon": 1.5, "lat": 1.5, "elevation": 1800.0})
    ahead, mapped = (
        pipeline.forecast(panel, 2, **at, **options) for at in [{"at": hill}, {"grid": 1.5}]
    )
    holdout = evaluation.Holdout(gaps=0, stations=0, steps=2, origins=2)
    leads = evaluation.evaluate(panel, holdout, **options).leads
    panel.values[20, 3] = 5.0
    suspects = pipeline.check(panel, **options)
    cloudless = pipeline.fill(images(), model=folder / "grid.pt", progress=False)
    return {
        "fill": [filled.fields[name][gaps][:8] for name in fields],
        "known errors": [told.fields[name][gaps][:8] for name in fields],
        "forecast": [ahead.fields[name] for name in fields],
        "map": [mapped.to_xarray()["mean"].shape],
        "leads": [leads.to_numpy()],
        "check": [suspects[["observed", "expected", "score"]].to_numpy()[0]],
        "images": [cloudless["mean"].values[:, 8]],
    }


def file_results(folder):
    batch = program.panel()
    grid = torch_stgp.load(folder / "lattice.pt")
    pickled = pickle.loads((folder / "stations.pickle").read_bytes())
    stream = torch_stgp.load(folder / "stream.pt").update([25], batch[2][1:2])
    posteriors = {
        "saved": torch_stgp.load(folder / "gp.pt")(*batch),
        "checkpoint": GPModule.load_from_checkpoint(folder / "run.ckpt").gp(*batch),
        "posterior": torch_stgp.load(folder / "posterior.pt"),
        "stream": stream,
        "saved lattice": grid(grid.spatial_kernel.locations[:5], *batch[1:]),
    }
    ahead = pipeline.forecast(stations(), 1, model=pickled, progress=False)
    found = {name: each.predict(times=[26]) for name, each in posteriors.items()}
    return {name: [each.mean, each.variance] for name, each in found.items()} | {
        "pickled": [ahead.fields["upper"]]
    }


def results(folder):
    return question_results() | table_results(folder) | file_results(folder)


def save_files(folder):
    batch = program.panel()
    posterior = model()(*batch)
    torch_stgp.save(model(), folder / "gp.pt")
    torch_stgp.save(lattice_model(), folder / "lattice.pt")
    torch_stgp.save(posterior, folder / "posterior.pt")
    torch_stgp.save(posterior.update([24], batch[2][:1], keep_history=False), folder / "stream.pt")
    run = program.trainer(max_epochs=2)
    run.fit(GPModule(model(), optimizer="adam"), DataLoader([batch], batch_size=None))
    run.save_checkpoint(folder / "run.ckpt")
    (learnt := pipeline.fit(stations(), progress=False)).save(folder / "stations.pt")
    (folder / "stations.pickle").write_bytes(pickle.dumps(learnt))
    pipeline.fit(images(), basis="lattice", progress=False).save(folder / "grid.pt")


if __name__ == "__main__":
    save_files(target := Path(sys.argv.pop(1)))
    program.record(target, NAMES, COMMANDS, results(target))
