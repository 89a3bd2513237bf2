"""Turn a sweep into machine code, which Numba compiles, keeps on disk and calls.

A sweep is written for one block of modes. Its arguments, which may be nested in tuples, arrive so:

    float64 array (..., M)   `Columns` (...)
    `Table`                  `Shared` numbers, or an `Array` of the block's own
    int64 array, int         `Indices`, `Index`
    anything else            as it is: the sweep is compiled for each value
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy
from llvmlite import ir
from numba.core import cgutils, event
from numba.extending import intrinsic

from torch_stgp.kalman import dual
from torch_stgp.kalman.numba_backend.arrays import Array, Columns, Indices, Shared
from torch_stgp.kalman.numba_backend.lanes import WIDTH
from torch_stgp.kalman.numba_backend.tracing import Index, Trace, builder, current, span
from torch_stgp.support import progress

Sweep = Callable[..., None]

_FILES = [*sorted(Path(__file__).parent.glob("*.py")), Path(dual.__file__)]
_SOURCES = b"".join(path.read_bytes() for path in _FILES)
_plans: dict[int, tuple[Sweep, Any, bool]] = {}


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
def compiled(sweep: Sweep, form: Any, unrolled: bool) -> Any:
    """A function of the first mode of each block to run, and of the values for `form`."""
    names = _map(lambda leaf: getattr(leaf, "__qualname__", leaf), (sweep, form, unrolled))
    key = int(hashlib.sha256(_SOURCES + repr(names).encode()).hexdigest()[:15], 16)
    _plans[key] = sweep, form, unrolled

    def run(firsts: Any, values: Any) -> None:
        _emit(key, firsts, values)  # type: ignore[call-arg]

    # Numba notices changes to a function's own file alone, so name the cache after all it rests on.
    run.__qualname__ = f"{sweep.__name__}_{key:x}"
    return jitted(run)


def jitted(function: Callable[..., None]) -> Any:
    """Compiled by Numba at its first call, and kept on disk where that is possible."""
    try:
        return numba.njit(nogil=True, cache=True)(function)
    except RuntimeError:  # no folder is writable, so compile in every process
        return numba.njit(nogil=True)(function)


class _Announcer(event.Listener):
    """Numba tells it of compiling, and not of loading from the cache."""

    def __init__(self) -> None:
        self._open = ExitStack()

    def on_start(self, _: Any) -> None:
        self._open.enter_context(progress.compiling())

    def on_end(self, _: Any) -> None:
        self._open.close()


def load(code: Any, values: tuple[Any, ...]) -> None:
    """Make `code` ready on this thread, which shows progress and can be told to stop."""
    if not code.overloads:
        with event.install_listener("numba:compile", _Announcer()):
            code(numpy.zeros(0, numpy.int64), values)


@intrinsic(prefer_literal=True)
def _emit(typing: Any, key: Any, firsts: Any, values: Any) -> Any:
    def emit(context: Any, setup: Any, signature: Any, given: Any) -> Any:
        sweep, form, unrolled = _plans[key.literal_value]
        setup.function.attributes.add("optsize")  # short loops gain nothing from more unrolling
        setup.function.attributes.add("noinline")
        setup.function.attributes.alignstack = 64  # or each spilled register spans two cache lines
        members = cgutils.unpack_tuple(setup, given[2])
        pairs = zip((firsts, *values), (given[1], *members), strict=True)
        (address, shape), *parts = [_unpack(context, setup, *pair) for pair in pairs]
        start = setup.append_basic_block()
        token = current.set(trace := Trace(context, setup, ir.IRBuilder(start), unrolled))
        try:
            for k in span(0, shape[0]):
                sweep(*_filled(form, iter(parts), Indices(address, shape, 1)[k]))
            for memory in trace.allocations:
                context.nrt.free(builder(), memory)
        finally:
            current.reset(token)
        setup.branch(start)
        setup.position_at_end(trace.body.block)
        return context.get_dummy_value()

    return numba.none(key, firsts, values), emit


def _unpack(context: Any, setup: Any, kind: Any, value: Any) -> Any:
    """An `Index`, or the address and shape of an array."""
    if not isinstance(kind, numba.types.Array):
        return Index(value)
    if kind.layout != "C" or kind.dtype not in (numba.float64, numba.int64):
        raise TypeError(f"A sweep takes contiguous arrays of float64 or int64, got {kind}.")
    array = context.make_array(kind)(context, setup, value)
    return array.data, [Index(length) for length in cgutils.unpack_tuple(setup, array.shape)]


def _filled(form: Any, parts: Iterator[Any], first: Index) -> Any:
    def fill(leaf: Any) -> Any:
        if not isinstance(leaf, _Slot):
            return leaf
        part = next(parts)
        if leaf.kind is Array:
            return Array(part[0], part[1][:-1])[first // WIDTH]
        if leaf.kind is Columns:
            return Columns(part[0], part[1], first)
        return part if leaf.kind is Index else leaf.kind(*part, 1)

    return _map(fill, form)
