"""Feed a panel to a Lightning `Trainer`."""

from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from torch_stgp.inference.inputs import check_data
from torch_stgp.lightning.flavours import LightningDataModule


def single_items(items: list[Any], shuffle: bool = False) -> DataLoader[Any]:
    """A loader whose batches are the items themselves."""
    return DataLoader(items, batch_size=None, shuffle=shuffle)  # type: ignore[arg-type]


class Windows(list[Any]):
    """Training samples that together hold `total_cells` observed cells, each of them once."""

    total_cells = 0


def hide_at_random(values: Tensor, share: float, seed: int) -> tuple[Tensor, Tensor]:
    """Split the observed cells into those kept and those hidden, each NaN elsewhere."""
    observed = (~values.isnan()).flatten().nonzero()[:, 0]
    order = torch.randperm(len(observed), generator=torch.Generator().manual_seed(seed))
    hidden = torch.zeros(values.numel(), dtype=torch.bool, device=values.device)
    hidden[observed[order[: round(share * len(observed))]]] = True
    hidden = hidden.view(values.shape)
    return values.masked_fill(hidden, torch.nan), values.masked_fill(~hidden, torch.nan)


class PanelDataModule(LightningDataModule):
    """One panel for a `Trainer`, split in time: training rows, validation rows, then test rows.

    Validation and test rows are forecast from all rows before them. Prediction covers the panel.

    Args:
        locations: (M, D).
        times: (N,).
        values: (..., N, M), with NaN where missing.
        validation: The share of rows to validate on.
        test: The share of rows to test on.
        window: Train on shuffled runs of this many rows, and not on all at once.
        batch_size: How many such windows form a batch. They are solved in one pass.
        extra_noise: A known variance for each value. Batches are then dictionaries.
        mask: As in `SpatialTemporalGP.forward`.

    Raises:
        ValueError: If the shapes disagree, or the shares leave no row to train on.
    """

    def __init__(
        self,
        locations: Any,
        times: Any,
        values: Any,
        *,
        validation: float = 0.1,
        test: float = 0.1,
        window: int | None = None,
        batch_size: int = 1,
        extra_noise: Any = None,
        mask: Any = None,
    ) -> None:
        super().__init__()
        device = values.device if isinstance(values, Tensor) else torch.device("cpu")
        data = check_data(locations, times, values, device, extra_noise, mask)
        self.locations, (self.times, order) = data.locations, data.times.sort(stable=True)
        self.values = data.values[:, order].reshape(*data.batch_shape, len(order), -1)
        self.extra_noise = None if data.extra is None else data.extra[:, order].view_as(self.values)
        self.test_start = len(order) - round(test * len(order))
        self.validation_start = self.test_start - round(validation * len(order))
        if min(validation, test) < 0 or self.validation_start < 1:
            raise ValueError(
                f"validation and test must be shares that leave rows to train on, got {validation} "
                f"and {test} of {len(order)} rows."
            )
        if window is not None and window < 1:
            raise ValueError(f"window must be at least one row, got {window}.")
        if batch_size < 1 or (batch_size > 1 and window is None):
            raise ValueError(f"batch_size must be 1, or more with a window, got {batch_size}.")
        self.window, self.batch_size = window or self.validation_start, batch_size
        # `GPModule(extra_noise=)` has its rows in the order given, so the whole panel keeps that.
        unsorted = self.extra_noise is None and bool((order.diff() < 0).any())
        self._given_order = order.argsort() if unsorted else None

    def _batch(self, rows: Tensor | slice, values: Tensor, *targets: Tensor) -> Any:
        """Of these `rows` of the sorted panel, for which `values` and any `targets` are given."""
        times, tables = self.times[rows], [values, *targets]
        whole = isinstance(rows, slice) and len(times) == len(self.times)
        if whole and (order := self._given_order) is not None:
            times, tables = times[order], [each[..., order, :] for each in tables]
        if self.extra_noise is None:
            return self.locations, times, *tables
        parts = self.locations, times, *tables
        named = dict(zip(("locations", "times", "values", "targets"), parts, strict=False))
        return named | {"extra_noise": self.extra_noise[..., rows, :]}

    def _window(self, start: int) -> Any:
        """Windows that are to be stacked must be equally long, so the last gets empty rows."""
        end = self.validation_start
        if self.batch_size == 1 or start + self.window <= end:
            rows = slice(start, min(start + self.window, end))
            return self._batch(rows, self.values[..., rows, :])
        # They come before its own rows, so that they continue the panel's steps.
        longer = torch.arange(max(end - self.window, 0), end, device=self.times.device)
        values = self.values[..., longer, :].masked_fill((longer < start)[:, None], torch.nan)
        return self._batch(longer, values)

    def _held_out(self, start: int, stop: int) -> DataLoader[Any]:
        values = self.values[..., :stop, :]
        later = torch.arange(stop, device=values.device)[:, None] >= start
        parts = values.masked_fill(later, torch.nan), values.masked_fill(~later, torch.nan)
        return single_items([self._batch(slice(stop), *parts)] if start < stop else [])

    def train_dataloader(self) -> DataLoader[Any]:
        seen = ~self.values[..., : self.validation_start, :].isnan()
        starts = range(0, self.validation_start, self.window)
        windows = Windows(
            self._window(n) for n in starts if seen[..., n : n + self.window, :].any()
        )
        windows.total_cells = int(seen.sum())
        if self.batch_size == 1:
            return single_items(windows, len(starts) > 1)
        return DataLoader(windows, self.batch_size, shuffle=True)  # type: ignore[arg-type]

    def val_dataloader(self) -> DataLoader[Any]:
        return self._held_out(self.validation_start, self.test_start)

    def test_dataloader(self) -> DataLoader[Any]:
        return self._held_out(self.test_start, len(self.times))

    def predict_dataloader(self) -> DataLoader[Any]:
        """The predictions come sorted by time."""
        batch = self._batch(slice(None), self.values)
        return single_items(
            [batch if self._given_order is None else (*batch, self.locations, self.times)]
        )
