"""`stgp train`: Lightning's own command line, over `GPModule`."""

import sys
import warnings
from typing import Any

from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import ProgressBar
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI

from torch_stgp.lightning import GPModule
from torch_stgp.pipeline.datamodule import FileDataModule
from torch_stgp.support.progress import can_redraw


class _Training(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--resume", type=str, help="A checkpoint to go on from.")

    def instantiate_trainer(self, **options: Any) -> Trainer:
        """Without a terminal there is no progress bar, unless the config asks for one."""
        settings = self.config_init.trainer
        callbacks = (
            settings.callbacks if isinstance(settings.callbacks, list) else [settings.callbacks]
        )
        asked = settings.enable_progress_bar or any(isinstance(c, ProgressBar) for c in callbacks)
        if not (can_redraw() or asked):
            options["enable_progress_bar"] = False
        return super().instantiate_trainer(**options)


def _announce(stage: str, trainer: Trainer) -> None:
    if trainer.is_global_zero and trainer.progress_bar_callback is None:
        print(f"{stage} ...", file=sys.stderr, flush=True)


def train(arguments: list[str]) -> None:
    """Fit, and test on the rows that were set aside."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "LightningCLI's args parameter")
        warnings.filterwarnings("ignore", ".*does not have many workers")
        cli = _Training(
            GPModule,
            FileDataModule,
            args=arguments,
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            save_config_kwargs={"overwrite": True},
            parser_kwargs={"prog": "stgp train"},
        )
        _announce("Training", cli.trainer)
        cli.trainer.fit(
            cli.model, datamodule=cli.datamodule, ckpt_path=cli.config.resume, weights_only=True
        )
        _announce("Testing", cli.trainer)
        cli.trainer.test(cli.model, datamodule=cli.datamodule)
