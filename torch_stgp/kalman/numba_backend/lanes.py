"""A Numba number type that holds one value for each of WIDTH modes.

Arithmetic on `Lanes` compiles to SIMD instructions, so the recursions can be written for a single
mode and never depend on the compiler's willingness to vectorise a loop. Dual lanes also carry a
derivative through each operation, so the same source gives directional derivatives.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy
from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.extending import (
    lower_builtin,
    models,
    overload,
    register_model,
    type_callable,
)
from numba.np.arrayobj import populate_array

# Four AVX2 registers: enough independent work to hide both latency and loop overhead.
WIDTH = 16

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INT = ir.IntType(32)
_FUSE = ("contract",)  # allow fused multiply-add, and nothing else of "fast math"

# An intrinsic is called without its first parameter, which a type checker cannot know.
intrinsic: Callable[[Any], Callable[..., Any]] = extending.intrinsic

Pair = tuple[Any, Any]  # LLVM values: a vector, and its derivative or None


class Lanes(types.Type):
    def __init__(self, dual: bool) -> None:
        self.dual, self.size = dual, WIDTH * (1 + dual)
        super().__init__(name=f"Lanes{self.size}")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.size))


REAL, DUAL = Lanes(False), Lanes(True)


def _shuffle(builder: Any, left: Any, right: Any, picks: Any) -> Any:
    mask = ir.Constant(ir.VectorType(_INT, len(picks)), [_INT(pick) for pick in picks])
    return builder.shuffle_vector(left, right, mask)


def _split(context: Any, builder: Any, kind: Any, value: Any) -> Pair:
    if not isinstance(kind, Lanes):
        scalar = context.cast(builder, value, kind, types.float64)
        first = builder.insert_element(_VECTOR(ir.Undefined), scalar, _INT(0))
        return _shuffle(builder, first, first, [0] * WIDTH), None
    if not kind.dual:
        return value, None
    halves = range(WIDTH), range(WIDTH, 2 * WIDTH)
    return _shuffle(builder, value, value, halves[0]), _shuffle(builder, value, value, halves[1])


def _join(builder: Any, value: Any, slope: Any) -> Any:
    return value if slope is None else _shuffle(builder, value, slope, range(2 * WIDTH))


def _sum(builder: Any, left: Any, right: Any) -> Any:
    """Add two derivatives, either of which may be absent."""
    return builder.fadd(left, right, flags=_FUSE) if left and right else left or right


def _add(builder: Any, x: Pair, y: Pair) -> Pair:
    return builder.fadd(x[0], y[0], flags=_FUSE), _sum(builder, x[1], y[1])


def _subtract(builder: Any, x: Pair, y: Pair) -> Pair:
    return builder.fsub(x[0], y[0], flags=_FUSE), _sum(builder, x[1], y[1] and builder.fneg(y[1]))


def _multiply(builder: Any, x: Pair, y: Pair) -> Pair:
    from_x = x[1] and builder.fmul(x[1], y[0], flags=_FUSE)
    from_y = y[1] and builder.fmul(x[0], y[1], flags=_FUSE)
    return builder.fmul(x[0], y[0], flags=_FUSE), _sum(builder, from_x, from_y)


def _divide(builder: Any, x: Pair, y: Pair) -> Pair:
    ratio = builder.fdiv(x[0], y[0])
    top = _sum(builder, x[1], y[1] and builder.fneg(builder.fmul(ratio, y[1])))
    return ratio, top and builder.fdiv(top, y[0])


def _define(operation: Callable[..., Any], rule: Callable[[Any, Pair, Pair], Pair]) -> None:
    @type_callable(operation)
    def infer(context: Any) -> Any:
        def result(left: Any, right: Any) -> Lanes | None:
            if not all(isinstance(kind, Lanes | types.Number) for kind in (left, right)):
                return None
            return DUAL if DUAL in (left, right) else REAL if REAL in (left, right) else None

        return result

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x, y = (
            _split(context, builder, *each) for each in zip(signature.args, values, strict=True)
        )
        return _join(builder, *rule(builder, x, y))

    for kinds in [(Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)]:
        lower_builtin(operation, *kinds)(emit)


for _name, _rule in {"add": _add, "sub": _subtract, "mul": _multiply, "truediv": _divide}.items():
    _define(getattr(operator, _name), _rule)
    _define(getattr(operator, f"i{_name}"), _rule)


def _elementwise(name: str) -> Any:
    @intrinsic
    def function(typing: Any, lanes: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind = ir.FunctionType(_VECTOR, [_VECTOR])
            callee = cgutils.get_or_insert_function(
                builder.module, kind, f"llvm.{name}.v{WIDTH}f64"
            )
            return builder.call(callee, values)

        return REAL(REAL), emit

    return function


log, sqrt = _elementwise("log"), _elementwise("sqrt")


@intrinsic
def constant(typing: Any, like: Any, number: Any) -> Any:
    """`number` in every lane, of the type of `like`: lanes, or an array of them."""
    kind = getattr(like, "dtype", like)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _split(context, builder, signature.args[1], values[1])[0]
        return _join(builder, vector, _VECTOR(None) if kind.dual else None)

    return kind(like, number), emit


@intrinsic
def dual(typing: Any, value: Any, slope: Any) -> Any:
    """Attach a derivative to real lanes. A `slope` of None leaves them real."""
    real = isinstance(slope, types.NoneType)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _join(
            builder, values[0], None if real else _split(context, builder, slope, values[1])[0]
        )

    return (REAL if real else DUAL)(value, slope), emit


@intrinsic
def result(typing: Any, lanes: Any) -> Any:
    """The derivative of dual lanes; real lanes as they are."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value, slope = _split(context, builder, lanes, values[0])
        return slope or value

    return REAL(lanes), emit


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """The sum over real lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, size = values[0], WIDTH
        while size := size // 2:
            halves = (_shuffle(builder, vector, vector, range(k, k + size)) for k in (0, size))
            vector = builder.fadd(*halves)
        return builder.extract_element(vector, _INT(0))

    return types.float64(REAL), emit


def _locate(context: Any, builder: Any, kind: Any, values: Any) -> tuple[Any, Any, Any]:
    """The address of matrix[row, first], the columns left, and whether they fill the lanes."""
    matrix = context.make_array(kind)(context, builder, values[0])
    address = cgutils.get_item_pointer(context, builder, kind, matrix, values[1:3])
    left = builder.sub(builder.extract_value(matrix.shape, 1), values[2])
    whole = builder.icmp_signed(">=", left, left.type(WIDTH))
    return builder.bitcast(address, _VECTOR.as_pointer()), left, whole


@intrinsic
def load(typing: Any, matrix: Any, row: Any, first: Any) -> Any:
    """matrix[row, first : first + WIDTH] of a C-ordered array, padded with zeros. None for None."""
    if isinstance(matrix, types.NoneType):
        return types.none(matrix, row, first), lambda context, *_: context.get_dummy_value()

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, left, whole = _locate(context, builder, matrix, values)
        padded = cgutils.alloca_once(builder, _VECTOR)
        with builder.if_then(builder.not_(whole), likely=False):
            builder.store(_VECTOR(None), padded)
            cgutils.raw_memcpy(builder, padded, address, left, 8)
        return builder.load(builder.select(whole, address, padded), align=8)

    return REAL(matrix, types.intp, types.intp), emit


@intrinsic
def store(typing: Any, matrix: Any, row: Any, first: Any, lanes: Any) -> Any:
    """The inverse of `load`: lanes beyond the last column are left out."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, left, whole = _locate(context, builder, matrix, values)
        padded = cgutils.alloca_once(builder, _VECTOR)
        builder.store(values[3], builder.select(whole, address, padded), align=8)
        with builder.if_then(builder.not_(whole), likely=False):
            cgutils.raw_memcpy(builder, address, padded, left, 8)
        return context.get_dummy_value()

    return types.none(matrix, types.intp, types.intp, REAL), emit


@intrinsic
def as_lanes(typing: Any, array: Any, like: Any) -> Any:
    """See a float64 array (..., size) as an array (...) of lanes."""
    kind = types.Array(like, array.ndim - 1, "C", aligned=False)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        view = context.make_array(kind)(context, builder)
        populate_array(
            view,
            data=builder.bitcast(source.data, view.data.type),
            shape=cgutils.unpack_tuple(builder, source.shape)[:-1],
            strides=cgutils.unpack_tuple(builder, source.strides)[:-1],
            itemsize=8 * like.size,
            meminfo=source.meminfo,
        )
        context.nrt.incref(builder, kind, view._getvalue())
        return view._getvalue()

    return kind(array, like), emit


def zeros(shape: tuple[int, ...], like: Any) -> Any:
    """An array of zero lanes, of the type of `like`."""
    raise TypeError("lanes exist only in compiled code")


@njit(no_cpython_wrapper=True)  # type: ignore[call-overload]
def _aligned_zeros(count: int) -> numpy.ndarray:
    """Starts at a cache line. Numba aligns to half of one, which splits every AVX-512 access."""
    array = numpy.zeros(count + 8)
    first = -numpy.int64(array.ctypes.data) % 64 // 8
    return array[first : first + count]


@overload(zeros)
def _zeros(shape, like):  # type: ignore[no-untyped-def]  # Numba compares the two signatures
    size = like.size

    def allocate(shape, like):  # type: ignore[no-untyped-def]
        count = size
        for length in shape:
            count *= length
        return as_lanes(_aligned_zeros(count).reshape((*shape, size)), like)

    return allocate
