"""Train a small forecaster with GaussianNLLLoss and with GPLoss: the table of docs/deep.md.

The first 60% of each record train, the next 15% stop the training, and the rest are scored. Values
are standardised by the training rows. The data lie as docs/accuracy.md describes.
"""

import argparse
import copy
import logging
import os
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path
from statistics import fmean
from typing import Any

import pytorch_lightning as pl
import torch
from gpytorch.kernels import MaternKernel
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torch_stgp import SpatialTemporalGP, data, earth_centred, kernels
from torch_stgp.nn import GPLoss

PANELS = {"aqi36": 24, "irish_wind": 7, "noaa_tmax": 7}  # with the rows seen, and forecast
METHODS = ("GaussianNLLLoss", "GP afterwards", "GPLoss")
DRAWS = 200


class Network(nn.Module):
    """For each station, from its own past and the network's mean past to a mean and a scale."""

    def __init__(self, rows: int, stations: int) -> None:
        super().__init__()
        self.identity = nn.Parameter(torch.zeros(stations, 4))
        self.layers = nn.Sequential(nn.Linear(3 * rows + 4, 64), nn.GELU(), nn.Linear(64, 2 * rows))

    def forward(self, past: Tensor) -> tuple[Tensor, Tensor]:
        overall = past.nanmean(2, keepdim=True).nan_to_num().expand_as(past)
        series = torch.cat([past.where(~past.isnan(), overall), overall, past.isnan()], 1).mT
        features = torch.cat([series, self.identity.expand(len(past), -1, -1)], 2)
        mean, raw_scale = self.layers(features).mT.chunk(2, 1)
        return mean, nn.functional.softplus(raw_scale) + 0.01


class Forecaster(pl.LightningModule):
    def __init__(self, network: Network, gp_loss: GPLoss | None) -> None:
        super().__init__()
        self.network, self.gp_loss = network, gp_loss

    def loss(self, past: Tensor, future: Tensor) -> Tensor:
        mean, scale = self.network(past)
        if self.gp_loss is not None:
            return self.gp_loss(mean, future, scale)
        seen = ~future.isnan()
        return nn.GaussianNLLLoss(full=True)(mean[seen], future[seen], scale[seen] ** 2)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return self.loss(*batch)

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log("val_loss", self.loss(*batch))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        groups: list[dict[str, Any]] = [{"params": self.network.parameters(), "lr": 3e-3}]
        if self.gp_loss is not None:
            groups.append({"params": self.gp_loss.parameters(), "lr": 3e-2})
        return torch.optim.Adam(groups)


def new_gp_loss(locations: Tensor) -> GPLoss:
    """`locations` are in units of their own spread. Each spatial scale gets its own memory."""
    space = MaternKernel(nu=0.5) + kernels.Nugget(variance=0.1)
    slow, fast = (kernels.Exponential(variance=0.4, lengthscale=rows) for rows in (20.0, 2.0))
    time = kernels.ByScale(slow) + kernels.ByScale(fast)
    return GPLoss(SpatialTemporalGP(space, time), locations)


def windows(values: Tensor, rows: int, stride: int) -> TensorDataset:
    both = values.unfold(0, 2 * rows, stride).mT
    return TensorDataset(*both[~both[:, rows:].isnan().all((1, 2))].split(rows, 1))


def trained(module: Forecaster, training: TensorDataset, validation: TensorDataset) -> Forecaster:
    """At its best validation loss."""
    with tempfile.TemporaryDirectory() as folder:
        best = ModelCheckpoint(folder, monitor="val_loss")
        trainer = pl.Trainer(
            max_epochs=40,
            limit_train_batches=30,
            callbacks=[best, EarlyStopping("val_loss", patience=5)],
            accelerator="cpu",
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(module, DataLoader(training, 32, shuffle=True), DataLoader(validation, 32))
        module.load_state_dict(torch.load(best.best_model_path, weights_only=True)["state_dict"])
    return module


def crps_and_coverage(draws: Tensor, truth: Tensor) -> tuple[float, float]:
    """Of `draws` (S, n) for the values `truth` (n,), with central 95% intervals."""
    draws, count = draws.sort(0).values, len(draws)
    ranks = torch.arange(1, count + 1)[:, None]
    half_spread = ((2 * ranks - count - 1) * draws).sum(0) / (count * (count - 1))
    low, high = draws[round(0.025 * count) - 1], draws[-round(0.025 * count)]
    crps = (draws - truth).abs().mean(0) - half_spread
    return crps.mean().item(), ((low <= truth) & (truth <= high)).double().mean().item()


@torch.no_grad()
def scores(module: Forecaster, test: TensorDataset) -> list[float]:
    """CRPS and coverage of single cells, of each window's average, and of gaps within a window."""
    past, future = test.tensors
    (mean, scale), seen = module.network(past), ~future.isnan()
    # A fifth of the stations are hidden in each window, the same for all methods.
    chance = torch.rand(len(seen), 1, seen.shape[2], generator=torch.Generator().manual_seed(0))
    hidden = seen & (chance < 0.2)
    if module.gp_loss is None:
        forecasts = fills = mean + scale * torch.randn(DRAWS, *mean.shape)
    else:
        forecasts = module.gp_loss.sample(DRAWS, mean, scale=scale)
        fills = module.gp_loss.sample(DRAWS, mean, future, scale, mask=~hidden)
    averages = (forecasts * seen).sum((2, 3)) / seen.sum((1, 2))
    return [
        *crps_and_coverage(forecasts[:, seen], future[seen]),
        *crps_and_coverage(averages, future.nanmean((1, 2))),
        *crps_and_coverage(fills[:, hidden], future[hidden]),
    ]


def study(path: Path, rows: int, seeds: int) -> dict[str, list[list[float]]]:
    """For each method, the scores of each seed."""
    panel = data.read(path, value="value")
    points, values = earth_centred(*panel.coordinates.T), torch.tensor(panel.values).float()
    points = (points - points.mean(0)) / points.std(0).norm()
    ends = [round(share * len(values)) for share in (0.6, 0.75)]
    known = values[: ends[0]][~values[: ends[0]].isnan()]
    parts = ((values - known.mean()) / known.std()).tensor_split(ends)
    *learning, test = (
        windows(each, rows, n) for each, n in zip(parts, (1, rows, rows), strict=True)
    )
    results = defaultdict(list)
    for seed in range(seeds):
        torch.manual_seed(seed)
        start = Network(rows, len(points))
        plain = trained(Forecaster(copy.deepcopy(start), None), *learning)
        frozen = copy.deepcopy(plain.network).requires_grad_(False)
        others = [trained(Forecaster(n, new_gp_loss(points)), *learning) for n in (frozen, start)]
        for method, module in zip(METHODS, [plain, *others], strict=True):
            results[method].append(scores(module, test))
    return results


def row_of(by_seed: list[list[float]]) -> str:
    """The mean over the seeds, and for CRPS also half of their range."""
    columns = list(zip(*by_seed, strict=True))
    return " | ".join(
        f"{fmean(crps):.3f} ± {(max(crps) - min(crps)) / 2:.3f} | {fmean(coverage):.0%}"
        for crps, coverage in zip(columns[::2], columns[1::2], strict=True)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.getenv("STGP_DATA"), help="a folder")
    parser.add_argument("--panels", nargs="+", choices=PANELS, default=list(PANELS))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    if options.data is None:
        parser.error("it needs --data")
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="pytorch_lightning")
    print("| Panel | Loss | Cells | Covered | Averages | Covered | Gaps | Covered |")
    print("|---" * 8 + "|")
    for name in options.panels:
        results = study(options.data / f"panels/{name}.nc", PANELS[name], options.seeds)
        for method, by_seed in results.items():
            print(f"| `{name}` | {method} | {row_of(by_seed)} |", flush=True)


if __name__ == "__main__":
    main()
