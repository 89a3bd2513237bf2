"""Call a model's modules, whatever their precision, their mode and their habits.

A module of the user's may make state at its first call, change it at every call, or act on a whole
batch at once. A posterior must answer every question from one and the same function all the same.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gpytorch
import torch
from torch import Tensor, nn

from torch_stgp.inference.copies import Copier
from torch_stgp.support.graphs import leaves_of

Call = Callable[..., Any]  # of a module and tensors

_KERNELS = "RBF Matern RQ Periodic Cosine Linear Polynomial Constant Scale Additive Product"
_PLAIN = {
    nn.ModuleList,
    nn.Softplus,
    *(getattr(gpytorch.kernels, f"{name}Kernel") for name in _KERNELS.split()),
}


def _is_plain(module: nn.Module) -> bool:
    """A stock class is not enough: a hook, or a function that it was given, may do anything."""
    kind, own = type(module), vars(module)
    homes = "torch_stgp.", "gpytorch.constraints.", "gpytorch.priors.", "gpytorch.means."
    if module._forward_hooks or module._forward_pre_hooks or "forward" in own:
        return False
    transform = own.get("_transform")  # of a constraint
    if transform is not None and not (getattr(transform, "__module__", "") or "").startswith(
        "torch"
    ):
        return False
    return kind in _PLAIN or kind.__module__.startswith(homes)


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """In evaluation mode for a while. Each submodule then gets its own mode back."""
    modes = [(each, each.training) for each in module.modules()]
    try:
        module.eval()
        yield
    finally:
        for each, training in modes:
            if each.training != training:
                each.train(training)


def _clear_caches(module: nn.Module) -> None:
    """In evaluation mode some GPyTorch kernels keep matrices, even when parameters change."""
    for each in module.modules():
        if isinstance(each, gpytorch.Module):
            each._clear_cache()


@dataclass(frozen=True, eq=False)
class Part:
    """A kernel or a mean: the user's own module, or a copy of it that is `frozen`."""

    module: nn.Module
    frozen: bool = False
    tracked: tuple[Tensor, ...] = ()  # of a copy: where gradients pass on their way to the original

    @cached_property
    def plain(self) -> bool:
        """Whether it is known to be a pure function, which acts on each point by itself."""
        return all(map(_is_plain, self.module.modules()))

    @cached_property
    def dtype(self) -> torch.dtype:
        """Of its inputs: what it declares, or that of its first parameter that is not float64."""
        others = (each.dtype for each in self.module.parameters() if each.is_floating_point())
        own = next((each for each in others if each != torch.float64), torch.float64)
        return getattr(self.module, "input_dtype", own)

    def __call__(self, call: Call, *inputs: Tensor, widen: bool = True) -> Any:
        """`call(module, *inputs)`. With `widen`, on a float64 copy if the module is narrower."""
        cast = torch.float64 if widen and self.dtype != torch.float64 else None
        if self.frozen and not self.plain:  # on a copy of the copy, so that no call leaves a trace
            with torch.autocast(inputs[0].device.type, enabled=False):
                return call(Copier(cast).module(self.module), *inputs)
        if not self.plain:
            _clear_caches(self.module)
        if cast:
            self.rehearse(call, *inputs)
        return call(Copier(cast).module(self.module) if cast else self.module, *inputs)

    def rehearse(self, call: Call, *inputs: Tensor) -> Any:
        """Call the module itself, so that the state which it makes is its own and not a copy's."""
        if self.plain:
            return None
        own = (x.detach().to(self.dtype) if x.is_floating_point() else x for x in inputs)
        result = call(self.module, *own)
        _clear_caches(self.module)
        return result

    def freeze(self, call: Call, *inputs: Tensor, widen: bool = True) -> "Part":
        """A copy in evaluation mode, as the module is after one `call`."""
        borrowed = []
        if not self.plain:
            with evaluating(self.module):
                borrowed = leaves_of(self.rehearse(call, *inputs))
        copier = Copier(torch.float64 if widen else None)
        module = copier.module(self.module).eval()
        # What the module does not hold, such as a tensor in a closure, is reached directly.
        held = set(leaves_of(*copier.tracked)) if borrowed else set()
        return Part(module, True, (*copier.tracked, *(x for x in borrowed if x not in held)))


@torch.no_grad()
def require_repeatable(name: str, part: Part, call: Call, *inputs: Tensor) -> None:
    """A frozen part is a copy, but a closure or a hook can still keep state between its calls."""
    if not part.plain:
        first, second = part(call, *inputs), part(call, *inputs)
        if ((first - second).abs() > 1e-9 * first.abs().max()).any():
            raise ValueError(
                f"{name} gives other values each time that it is called, so it defines no "
                "prediction. Look for a hook or a closure that keeps state, or for random numbers "
                "in evaluation mode."
            )


def require_pointwise(name: str, now: Tensor, before: Tensor, scale: Tensor) -> None:
    """Compare a module's values at the same points from two calls, to float32's round-off."""
    if ((now - before).abs() > 1e-5 * scale).any():
        raise ValueError(
            f"{name} gives other values at the same points when other points are asked for with "
            "them, so it defines no prediction. Look for statistics of the batch, random numbers "
            "in evaluation mode, or a grid without fixed bounds."
        )
