"""A posterior's file is that of a model with its frozen modules, and holds its state beside."""

from collections.abc import Callable
from dataclasses import replace

import torch

from torch_stgp import kernels
from torch_stgp.inference.posterior import Posterior, restored
from torch_stgp.inference.snapshots import Modules, Record, data_in
from torch_stgp.model import SpatialTemporalGP, prior_of


def _model_of(modules: Modules) -> SpatialTemporalGP:
    """It shares the `modules`, in their own precision."""
    gp = SpatialTemporalGP(kernels.Nugget(), kernels.White())
    for name, part in modules._asdict().items():
        setattr(gp, name, torch.nn.Parameter(part, False) if name == "raw_noise" else part)
    return gp


def taken_apart(posterior: Posterior) -> tuple[SpatialTemporalGP, Record]:
    modules, state = posterior.__getstate__()
    return _model_of(modules), state


def rebuilt(
    state: Record,
    unpack: Callable[[SpatialTemporalGP | None], SpatialTemporalGP],
    into: SpatialTemporalGP | None,
) -> Posterior:
    """`unpack` gives the saved model, within the one that it is passed if any."""
    try:
        shell, originals = None, tuple[kernels.TemporalKernel, ...]()
        if into is not None:
            frozen = prior_of(into).frozen(data_in(state["data"], into.raw_noise.device))
            shell, originals = _model_of(Modules.of(frozen)), frozen.originals
        prior = Modules.of(prior_of(unpack(shell).eval())).prior()
        return restored(replace(prior, originals=originals), state)
    except (KeyError, TypeError, AttributeError, IndexError, RuntimeError) as error:
        raise ValueError(f"The saved posterior is damaged: {error!r}.") from error
