"""Numbers that hold one value for each of WIDTH modes.

Arithmetic on `Lanes` becomes SIMD instructions, so the recursions can be written for a single mode
and never depend on the compiler's willingness to vectorise a loop.
"""

from collections.abc import Iterable
from typing import Any

from llvmlite import ir

from torch_stgp.kalman.dual import Dual
from torch_stgp.kalman.numba_backend.tracing import builder, call_of, current, variable

# One AVX-512 register, or two of AVX2. With more, the states would no longer fit in registers.
WIDTH = 8
NUMBER = ir.DoubleType()
VECTOR = ir.VectorType(NUMBER, WIDTH)

# Allow fused multiply-add and ignore the sign of zero, and nothing else of "fast math".
_FLAGS = ("contract", "nsz")


def broadcast(scalar: Any) -> Any:
    index = ir.IntType(32)
    first = builder().insert_element(ir.VectorType(scalar.type, WIDTH)(None), scalar, index(0))
    return builder().shuffle_vector(first, first, ir.VectorType(index, WIDTH)(None))


def vector_of(number: "Lanes | float") -> Any:
    if isinstance(number, Lanes):
        return number.vector
    return broadcast(NUMBER(number)) if number else VECTOR(None)


def _arithmetic(name: str, swapped: bool = False) -> Any:
    def operate(self: "Lanes", other: Any) -> Any:
        if isinstance(other, Dual):
            return NotImplemented
        sides = (vector_of(other), self.vector) if swapped else (self.vector, vector_of(other))
        return Lanes(getattr(builder(), name)(*sides, flags=_FLAGS))

    return operate


class Lanes:
    def __init__(self, vector: Any) -> None:
        self.vector = vector

    __add__ = __radd__ = _arithmetic("fadd")
    __mul__ = __rmul__ = _arithmetic("fmul")
    __sub__, __rsub__ = _arithmetic("fsub"), _arithmetic("fsub", swapped=True)
    __rtruediv__ = _arithmetic("fdiv", swapped=True)

    def log(self) -> "Lanes":
        return Lanes(call_of(f"llvm.log.v{WIDTH}f64", VECTOR, self.vector))

    def sqrt(self) -> "Lanes":
        return Lanes(call_of(f"llvm.sqrt.v{WIDTH}f64", VECTOR, self.vector))

    def total(self) -> Any:
        """The sum over lanes, as one of LLVM's numbers."""
        name = f"llvm.vector.reduce.fadd.v{WIDTH}f64"
        return call_of(name, NUMBER, NUMBER(0), self.vector, fastmath=("reassoc",))


def summed(terms: Iterable[Any]) -> Any:
    """Of a generator over states. Unrolled, two sums take turns, to halve the wait for each."""
    if current.get().unrolled:
        listed = list(terms) or [0.0]
        parts = [listed] if len(listed) < 4 else [listed[::2], listed[1::2]]
        first, *others = (sum(part[1:], part[0]) for part in parts)
        return sum(others, first)
    slots = [variable(VECTOR) for _ in range(2)]
    for slot in slots:
        builder().store(VECTOR(None), slot)
    for term in terms:
        parts = [term.value, term.slope] if isinstance(term, Dual) else [term]
        for slot, part in zip(slots, parts, strict=False):
            builder().store((Lanes(builder().load(slot)) + part).vector, slot)
    value, slope = (Lanes(builder().load(slot)) for slot in slots)
    return Dual(value, slope) if len(parts) == 2 else value
