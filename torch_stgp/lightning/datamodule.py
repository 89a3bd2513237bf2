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
        window: Train on shuffled runs of this many rows, each a batch, and not on all at once.
        extra_noise: A known variance for each value. Batches are then dictionaries.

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
        extra_noise: Any = None,
    ) -> None:
        super().__init__()
        device = values.device if isinstance(values, Tensor) else torch.device("cpu")
        data = check_data(locations, times, values, device, extra_noise)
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
        self.window = window or self.validation_start

    def _rows(self, start: int, stop: int) -> tuple[Tensor, Tensor, Tensor]:
        return self.locations, self.times[start:stop], self.values[..., start:stop, :]

    def _batch(self, start: int, parts: tuple[Tensor, ...]) -> Any:
        if self.extra_noise is None:
            return parts
        named = dict(zip(("locations", "times", "values", "targets"), parts, strict=False))
        return named | {"extra_noise": self.extra_noise[..., start : start + len(parts[1]), :]}

    def _held_out(self, start: int, stop: int) -> DataLoader[Any]:
        locations, times, values = self._rows(0, stop)
        later = torch.arange(stop, device=values.device)[:, None] >= start
        parts = values.masked_fill(later, torch.nan), values.masked_fill(~later, torch.nan)
        return single_items([self._batch(0, (locations, times, *parts))] if start < stop else [])

    def train_dataloader(self) -> DataLoader[Any]:
        end = self.validation_start
        runs = {n: self._rows(n, min(n + self.window, end)) for n in range(0, end, self.window)}
        batches = [self._batch(n, run) for n, run in runs.items() if not run[2].isnan().all()]
        return single_items(batches, len(runs) > 1)

    def val_dataloader(self) -> DataLoader[Any]:
        return self._held_out(self.validation_start, self.test_start)

    def test_dataloader(self) -> DataLoader[Any]:
        return self._held_out(self.test_start, len(self.times))

    def predict_dataloader(self) -> DataLoader[Any]:
        return single_items([self._batch(0, self._rows(0, len(self.times)))])
