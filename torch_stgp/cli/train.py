"""`stgp train`: Lightning's own command line, over `GPModule`."""

import warnings

from pytorch_lightning.cli import LightningArgumentParser, LightningCLI

from torch_stgp.lightning import GPModule
from torch_stgp.pipeline.datamodule import FileDataModule


class _Training(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--resume", type=str, help="A checkpoint to go on from.")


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
        cli.trainer.fit(
            cli.model, datamodule=cli.datamodule, ckpt_path=cli.config.resume, weights_only=True
        )
        cli.trainer.test(cli.model, datamodule=cli.datamodule)
