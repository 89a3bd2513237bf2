"""Let a parameter that was set from a tensor pass gradients back to that tensor.

Setting copies the value, so the parameter stays a leaf that optimisers, copies and files can hold.
The graph is kept here, beside the module: as a zero that is added whenever the parameter is read.
A link lasts until the parameter changes, or a backward pass frees its graph.
"""

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from torch_stgp.support.graphs import keeps_graph, leaves_of, refuse_tangents


@dataclass
class _Link:
    name: str
    zero: Tensor | None  # None once its graph is freed
    version: int

    def spend(self, _: Tensor) -> None:
        if not keeps_graph():
            self.zero = None


_LINKS = WeakIdKeyDictionary()
_HYPERPARAMETERS = WeakIdKeyDictionary()  # as a set


def assign(raw: Tensor, value: Tensor, name: str) -> None:
    """Copy `value` into `raw`, and link the two.

    A value that comes from `raw` itself, or from this package's hyperparameters alone, is only
    copied: `a.noise = 2 * b.noise` is a start, and does not tie a to b.
    """
    refuse_tangents(value)
    with torch.no_grad():
        raw.copy_(value)
    _LINKS.pop(raw, None)
    sources = leaves_of(value) if torch.is_grad_enabled() else []
    if any(each is raw for each in sources) or all(each in _HYPERPARAMETERS for each in sources):
        return
    zero = value - value.detach()
    link = _LINKS[raw] = _Link(name, zero, raw._version)
    zero.register_hook(link.spend)


def _link_of(raw: Tensor) -> _Link | None:
    link = _LINKS.get(raw) if _LINKS else None
    return link if link is not None and link.version == raw._version else None


def linked(raw: Tensor) -> Tensor:
    """Any tensor, with the graph of the value that it was set from."""
    link = _link_of(raw)
    return raw if link is None or link.zero is None else raw + link.zero.to(raw)


def read(raw: Tensor) -> Tensor:
    """`linked`, for a hyperparameter of this package."""
    if isinstance(raw, nn.Parameter):
        _HYPERPARAMETERS[raw] = None
    return linked(raw)


def warn_of_spent_links(module: nn.Module) -> None:
    """Say once that a gradient, which reached its source before, no longer will."""
    for raw in [*module.parameters(), *module.buffers()] if _LINKS else []:
        if (link := _link_of(raw)) and link.zero is None and torch.is_grad_enabled():
            del _LINKS[raw]
            warnings.warn(
                f"{link.name} was set from a tensor whose graph a backward pass has used up, and "
                "is now a plain value. Set it again before each pass, or from tensor.detach().",
                stacklevel=2,
            )
