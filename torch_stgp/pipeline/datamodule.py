"""Feed a file to a Lightning `Trainer`."""

from typing import Any

from torch_stgp.data import read
from torch_stgp.lightning.datamodule import PanelDataModule
from torch_stgp.pipeline.panel_model import tensors_of


class FileDataModule(PanelDataModule):
    """A `PanelDataModule` of a file, with distances in km and times in its calendar's unit.

    Args:
        path: Any file that `torch_stgp.data.read` reads.
        options: For that function.
        transform: "none", "sqrt" or "log". Scores are of the transformed values.
        validation: The share of rows to validate on.
        test: The share of rows to test on.
        window: Train on shuffled runs of this many rows.
    """

    def __init__(
        self,
        path: str,
        options: dict[str, Any] | None = None,
        transform: str = "none",
        validation: float = 0.1,
        test: float = 0.1,
        window: int | None = None,
    ) -> None:
        data = tensors_of(read(path, **(options or {})), transform)
        super().__init__(*data, validation=validation, test=test, window=window)
