"""Exact Gaussian-process regression in space and time."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

# Names are imported on first use, so that the command line starts without loading torch.
_HOMES = {
    "ConvergenceWarning": "solvers.gaps.settings",
    "GapSettings": "solvers.gaps.settings",
    "MonteCarloWarning": "solvers.gaps.settings",
    "Posterior": "inference.posterior",
    "SpatialTemporalGP": "model",
    "default_model": "learning.stations.simple",
    "earth_centred": "kernels.spatial",
    "fit": "training.fit",
    "learn": "learning.tensors",
    "load": "storage.files",
    "save": "storage.files",
}
_MODULES = (
    "adapter",
    "data",
    "distributed",
    "evaluation",
    "kernels",
    "lightning",
    "means",
    "nn",
    "objectives",
    "paper",
    "pipeline",
    "sysid",
)

__all__ = [
    "ConvergenceWarning",
    "GapSettings",
    "MonteCarloWarning",
    "Posterior",
    "SpatialTemporalGP",
    "default_model",
    "earth_centred",
    "fit",
    "kernels",
    "learn",
    "load",
    "means",
    "objectives",
    "save",
]

if TYPE_CHECKING:
    from torch_stgp import kernels, means, objectives
    from torch_stgp.inference.posterior import Posterior
    from torch_stgp.kernels.spatial import earth_centred
    from torch_stgp.learning.stations.simple import default_model
    from torch_stgp.learning.tensors import learn
    from torch_stgp.model import SpatialTemporalGP
    from torch_stgp.solvers.gaps.settings import ConvergenceWarning, GapSettings, MonteCarloWarning
    from torch_stgp.storage.files import load, save
    from torch_stgp.training.fit import fit


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*_HOMES, *_MODULES, "__version__"])
