"""Base classes that the `Trainer` of either Lightning package accepts.

`pytorch_lightning` and `lightning.pytorch` are one code under two names, and each Trainer insists
on its own base classes. Where both are installed, ours inherit from both.
"""

import inspect
from importlib import import_module
from typing import TYPE_CHECKING, Any

import pytorch_lightning as pl
from pytorch_lightning.utilities.rank_zero import rank_zero_module


class _Hook:
    """A default hook, taken from the package whose Trainer is attached.

    A Trainer tells whether a hook is overridden by comparing its code with its own default's.
    """

    def __init__(self, ours: Any, theirs: Any, their_trainer: type) -> None:
        self.ours, self.theirs, self.their_trainer = ours, theirs, their_trainer

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        state = {} if instance is None else vars(instance)
        attached = isinstance(state.get("_trainer") or state.get("trainer"), self.their_trainer)
        return (self.theirs if attached else self.ours).__get__(instance, owner)


def _for_both(ours: type) -> type:
    logger = rank_zero_module.log  # they share it, and the later import would take it over
    try:
        package = import_module("lightning.pytorch")
    except ImportError:
        return ours
    finally:
        rank_zero_module.log = logger
    theirs = getattr(package, ours.__name__)
    hooks = {
        name: _Hook(function, getattr(theirs, name), package.Trainer)
        for name, function in inspect.getmembers_static(ours, inspect.isfunction)
        if function.__module__.startswith("pytorch_lightning.core.")
        and not name.startswith("_")
        and hasattr(theirs, name)
    }
    return type(ours.__name__, (ours, theirs), {**hooks, "__module__": __name__})


if TYPE_CHECKING:
    from pytorch_lightning import LightningDataModule, LightningModule
else:
    LightningModule = _for_both(pl.LightningModule)
    LightningDataModule = _for_both(pl.LightningDataModule)

__all__ = ["LightningDataModule", "LightningModule"]
