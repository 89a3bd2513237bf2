"""Loops and branches of compiled code.

A sweep is a plain Python function that runs once, when it is compiled. Its arithmetic computes
nothing, but appends instructions to a `Trace`. So Python's own `if` and `for` are settled at that
time and cost nothing later, while `when` and `span` are for what is known only when the code runs.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

from llvmlite import ir

WORD = ir.IntType(64)


@dataclass
class Trace:
    setup: Any  # a builder for what runs once, before all blocks of modes
    body: Any
    unrolled: bool  # whether the number of states is known now
    allocations: list[Any] = field(default_factory=list)


current: ContextVar[Trace] = ContextVar("trace")


def builder() -> Any:
    return current.get().body


def variable(kind: Any) -> Any:
    """Room on the stack for one value of this type. The compiler may move it to registers."""
    return current.get().setup.alloca(kind)


def call_of(name: str, returns: Any, *arguments: Any, **options: Any) -> Any:
    """A function of the C library, or an intrinsic one of LLVM."""
    module, kind = builder().module, ir.FunctionType(returns, [each.type for each in arguments])
    callee = module.globals.get(name) or ir.Function(module, kind, name)
    return builder().call(callee, arguments, **options)


def word(number: "Index | int") -> Any:
    return number.value if isinstance(number, Index) else WORD(number)


def _arithmetic(name: str, swapped: bool = False) -> Any:
    def operate(self: "Index", other: "Index | int") -> "Index":
        sides = (word(other), self.value) if swapped else (self.value, word(other))
        return Index(getattr(builder(), name)(*sides))

    return operate


def _comparison(sign: str) -> Any:
    return lambda self, other: builder().icmp_signed(sign, self.value, word(other))


class Index:
    """A whole number that is known only when the code runs. Comparisons are for `when`."""

    def __init__(self, value: Any) -> None:
        self.value = value

    __add__ = __radd__ = _arithmetic("add")
    __mul__ = __rmul__ = _arithmetic("mul")
    __sub__, __rsub__ = _arithmetic("sub"), _arithmetic("sub", swapped=True)
    __floordiv__, __mod__ = _arithmetic("udiv"), _arithmetic("urem")
    __lt__, __ge__, __eq__, __ne__ = map(_comparison, ("<", ">=", "==", "!="))


def ordered(one: Any, other: Any) -> tuple[Any, Any]:
    """The smaller and the larger of two whole numbers."""
    if isinstance(one, int) and isinstance(other, int):
        return min(one, other), max(one, other)
    less, sides = one < other, (word(one), word(other))
    return Index(builder().select(less, *sides)), Index(builder().select(less, *sides[::-1]))


def span(start: Any, stop: Any) -> Iterator[Any]:
    """As `range`. Between ends that are known now, the loop is unrolled."""
    if isinstance(start, int) and isinstance(stop, int):
        yield from range(start, stop)
        return
    code = builder()
    before, (test, body, after) = code.block, (code.append_basic_block() for _ in range(3))
    code.branch(test)
    code.position_at_end(test)
    (index := code.phi(WORD)).add_incoming(word(start), before)
    code.cbranch(Index(index) < stop, body, after)
    code.position_at_end(body)
    yield Index(index)
    index.add_incoming(code.add(index, WORD(1), flags=["nsw"]), code.block)
    code.branch(test)
    code.position_at_end(after)


def backwards(start: Any, stop: Any) -> Iterator[Any]:
    return (start + stop - 1 - n for n in span(start, stop))


@contextmanager
def when(*conditions: Any, likely: bool | None = None) -> Iterator[None]:
    """If any of the `conditions` holds."""
    with builder().if_then(reduce(builder().or_, conditions), likely):
        yield


@contextmanager
def in_setup() -> Iterator[None]:
    """For what runs only once. It may use the sweep's arguments, and nothing computed since."""
    token = current.set(replace(trace := current.get(), body=trace.setup))
    try:
        yield
    finally:
        current.reset(token)
