"""Train the model with your own Lightning `Trainer`."""

from torch_stgp.lightning.datamodule import PanelDataModule
from torch_stgp.lightning.module import GPModule

__all__ = ["GPModule", "PanelDataModule"]
