"""The arrays of compiled code. Each element is `Lanes` for one block of modes, or an `Index`."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

from llvmlite import ir

from torch_stgp.kalman.dual import Dual
from torch_stgp.kalman.numba_backend.lanes import (
    NUMBER,
    VECTOR,
    WIDTH,
    Lanes,
    broadcast,
    vector_of,
)
from torch_stgp.kalman.numba_backend.tracing import (
    WORD,
    Index,
    builder,
    call_of,
    current,
    in_setup,
    ordered,
    span,
    variable,
    word,
)

_LINE = 64  # bytes of a cache line
_SMALL = ir.IntType(32)


class Array:
    """Of lanes, or of dual lanes. Indexing gives a view until no axis is left."""

    def __init__(self, pointer: Any, shape: Sequence[Any], size: Any = WIDTH, dual: bool = False):
        """In C order, with `size` numbers from one element to the next."""
        self.pointer, self.shape, self.dual = pointer, tuple(shape), dual
        self.offset: Any = 0
        self.strides = [math.prod(shape[k + 1 :], start=size) for k in range(len(shape))]

    @property
    def transposed(self) -> Self:
        view = copy.copy(self)
        view.shape, view.strides = self.shape[::-1], self.strides[::-1]
        return view

    def after(self, start: Any) -> Self:
        """The rows from `start` on. Its length is not kept up."""
        view = copy.copy(self)
        view.offset = self.offset + start * self.strides[0]
        return view

    def _view(self, index: Any) -> Self:
        view, index = copy.copy(self), index if isinstance(index, tuple) else (index,)
        view.shape, view.strides = self.shape[len(index) :], self.strides[len(index) :]
        view.offset = sum((i * n for i, n in zip(index, self.strides, strict=False)), self.offset)
        return view

    def _address(self, kind: Any, later: int = 0) -> Any:
        offset = word(self.offset + later if later else self.offset)
        return builder().bitcast(builder().gep(self.pointer, [offset]), kind.as_pointer())

    def _load(self) -> Any:
        addresses = (self._address(VECTOR, WIDTH * k) for k in range(1 + self.dual))
        parts = [Lanes(builder().load(address, align=8)) for address in addresses]
        return Dual(*parts) if self.dual else parts[0]

    def _store(self, number: Any) -> None:
        parts = (number.value, number.slope) if isinstance(number, Dual) else (number, 0.0)
        for k in range(1 + self.dual):
            builder().store(vector_of(parts[k]), self._address(VECTOR, WIDTH * k), align=8)

    def __getitem__(self, index: Any) -> Any:
        view = self._view(index)
        return view if view.shape else view._load()

    def __setitem__(self, index: Any, source: Any) -> None:
        """Copies an array, or sets every element to a number."""
        view = self._view(index)
        if not view.shape:
            return view._store(source)
        for i in span(0, view.shape[0]):
            view[i] = source[i] if isinstance(source, Array) else source

    def add(self, index: Any, number: Any) -> None:
        self[index] += number


class Indices(Array):
    def _load(self) -> Index:
        return Index(builder().load(self._address(WORD)))


class Shared(Array):
    """Of plain numbers, which are the same for all modes."""

    def _load(self) -> Lanes:
        return Lanes(broadcast(builder().load(self._address(NUMBER))))

    def add(self, index: Any, number: Lanes) -> None:
        """The sum over modes."""
        address = self._view(index)._address(NUMBER)
        builder().store(builder().fadd(builder().load(address), number.total()), address)


class Columns(Array):
    """A block of the columns of a caller's array (..., M). Lanes beyond the last read as zero."""

    def __init__(self, pointer: Any, shape: Sequence[Any], first: Index) -> None:
        super().__init__(pointer, shape[:-1], shape[-1])
        left, lanes = shape[-1] - first, ir.VectorType(WORD, WIDTH)(list(range(WIDTH)))
        self.offset, self._whole = first, left >= WIDTH
        self._mask = builder().icmp_signed("<", lanes, broadcast(left.value))

    def _load(self) -> Lanes:
        address, slot = self._address(VECTOR), variable(VECTOR)
        with builder().if_else(self._whole) as (whole, partly):
            with whole:
                builder().store(builder().load(address, align=8), slot)
            with partly:
                arguments = address, _SMALL(8), self._mask, VECTOR(None)
                builder().store(
                    call_of(f"llvm.masked.load.v{WIDTH}f64.p0", VECTOR, *arguments), slot
                )
        return Lanes(builder().load(slot))

    def _store(self, number: Any) -> None:
        address, vector = self._address(VECTOR), vector_of(number)
        with builder().if_else(self._whole) as (whole, partly):
            with whole:
                builder().store(vector, address, align=8)
            with partly:
                arguments = vector, address, _SMALL(8), self._mask
                call_of(f"llvm.masked.store.v{WIDTH}f64.p0", ir.VoidType(), *arguments)

    def prefetch(self, *index: Any) -> None:
        """Rows lie too far apart for the processor to foresee. `index` may be out of bounds."""
        for later in (0, WIDTH - 1):
            address = self._view(index)._address(NUMBER, later)
            call_of("llvm.prefetch.p0", ir.VoidType(), address, *map(_SMALL, (0, 3, 1)))


class _Named(Array):
    """Holds the results of instructions as they are, and so makes none to load or store them."""

    def __init__(self, shape: Sequence[int], dual: bool) -> None:
        super().__init__(None, shape, 1, dual)
        self._elements: dict[int, Any] = {}

    def _load(self) -> Any:
        return self._elements[self.offset]

    def _store(self, number: Any) -> None:
        self._elements[self.offset] = number


class Symmetric:
    """A matrix whose lower triangle is packed in `flat`."""

    def __init__(self, flat: Array) -> None:
        self.flat = flat

    def row(self, i: Any) -> Array:
        """Up to the diagonal."""
        return self.flat.after(i * (i + 1) // 2)

    def __getitem__(self, index: tuple[Any, Any]) -> Any:
        j, i = ordered(*index)
        return self.row(i)[j]

    def __setitem__(self, index: tuple[Any, Any], number: Any) -> None:
        j, i = ordered(*index)
        self.row(i)[j] = number


def empty(*shape: Any, dual: bool = False) -> Array:
    """Memory is taken once, before all loops, so `shape` must come from the sweep's arguments.

    An array whose shape is known now lives on the stack, from where it may move to registers.
    """
    trace, size = current.get(), WIDTH * (1 + dual)
    if all(isinstance(length, int) for length in shape):
        slots = variable(ir.ArrayType(VECTOR, math.prod(shape) * (1 + dual)))
        return Array(builder().bitcast(slots, NUMBER.as_pointer()), shape, size, dual)
    with in_setup():
        needed = math.prod(shape, start=8 * size) + _LINE
        memory = call_of("malloc", ir.IntType(8).as_pointer(), needed.value)
        trace.allocations.append(memory)
        skip = _LINE - Index(builder().ptrtoint(memory, WORD)) % _LINE
        pointer = builder().bitcast(builder().gep(memory, [skip.value]), NUMBER.as_pointer())
    return Array(pointer, shape, size, dual)


def scratch(*shape: Any, dual: bool = False) -> Array:
    """As `empty`, for use within one step of time and one branch. It is quicker to compile."""
    return _Named(shape, dual) if current.get().unrolled else empty(*shape, dual=dual)


def zeros(*shape: Any, dual: bool = False) -> Array:
    array = empty(*shape, dual=dual)
    array[()] = 0.0
    return array


def copied(source: Array) -> Array:
    array = empty(*source.shape, dual=source.dual)
    array[()] = source
    return array
