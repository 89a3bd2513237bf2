"""Keep weight averaging away from the buffers that it would ruin."""

from typing import Any

from torch import Tensor

from torch_stgp.lightning.flavours import LightningModule
from torch_stgp.storage.checkpoints import can_average


class AverageSafeModule(LightningModule):
    """Notes such buffers during training, and puts them back wherever the average replaces them.

    Lightning calls a module's hooks after those of its callbacks.
    """

    def __init__(self) -> None:
        super().__init__()
        self._exact: dict[str, Tensor] = {}

    def on_train_start(self) -> None:
        self._exact = {name: b.clone() for name, b in self.named_buffers() if not can_average(b)}

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        self._exact = {name: self.get_buffer(name).clone() for name in self._exact}  # counters move

    def on_validation_epoch_start(self) -> None:
        self._put_back()

    def on_train_end(self) -> None:
        self._put_back()
        self._exact = {}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._put_back()
        saved, own = checkpoint.get("state_dict", {}), self.state_dict()
        saved.update(
            {name: own[name] for name in saved if name in own and not can_average(own[name])}
        )

    def _put_back(self) -> None:
        for name, kept in self._exact.items():
            self.get_buffer(name).data.copy_(kept)
