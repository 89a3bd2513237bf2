"""Turn a sweep into a compiled function, and pass its arguments.

A sweep is written for one block of modes. Its arguments, which may be nested in tuples, arrive so:

    float64 array (..., M)   `Columns` (...)
    `Table`                  `Shared` numbers, or an `Array` of the block's own
    int64 array, int         `Indices`, `Index`
    anything else            as it is: the sweep is compiled for each value
"""

import ctypes
import hashlib
import itertools
import struct
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy
from llvmlite import ir

from torch_stgp.kalman import dual
from torch_stgp.kalman.numba_backend.arrays import Array, Columns, Indices, Shared
from torch_stgp.kalman.numba_backend.lanes import NUMBER, WIDTH
from torch_stgp.kalman.numba_backend.machine_code import address_of
from torch_stgp.kalman.numba_backend.tracing import WORD, Index, Trace, call_of, current, span

Sweep = Callable[..., None]

_FILES = [*sorted(Path(__file__).parent.glob("*.py")), Path(dual.__file__)]
_SOURCES = b"".join(path.read_bytes() for path in _FILES)


@dataclass(frozen=True, eq=False)
class Table:
    """Numbers (...) for all modes, or if `blocked` (blocks, ..., WIDTH) for each."""

    numbers: numpy.ndarray
    blocked: bool = False


@dataclass(frozen=True, eq=False)
class _Slot:
    """All that compiling needs to know of an argument that changes from call to call."""

    kind: type
    axes: int


_slot = cache(_Slot)  # one of each, which makes forms quick to look up


def _map(function: Callable[[Any], Any], tree: Any) -> Any:
    if not isinstance(tree, tuple):
        return function(tree)
    return getattr(tree, "_make", tuple)([_map(function, each) for each in tree])


def separate(arguments: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...]]:
    """Their form, which is constant, and the arrays and numbers that fill it."""
    values = []

    def slot(leaf: Any) -> Any:
        kind: type
        if isinstance(leaf, Table):
            kind, leaf = Array if leaf.blocked else Shared, leaf.numbers
        elif isinstance(leaf, numpy.ndarray):
            kind = Columns if leaf.dtype == numpy.float64 else Indices
        elif type(leaf) is int:
            kind = Index
        else:
            return leaf
        values.append(leaf)
        return _slot(kind, getattr(leaf, "ndim", 0))

    return _map(slot, arguments), tuple(values)


@cache
def compiled(sweep: Sweep, form: Any, unrolled: bool) -> Callable[..., Callable[[], None]]:
    """Takes the first mode of each block to run, and the values for `form`, and gives a call.

    That call releases the GIL.
    """
    names = _map(lambda leaf: getattr(leaf, "__qualname__", leaf), (sweep, form, unrolled))
    key = hashlib.sha256(_SOURCES + repr(names).encode()).hexdigest()[:15]
    address = address_of(f"{sweep.__name__}_{key}", partial(_instructions, sweep, form, unrolled))
    function = ctypes.CFUNCTYPE(None, ctypes.c_char_p)(address)

    def bound(*values: Any) -> Callable[[], None]:
        words = _packed(values)
        return lambda alive=values: function(words)  # type: ignore[misc]

    return bound


def _packed(values: Sequence[Any]) -> bytes:
    """A word for each number. An array has one for its address, and one for each of its lengths."""
    words = []
    for value in values:
        if isinstance(value, int):
            words.append(value)
        elif value.flags.c_contiguous and value.dtype in (numpy.float64, numpy.int64):
            words += [value.ctypes.data, *value.shape]
        else:
            raise TypeError("A sweep takes only contiguous arrays of float64 or int64.")
    return struct.pack(f"{len(words)}q", *words)


def _instructions(sweep: Sweep, form: Any, unrolled: bool, symbol: str) -> ir.Module:
    """Of a function of the `_packed` values, which runs the sweep on one block after another."""
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [WORD.as_pointer()]), symbol)
    function.attributes.add("optsize")  # short loops gain nothing from more unrolling
    function.attributes.add("nounwind")
    function.attributes.alignstack = 64  # or each spilled register spans two cache lines
    setup, start = ir.IRBuilder(function.append_basic_block()), function.append_basic_block()
    words = (setup.load(setup.gep(function.args[0], [WORD(k)])) for k in itertools.count())
    token = current.set(trace := Trace(setup, ir.IRBuilder(start), unrolled))
    try:
        firsts = Indices(*_unpacked(_slot(Indices, 1), words), 1)
        for k in span(0, firsts.shape[0]):
            sweep(*_filled(form, words, firsts[k]))
        for memory in trace.allocations:
            call_of("free", ir.VoidType(), memory)
    finally:
        current.reset(token)
    setup.branch(start)
    trace.body.ret_void()
    return module


def _unpacked(slot: _Slot, words: Iterator[Any]) -> tuple[Any, list[Index]]:
    """The address and the shape of an array."""
    element = WORD if slot.kind is Indices else NUMBER
    address = current.get().setup.inttoptr(next(words), element.as_pointer())
    return address, [Index(next(words)) for _ in range(slot.axes)]


def _filled(form: Any, words: Iterator[Any], first: Index) -> Any:
    def fill(leaf: Any) -> Any:
        if not isinstance(leaf, _Slot):
            return leaf
        if leaf.kind is Index:
            return Index(next(words))
        address, shape = _unpacked(leaf, words)
        if leaf.kind is Array:
            return Array(address, shape[:-1])[first // WIDTH]
        if leaf.kind is Columns:
            return Columns(address, shape, first)
        return leaf.kind(address, shape, 1)

    return _map(fill, form)
