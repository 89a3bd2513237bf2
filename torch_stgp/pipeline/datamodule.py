"""Feed a file to a Lightning `Trainer`."""

import warnings
from typing import Any

import torch

from torch_stgp.data import read
from torch_stgp.lightning.datamodule import PanelDataModule
from torch_stgp.pipeline.geometries.stations import locations_of
from torch_stgp.pipeline.transforms import Transform


class FileDataModule(PanelDataModule):
    """A `PanelDataModule` of a file, with distances in km and times in its calendar's unit.

    Args:
        path: Any file that `torch_stgp.data.read` reads.
        options: For that function.
        transform: "none", "sqrt" or "log". Scores are of the transformed values.
        validation: The share of rows to validate on.
        test: The share of rows to test on.
        window: Train on shuffled runs of this many rows.
        batch_size: How many such windows form a batch.
    """

    def __init__(
        self,
        path: str,
        options: dict[str, Any] | None = None,
        transform: str = "none",
        validation: float = 0.1,
        test: float = 0.1,
        window: int | None = None,
        batch_size: int = 1,
    ) -> None:
        panel = read(path, **(options or {}))
        values = panel.values
        if transform != "none":
            values = (scale := Transform.of(values, transform, origin=0.0)).forward(values)
            for note in scale.notes:
                warnings.warn(note, stacklevel=2)
        times = torch.tensor(panel.calendar.numbers())
        data = locations_of(panel), times, torch.tensor(values).contiguous()
        super().__init__(
            *data, validation=validation, test=test, window=window, batch_size=batch_size
        )
