"""Keep NumPy's numbers out of files, since `weights_only` reads tensors and plain values alone."""

from collections import Counter, OrderedDict
from collections.abc import Iterator
from typing import Any

import numpy
import torch
from torch import Tensor

_MAPPINGS, _SEQUENCES = (dict, OrderedDict, Counter), (list, tuple, set)
_LEAVES = (type(None), bool, int, float, complex, str, bytes, torch.dtype, torch.device, torch.Size)


def plain(value: Any) -> Any:
    """With Python's numbers for NumPy's, and lists for its arrays. What has none stays itself."""
    if isinstance(value, numpy.generic | numpy.ndarray):
        return value.tolist()
    if type(value) in _MAPPINGS and any(foreign_types(value)):
        return type(value)({plain(key): plain(each) for key, each in value.items()})
    if type(value) in _SEQUENCES and any(foreign_types(value)):
        return type(value)(map(plain, value))
    return value


def foreign_types(value: Any) -> Iterator[type]:
    """The types within `value` that `weights_only` would not read."""
    if type(value) in _MAPPINGS:
        value = [*value.keys(), *value.values()]
    if type(value) in _SEQUENCES:
        for each in value:
            yield from foreign_types(each)
    elif type(value) not in _LEAVES and not isinstance(value, Tensor):
        yield type(value)


class _PickledDtype:
    def __init__(self, code: str, *_: Any) -> None:
        self.code = code

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.code = state[1] + self.code  # with its byte order


def _pickled_number(dtype: _PickledDtype, content: bytes) -> Any:
    if (kind := numpy.dtype(dtype.code)).kind not in "biufU":
        raise TypeError(f"{kind} is no plain number.")
    return numpy.frombuffer(content, kind).item()


# Files of formats 1 and 2 may hold NumPy's numbers. These read them without NumPy's unpickling.
NUMPY_STAND_INS: list[Any] = [
    (_PickledDtype, "numpy.dtype"),
    (_pickled_number, "numpy._core.multiarray.scalar"),
]
