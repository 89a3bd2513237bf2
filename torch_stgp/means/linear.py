"""Means that are constant, or linear in some features."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_stgp.inference.inputs import check_locations, check_times
from torch_stgp.kernels.links import assign, linked, read
from torch_stgp.kernels.parameters import Assignable
from torch_stgp.kernels.spatial import equal_rows
from torch_stgp.support.tensors import as_tensor


class Constant(Assignable, nn.Module):
    """A mean that is one learnt number.

    It is stored in units of `scale`, which `fit` sets to the spread of the data, so that the
    optimiser's steps do not depend on the data's units.

    Args:
        value: The starting value. It is read and set as `.value`.
    """

    input_dtype = torch.float64
    scale: Tensor

    def __init__(self, value: float = 0.0) -> None:
        super().__init__()
        self.raw_value = nn.Parameter(torch.zeros((), dtype=torch.float64))
        self.register_buffer("scale", torch.ones((), dtype=torch.float64))
        self.value = value

    @property
    def value(self) -> Tensor:
        return self.scale * read(self.raw_value)

    @value.setter
    def value(self, value: float | Tensor) -> None:
        assign(self.raw_value, _shaped_as(self.raw_value, value, "value") / self.scale, "value")

    def forward(self, locations: Tensor, times: Tensor) -> Tensor:
        return self.value


def _shaped_as(raw: Tensor, value: Any, name: str) -> Tensor:
    tensor = as_tensor(value, name).to(raw.device, torch.float64)
    if tensor.numel() not in (1, raw.numel()) or not tensor.isfinite().all():
        raise ValueError(f"{name} must be {raw.numel()} finite number(s), got {tensor.tolist()}.")
    return tensor.reshape(raw.shape if tensor.numel() > 1 else ())


class Covariates(nn.Module):
    """A table of P covariates for `Linear`, looked up by exact location and time.

    List every place and time to be trained on or predicted at. Any other raises `ValueError` when
    it is looked up.

    Args:
        values: (N, M, P) with both `times` and `locations`, (M, P) with `locations` alone, or
            (N, P) with `times` alone.
        locations: (M, D).
        times: (N,).

    Raises:
        ValueError: If `values` has another shape, or has gaps.
    """

    values: Tensor
    location_bits: Tensor
    time_bits: Tensor

    def __init__(self, values: Any, *, locations: Any = None, times: Any = None) -> None:
        super().__init__()
        device = values.device if isinstance(values, Tensor) else torch.device("cpu")
        table = as_tensor(values, "values", device).double()
        nothing = table.new_empty(0)
        places = nothing if locations is None else check_locations(locations, device).detach()
        moments = nothing if times is None else check_times(times, device).double()
        axes = tuple(len(keys) for keys in (moments, places) if len(keys))
        if not axes or table.shape[:-1] != axes:
            raise ValueError(
                f"values has shape {tuple(table.shape)}, expected {axes} for the times and "
                "locations given, and then an axis of covariates."
            )
        if not torch.isfinite(table).all():
            raise ValueError("values must be finite: a covariate cannot have gaps.")
        shape = (max(len(moments), 1), max(len(places), 1), -1)
        self.register_buffer("values", torch.empty_like(table := table.reshape(shape)))
        assign(self.values, table, "Covariates.values")
        # Keys are kept as bit patterns, which `.float()` leaves alone.
        self.register_buffer("location_bits", places.contiguous().view(torch.int64).clone())
        self.register_buffer("time_bits", moments.contiguous().view(torch.int64).clone())

    def forward(self, locations: Tensor, times: Tensor) -> Tensor:
        """(N or 1, M or 1, P)."""
        table = linked(self.values)
        if len(self.time_bits):
            keys, order = self.time_bits.view(torch.float64).sort()
            position = torch.searchsorted(keys, times.contiguous()).clamp(max=len(keys) - 1)
            _require_listed(keys[position] == times, times, "time")
            table = table[order[position]]
        if len(self.location_bits):
            keys = self.location_bits.view(torch.float64)
            if not torch.equal(keys, locations):
                found, position = equal_rows(locations, keys).max(1)
                _require_listed(found, locations, "location")
                table = table[:, position]
        return table


def _require_listed(found: Tensor, asked: Tensor, what: str) -> None:
    if not found.all():
        raise ValueError(
            f"The covariates have no entry for the {what} {asked[~found][0].tolist()}. "
            "List every place and time to be predicted in Covariates."
        )


class Linear(Constant):
    """A mean that is linear in some features: `value + coefficients · (features - centre)`.

    The features are the `columns`, the `trend` and the `covariates`, in this order. `.value` and
    `.coefficients` are learnt, and can be read and set. `fit` sets `.centre` to the features' mean.

    Args:
        covariates: A table of further features.
        columns: The columns of the locations that are features, such as an elevation.
        trend: Whether time is a feature.

    Raises:
        ValueError: If there is no feature.
    """

    centre: Tensor
    spread: Tensor

    def __init__(
        self,
        covariates: Covariates | None = None,
        *,
        columns: Sequence[int] = (),
        trend: bool = False,
    ) -> None:
        super().__init__()
        self.covariates, self.columns, self.trend = covariates, list(columns), trend
        count = len(columns) + trend + (0 if covariates is None else covariates.values.shape[-1])
        if not count:
            raise ValueError("Linear needs covariates, columns or a trend. Else use Constant.")
        self.raw_coefficients = nn.Parameter(torch.zeros(count, dtype=torch.float64))
        self.register_buffer("centre", torch.zeros(count, dtype=torch.float64))
        self.register_buffer("spread", torch.ones(count, dtype=torch.float64))

    @property
    def coefficients(self) -> Tensor:
        return self.scale * read(self.raw_coefficients) / self.spread

    @coefficients.setter
    def coefficients(self, value: Any) -> None:
        value = _shaped_as(self.raw_coefficients, value, "coefficients")
        assign(self.raw_coefficients, value * self.spread / self.scale, "coefficients")

    def features(self, locations: Tensor, times: Tensor) -> list[Tensor]:
        """Each broadcasts to (N, M)."""
        features = [locations[:, column] for column in self.columns] + [times[:, None]] * self.trend
        if self.covariates is not None:
            features += self.covariates(locations, times).double().unbind(-1)
        return features

    def forward(self, locations: Tensor, times: Tensor) -> Tensor:
        terms = zip(self.coefficients, self.features(locations, times), self.centre, strict=True)
        return self.value + sum(slope * (feature - centre) for slope, feature, centre in terms)
