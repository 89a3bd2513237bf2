"""Put a model into the state that learning needs, and take it out again."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from gpytorch.constraints import Positive

from torch_stgp.inference.inputs import Data
from torch_stgp.inference.parts import evaluating
from torch_stgp.kernels.fixed import set_learnt
from torch_stgp.kernels.parameters import positive
from torch_stgp.model import SpatialTemporalGP, prior_of


@contextmanager
def learning(gp: SpatialTemporalGP, data: Data) -> Iterator[None]:
    """In float64, on the log scale, and in evaluation mode. Any exception undoes everything.

    Dropout would defeat a line search, and the function that is fitted should be the one that a
    posterior uses.
    """
    with evaluating(gp), torch.enable_grad():
        prior_of(gp).rehearse(data)
        with _restoring(gp):
            gp.zero_grad()
            with _on_log_scale(gp.double()):
                yield


@contextmanager
def _restoring(gp: SpatialTemporalGP) -> Iterator[None]:
    """Give every tensor its dtype back, and after an exception its value and gradient too."""
    parameters = [(p, p.detach().clone(), p.grad, p.requires_grad) for p in gp.parameters()]
    buffers = [
        (module, name, buffer.clone())
        for module in gp.modules()
        for name, buffer in module.named_buffers(recurse=False)
    ]
    failed = True
    try:
        yield
        failed = False
    finally:
        for parameter, value, gradient, learnt in parameters:
            parameter.grad, parameter.data = None, value if failed else parameter.data.to(value)
            parameter.grad = gradient if failed else None
            set_learnt(parameter, learnt)
        for module, name, value in buffers:
            setattr(module, name, value if failed else getattr(module, name).to(value))


@contextmanager
def _on_log_scale(gp: SpatialTemporalGP) -> Iterator[None]:
    """Store GPyTorch's positive parameters as logarithms for a while.

    Under its softplus, a lengthscale of 500 km would move a kilometre at a time.
    """

    def swap(module: Any, name: str, constraint: Any) -> None:
        raw, key = getattr(module, name), f"{name}_constraint"
        raw.data.copy_(constraint.inverse_transform(getattr(module, key).transform(raw.data)))
        setattr(module, key, constraint.to(raw))

    found = [
        (module, name, constraint)
        for module in gp.spatial_kernel.modules()
        for name, raw in module.named_parameters(recurse=False)
        if type(constraint := getattr(module, f"{name}_constraint", None)) is Positive
        and getattr(constraint, "enforced", False)
        and raw.requires_grad
    ]
    uses = [id(getattr(module, name)) for module, name, _ in found]
    found = [each for each, key in zip(found, uses, strict=True) if uses.count(key) == 1]
    try:
        for module, name, _ in found:
            swap(module, name, positive())
        yield
    finally:
        for module, name, constraint in found:
            swap(module, name, constraint)
