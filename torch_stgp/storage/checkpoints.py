"""The model's values in a Lightning checkpoint, which callbacks may have averaged."""

from typing import Any

import torch
from torch import Tensor


def can_average(value: Any) -> bool:
    """Not so indices and keys, which get truncated, or infinite bounds, which become NaN."""
    if not isinstance(value, Tensor) or torch.nn.parameter.is_lazy(value):
        return True
    return value.is_floating_point() and bool(value.isfinite().all())


def state_in(checkpoint: dict[str, Any], state: dict[str, Any]) -> dict[str, Any]:
    """The `state` of the model's own record, with the values that Lightning itself would load."""
    loaded = checkpoint.get("state_dict")
    loaded = loaded if isinstance(loaded, dict) else {}
    return {
        name: loaded.get(f"gp.{name}", value) if can_average(value) else _mended(name, value)
        for name, value in state.items()
    }


def _mended(name: str, value: Tensor) -> Tensor:
    """A bound that is NaN was infinite before it was averaged."""
    if not name.endswith(("lower_bound", "upper_bound")):
        return value
    return value.masked_fill(value.isnan(), torch.inf if "upper" in name[-11:] else -torch.inf)
