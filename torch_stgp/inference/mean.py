"""A mean module, as inference asks for it."""

from dataclasses import dataclass
from typing import NamedTuple

import gpytorch
import torch
from torch import Tensor, nn

from torch_stgp.inference.parts import Part, require_pointwise


class _Training(NamedTuple):
    """What a frozen mean gave for the training data, to hold later calls to."""

    locations: Tensor
    times: Tensor
    values: Tensor  # (N, M), broadcast
    scale: Tensor


@dataclass(frozen=True, eq=False)
class Mean:
    part: Part
    training: _Training | None = None

    def __call__(self, locations: Tensor, times: Tensor) -> Tensor:
        """(N, M), in float64."""
        mean = self._evaluate(locations, times)
        if self.training is not None:
            with torch.no_grad():
                self._check(self.training, locations, times, mean)
        return mean

    def _evaluate(self, locations: Tensor, times: Tensor) -> Tensor:
        """The module gets its inputs in its own dtype, unless that would blur them."""
        widen = _blurs(self.part.dtype, times)
        dtype = torch.float64 if widen else self.part.dtype
        inputs = locations.to(dtype), times.to(dtype)
        mean = self.part(_on_panel, *inputs, widen=widen).double()
        if not torch.isfinite(mean.detach().sum()):
            raise ValueError("mean gave NaN or infinity at these locations and times.")
        try:
            return mean.expand(len(times), len(locations))
        except RuntimeError:
            raise ValueError(
                f"mean gave shape {tuple(mean.shape)}, which does not broadcast to "
                f"(times, locations) = {len(times), len(locations)}."
            ) from None

    def _check(self, training: _Training, locations: Tensor, times: Tensor, mean: Tensor) -> None:
        """Ask again, with the first and last training points added to each axis that is new."""
        known = training.values
        if not torch.equal(locations, training.locations):
            locations, known = (
                torch.cat([locations, training.locations[[0, -1]]]),
                known[:, [0, -1]],
            )
        if not torch.equal(times := times.double(), training.times):
            times, known = torch.cat([times, training.times[[0, -1]]]), known[[0, -1]]
        again = mean if known is training.values else self._evaluate(locations, times)
        scale = torch.maximum(training.scale, mean.abs().max())
        require_pointwise("mean", again[: len(mean), : mean.shape[1]], mean, scale)
        require_pointwise("mean", again[-len(known) :, -known.shape[1] :], known, scale)

    def rehearse(self, locations: Tensor, times: Tensor) -> None:
        self.part.rehearse(_on_panel, locations, times.double())

    def frozen(self, locations: Tensor, times: Tensor) -> "Mean":
        mean = Mean(self.part.freeze(_on_panel, locations, times.double(), widen=False))
        if self.part.plain:
            return mean
        with torch.no_grad():
            values = mean(locations, times)
        return Mean(mean.part, _Training(locations, times.double(), values, values.abs().max()))


def _on_panel(module: nn.Module, locations: Tensor, times: Tensor) -> Tensor:
    if not isinstance(module, gpytorch.means.Mean):
        return module(locations, times)
    try:
        mean = module(locations)
    except RuntimeError as error:
        raise ValueError(
            f"A GPyTorch mean gets the locations, of shape {tuple(locations.shape)}, and failed on "
            f"them: {error}"
        ) from error
    if mean.shape != locations.shape[:1]:
        raise ValueError(
            f"mean must have one output and no batch, but gave shape {tuple(mean.shape)}."
        )
    return mean


def _blurs(dtype: torch.dtype, times: Tensor) -> bool:
    """Whether casting would move a time by a thousandth of a step. Half precision always may."""
    if dtype != torch.float32:
        return dtype != torch.float64
    if not (error := (times.to(dtype).double() - times).abs().max()):
        return False
    steps = times.unique().diff()
    return bool(error > 1e-3 * (steps.min() if len(steps) else 1.0))
