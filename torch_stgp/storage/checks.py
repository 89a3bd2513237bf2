"""Refuse a record whose archive is whole, but whose contents are not those of a model."""

from typing import Any

import torch
from gpytorch.constraints import Interval
from torch import Tensor, nn

from torch_stgp.storage.description import is_listed

GROWTH = 16  # the most that contents may grow beyond what a file holds, by repeats or compression
_SMALL = 2**16  # bytes or entries, which cost nothing however they came about


def require_compact(content: Any) -> None:
    """A tensor can repeat one number, and a list another list, to any size at no cost in a file."""
    pending, containers, visits = [content], set[int](), 0
    storages, needed = dict[int, int](), 0
    while pending:
        value = pending.pop()
        if isinstance(value, Tensor) and value.layout == torch.strided:
            storage = value.untyped_storage()
            storages[storage.data_ptr()] = storage.nbytes()
            needed += value.numel() * value.element_size()
        elif isinstance(value, dict | list | tuple):
            containers.add(id(value))
            pending.extend(value.values() if isinstance(value, dict) else value)
            if (visits := visits + 1) > GROWTH * len(containers) + _SMALL:
                raise ValueError("its parts repeat without end")
    if needed > GROWTH * sum(storages.values()) + _SMALL:
        raise ValueError("its tensors claim far more numbers than it holds")


def require_finite(gp: nn.Module, state: dict[str, Any]) -> None:
    """Of the `state` for this model. A module of the user's may hold any buffer, and infinities."""
    for path, module in gp.named_modules(prefix=".", remove_duplicate=False):
        prefix, listed = f"{path}.".lstrip("."), is_listed(module)
        names = [
            *module._parameters,
            *(module._buffers if listed or isinstance(module, Interval) else ()),
        ]
        for name in names:
            if (value := state.get(prefix + name)) is None:
                continue
            if listed and (constraint := getattr(module, f"{name}_constraint", None)) is not None:
                value = constraint.transform(value.to(constraint.lower_bound.device))
            if (value.isnan() | (value.isinf() & listed)).any():
                raise ValueError(f"{prefix}{name} holds NaN or infinity")
