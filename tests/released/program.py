"""A user's program, written against the manual of the release that has file format 1.

Its calls never change. `version1/` holds what that release saved and computed when it ran
`python -m tests.released.program tests/released/version1`.
"""

import contextlib
import inspect
import io
import json
import pickle
import pkgutil
import re
import sys
from pathlib import Path

import gpytorch
import numpy
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader

import torch_stgp
from tests import rain
from torch_stgp import (
    GapSettings,
    SpatialTemporalGP,
    adapter,
    data,
    evaluation,
    kernels,
    means,
    objectives,
    pipeline,
    sysid,
)
from torch_stgp.cli import main
from torch_stgp.lightning import GPModule, PanelDataModule

# By owner, every function, class and method that the manual names.
NAMES = {
    "": "SpatialTemporalGP Posterior GapSettings ConvergenceWarning MonteCarloWarning fit save "
    "load default_model earth_centred",
    "SpatialTemporalGP": "forward log_prob sample",
    "Posterior": "predict covariance sample update log_prob",
    "kernels": "Constant White Exponential Matern Cosine Seasonal TaylorPeriodic Rational Sum "
    "Product DiagonalCorrelated TemporalKernel Hyperparameter Component Nugget Deep",
    "kernels.TemporalKernel": "declare covariance components forward",
    "means": "Constant Linear Covariates",
    "objectives": "mlm gcv sure",
    "adapter": "to_gpytorch compare TimeKernel Comparison",
    "distributed": "log_prob",
    "lightning": "GPModule PanelDataModule",
    "lightning.GPModule": "load_from_checkpoint loss training_step validation_step test_step "
    "predict_step configure_optimizers",
    "data": "read Panel select_stations options.ReadOptions",
    "data.Panel": "from_pandas from_xarray to_pandas to_xarray select describe",
    "pipeline": "fit fill forecast fill_by_station Estimates PanelModel",
    "pipeline.Estimates": "write to_pandas to_xarray",
    "pipeline.PanelModel": "fit predict describe save load",
    "evaluation": "evaluate Holdout Evaluation Evaluation.write fit_percent",
    "sysid": "identify DampedSine Identification.impulse_responses",
    "paper": "systems_study weather_model weather_study",
}
COMMANDS = ("fill", "forecast", "fit", "evaluate", "train")


def signatures(owners):
    """For each name, its parameters as [name, kind, default]."""
    found = {}
    for owner, names in owners.items():
        for name in names.split():
            path = "torch_stgp:" + f"{owner}.{name}".lstrip(".")
            target = pkgutil.resolve_name(path)
            built_for_you = "Warning" in name or name == "Posterior"
            parameters = [] if built_for_you else inspect.signature(target).parameters.values()
            found[path] = [
                [
                    each.name,
                    each.kind.name,
                    None if each.default is each.empty else repr(each.default),
                ]
                for each in parameters
            ]
    return found


def flags(commands):
    """For each command, the flags and choices in its help."""
    found = {}
    for command in commands:
        with contextlib.redirect_stdout(text := io.StringIO()), contextlib.suppress(SystemExit):
            main([command, "--help"])
        named = re.findall(r"(?m)^  (?:-\w[^,\n]*, )?(--(?!trainer\.)[\w.-]+)", text.getvalue())
        choices = re.findall(r"(?m)^  (--[\w-]+) \{([\w,]+)\}", text.getvalue())
        found[command] = sorted(
            {*named, *(f"{flag}={each}" for flag, listed in choices for each in listed.split(","))}
        )
    return found


class Decay(kernels.TemporalKernel):
    rates = kernels.Hyperparameter()

    def __init__(self):
        super().__init__()
        self.declare({"rates": [0.2, 0.3]})

    def covariance(self, lag, earlier):
        return torch.exp(-self.rates.sum() * lag)

    def components(self, steps, times):
        transition = torch.exp(-self.rates.sum() * steps)[:, None, None]
        return [kernels.Component(steps.new_ones(1), transition, covariance=steps.new_ones(1, 1))]


def panel():
    random = numpy.random.default_rng(0)
    locations, times = random.random((5, 2)), numpy.arange(24)
    values = numpy.sin(times[:, None] / 2 + 3 * locations[:, 0]) + 0.2 * random.normal(size=(24, 5))
    return tuple(map(torch.tensor, (locations, times, values)))


def model():
    prior, bounds = gpytorch.priors.LogNormalPrior(0.0, 1.0), gpytorch.constraints.Interval(0.01, 9)
    drift = kernels.Exponential(variance=1.0, lengthscale=50.0, fixed=("variance",))
    weather = kernels.Matern(
        nu=1.5, lengthscale=2.0, priors={"lengthscale": prior}, constraints={"variance": bounds}
    )
    table = means.Covariates(torch.arange(30.0).cos()[:, None], times=torch.arange(30))
    mean = means.Linear(table, columns=[1], trend=True)
    mean.value, mean.coefficients = 0.1, [0.2, 0.01, 0.3]
    return SpatialTemporalGP(
        spatial_kernel=gpytorch.kernels.MaternKernel(nu=1.5) + kernels.Nugget(variance=0.1),
        temporal_kernel=kernels.Seasonal(period=12.0, harmonics=2) * drift + 2.0 * weather,
        noise=0.1,
        mean=mean,
        backend="auto",
        gaps=GapSettings(exact_limit=100, tolerance=1e-9, probes=4, samples=4, seed=1),
    )


def trainer(**options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return pl.Trainer(accelerator="cpu", enable_checkpointing=False, **quiet, **options)


def tensor_results():
    gp, (locations, times, values) = model(), panel()
    gappy = values.masked_fill(values > 1, torch.nan)
    posterior = gp(locations=locations, times=times, values=gappy)
    prediction = posterior.predict(locations=[[0.5, 0.5]], times=[26, 3], noisy=True)
    stream = posterior.update(times=[24], values=values[:1], keep_history=False)
    report, comparison = posterior.report, adapter.compare(gp, locations, times, gappy)
    every = [
        kernels.Constant(variance=2.0),
        kernels.White(variance=2.0),
        kernels.Cosine(variance=2.0, period=5.0, learn_period=True),
        kernels.TaylorPeriodic(variance=2.0, c=0.3, period=5.0),
        kernels.Rational(numerator=[1.0], denominator=[1.25, -0.5], variance=2.0),
        kernels.DiagonalCorrelated(variance=2.0, decay=0.8, correlation=-0.4),
        Decay(),
    ]
    # A hyperparameter that is set from another takes its value, and goes on learning by itself.
    twin = model()
    twin.noise = 2 * gp.noise
    for _ in range(2):
        twin.log_prob(locations, times, values).backward()
    default = torch_stgp.default_model(locations, times, values, periods=[12])
    plain = SpatialTemporalGP(gpytorch.kernels.RBFKernel(), kernels.Matern(nu=1.5))
    fitted = torch_stgp.fit(
        plain, locations, times, values, "mlm", 2, grid={"noise": [0.01, 0.1]}, progress=False
    )
    module = GPModule(model(), objective="mlm", optimizer="adam", learning_rate=0.1)
    rows = PanelDataModule(locations, times, gappy, validation=0.2, test=0.2, window=None)
    (run := trainer(max_epochs=2)).fit(module, rows)
    (scores,), (predicted,) = run.test(module, rows, verbose=False), run.predict(module, rows)
    return {
        "log_prob": [gp.log_prob(locations, times, gappy), posterior.log_prob()],
        "objectives": [
            cost(gp, locations, times, values)
            for cost in (objectives.mlm, objectives.gcv, objectives.sure)
        ],
        "prediction": [prediction.mean, prediction.variance, posterior.covariance(time=25)],
        "samples": [
            posterior.sample(count=2, times=[25], generator=torch.Generator().manual_seed(0)),
            gp.sample(1, locations, times[:2], torch.Generator().manual_seed(0), noisy=True),
        ],
        "stream": [stream.predict(times=[25]).mean],
        "report": [
            report.route == "exact",
            *(report.gaps, report.iterations, report.residual, report.converged),
            *(report.log_prob_error, report.variance_error),
        ],
        "adapter": [comparison.log_prob < 1e-8, comparison.mean < 1e-8, comparison.seconds > 0],
        "kernels": [kernel(times[:3], times[:2]) for kernel in every],
        "copied": [twin.raw_noise.grad, gp.raw_noise.grad is None],
        "earth": [torch_stgp.earth_centred(longitude=[10.0], latitude=[60.0])],
        "default": [default.log_prob(locations, times, values)],
        "fit": [fitted.loss, fitted.converged, fitted.optimizer == "lbfgs", fitted.report.gaps],
        "lightning": [
            *(scores[f"test_{name}"] for name in ("rmse", "log_density", "coverage")),
            *(predicted[name][-1] for name in ("mean", "variance")),
        ],
    }


def table_results(folder):
    saved, columns = folder / "panel.pt", ["mean", "sd", "lower", "upper"]
    rows = data.Panel.from_pandas(rain.wide(), stations=rain.STATIONS, start="2001-06")
    filled = pipeline.fill(rain.long(), model=saved, progress=False)
    ahead = pipeline.forecast(rows, 2, model=saved, at=rain.STATIONS[:2], progress=False)
    holdout = evaluation.Holdout(gaps=0.2, gap_length=2, stations=0.25, steps=3)
    scores = evaluation.evaluate(rows, holdout, model=saved, seed=1, progress=False).scores
    locations, _, values = panel()
    responses = sysid.identify(
        locations,
        sysid.DampedSine(damping=0.01, frequency=0.4),
        values,
        order=3,
        spatial_kernel=gpytorch.kernels.RBFKernel(),
        response_kernel=kernels.DiagonalCorrelated(),
        noise=0.1,
        starts=0,
    ).impulse_responses([[0.5, 0.5]])
    return {
        "fill": [filled[filled.observed.isna()][[*columns, "filled"]].to_numpy()],
        "forecast": [ahead.to_pandas()[columns].to_numpy()],
        "evaluate": [
            scores.query("test == 'gaps' and method == 'gp'")[["rmse", "crps"]].to_numpy()
        ],
        "sysid": list(responses),
    }


def file_results(folder):
    checkpoint, batch = folder / "run.ckpt", panel()
    resumed = GPModule(model(), optimizer="adam")
    trainer(max_epochs=3).fit(
        resumed, DataLoader([batch], batch_size=None), ckpt_path=checkpoint, weights_only=True
    )
    own = SpatialTemporalGP(gpytorch.kernels.RBFKernel(), Decay())
    models = {
        "saved": torch_stgp.load(folder / "gp.pt"),
        "into": torch_stgp.load(folder / "own.pt", into=own),
        "pickled": pickle.loads((folder / "gp.pickle").read_bytes()),
        "checkpoint": GPModule.load_from_checkpoint(checkpoint).gp,
        "checkpoint's model": torch_stgp.load(checkpoint),
        "resumed": resumed.gp,
    }
    return {name: [gp(*batch).predict(times=[25]).mean] for name, gp in models.items()}


def results(folder):
    return tensor_results() | table_results(folder) | file_results(folder)


def as_numbers(results):
    def plain(part):
        return numpy.array(part.tolist() if hasattr(part, "tolist") else part, float)

    return {
        name: [x for part in parts for x in numpy.ravel(plain(part)).tolist()]
        for name, parts in results.items()
    }


def save_files(folder):
    torch_stgp.save(model(), folder / "gp.pt")
    torch_stgp.save(
        SpatialTemporalGP(gpytorch.kernels.RBFKernel(), Decay(), 0.3), folder / "own.pt"
    )
    (folder / "gp.pickle").write_bytes(pickle.dumps(model()))
    run = trainer(max_epochs=2)
    run.fit(GPModule(model(), optimizer="adam"), DataLoader([panel()], batch_size=None))
    run.save_checkpoint(folder / "run.ckpt")
    pipeline.fit(rain.long(), transform="log", progress=False).save(folder / "panel.pt")


def record(folder, names, commands, found):
    parts = {
        "signatures": signatures(names),
        "flags": flags(commands),
        "numbers": as_numbers(found),
    }
    for title, part in parts.items():
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in part.items()]
        (folder / f"{title}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    save_files(target := Path(sys.argv.pop(1)))
    record(target, NAMES, COMMANDS, results(target))
