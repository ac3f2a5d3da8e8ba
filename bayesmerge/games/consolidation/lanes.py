"""A short vector of doubles for Numba, with a lane for each frontier node.

Every node follows the same indices, so code written for one runs on all at once. LLVM lowers the vectors to whatever
the CPU has. Numba would not find this on its own, and its `exp` and `log` take one number at a time.

In Python such arrays are record arrays from `lane_array`, whose `["lanes"]` is the view with a last axis of doubles.
In compiled code `lanes` views them as arrays of `Lanes`.
"""

import math
import operator
import weakref
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from bayesmerge.numerics.kernels import cached_njit

CACHE_LINE = 64
_REUSED_SIZES = range(10**7, 2 * 10**8)  # bytes; larger blocks are rare, and too costly to keep
intrinsic: Any = extending.intrinsic  # its own annotations forget that callers leave out the first argument
Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
# The kernel allocates nothing, so it counts no references; and only what Python calls needs a wrapper to unpack its
# many arrays. Both would take longer to compile than the loops do.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
compiled: Decorator = cached_njit(nogil=True, **_OPTIONS)
_INNER_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
inner: Decorator = njit(**_INNER_OPTIONS)


@cache
def _record(width: int) -> np.dtype:
    return np.dtype([("lanes", np.float64, (width,))])


def _bytes(size: int, cleared: bool) -> np.ndarray:
    """Large blocks are reused once their last view is gone: fresh pages can cost as much as a solve."""
    if size not in _REUSED_SIZES:
        return np.zeros(size, np.uint8)
    spare = _spare_blocks(size)
    try:
        block = spare.pop()
        if cleared:
            block.fill(0)
    except IndexError:
        block = np.zeros(size, np.uint8)
    memory = np.frombuffer(block.data, np.uint8)  # not a view of `block`, so every later view keeps it alive
    weakref.finalize(memory, spare.append, block)
    return memory


@lru_cache(maxsize=4)
def _spare_blocks(size: int) -> list[np.ndarray]:
    return []


def lane_array(shape: tuple[int, ...], width: int, cleared: bool = True) -> np.ndarray:
    """Zeros if `cleared`, placed so that no vector straddles two cache lines. `width` must be a power of two."""
    size = math.prod(shape) * _record(width).itemsize
    memory = _bytes(size + CACHE_LINE, cleared)
    start = -memory.ctypes.data % CACHE_LINE
    return memory[start : start + size].view(_record(width)).reshape(shape)


def as_lanes(values: np.ndarray) -> np.ndarray:
    """A copy of `values` whose last axis becomes the lanes."""
    array = lane_array(values.shape[:-1], values.shape[-1])
    array["lanes"] = values
    return array


class Lanes(types.Type):
    """The Numba type of one vector. It has `+`, `-`, `*` and `/`, with vectors and with numbers."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Lanes({width})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.width))


@intrinsic
def lanes(_: Any, records: Any, last_axis: Any) -> Any:
    """View a `lane_array` whose last axis has the given length; LLVM folds a constant one into the addresses.

    The view owns no memory, so the array must be an argument of the compiled call.
    """
    view = types.Array(Lanes(records.dtype.size // 8), records.ndim, "C", aligned=False)

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        source, result = (
            context.make_array(records)(context, builder, arguments[0]),
            context.make_array(view)(context, builder),
        )
        data = builder.bitcast(source.data, result.data.type)
        shape = builder.insert_value(source.shape, arguments[1], records.ndim - 1)
        context.populate_array(
            result, data=data, shape=shape, strides=source.strides, itemsize=source.itemsize, meminfo=None
        )
        return result._getvalue()

    return (view(records, types.intp), build) if records.layout == "C" else None


@intrinsic
def on_stack(_: Any, array: Any, slots: Any) -> Any:
    """Room for `len(slots) + 1` vectors of `array`'s width, not cleared. LLVM can keep it in registers."""
    view = types.Array(array.dtype, 1, "C", aligned=False)

    def build(context: Any, builder: Any, *_: Any) -> Any:
        result, size = context.make_array(view)(context, builder), 8 * array.dtype.width
        data = cgutils.alloca_once(builder, ir.ArrayType(context.get_data_type(array.dtype), len(slots) + 1))
        shape, stride = (context.get_constant(types.intp, number) for number in (len(slots) + 1, size))
        data = builder.bitcast(data, result.data.type)
        context.populate_array(result, data=data, shape=[shape], strides=[stride], itemsize=stride, meminfo=None)
        return result._getvalue()

    return view(array, slots), build


def _vector(context: Any, builder: Any, value: Any, kind: Any, width: int) -> Any:
    """A vector as it is, or a number repeated in every lane."""
    if isinstance(kind, Lanes):
        return value
    vector = ir.VectorType(ir.DoubleType(), width)(ir.Undefined)
    first = builder.insert_element(vector, context.cast(builder, value, kind, types.float64), ir.IntType(32)(0))
    return builder.shuffle_vector(first, vector, ir.VectorType(ir.IntType(32), width)(None))


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        result = left if isinstance(left, Lanes) else right

        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pair = (
                _vector(context, builder, *one, result.width) for one in zip(arguments, signature.args, strict=True)
            )
            return getattr(builder, instruction)(*pair, flags=("contract",))

        return result(left, right), build

    def implement(left, right):  # type: ignore[no-untyped-def]  # Numba compares this signature with the lambda's
        return (lambda left, right: apply(left, right)) if Lanes in (type(left), type(right)) else None

    for function in operators:
        overload(function)(implement)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)
_define("fdiv", operator.truediv)


@intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    """The number in one lane."""
    return types.float64(vector, index), lambda context, builder, _, arguments: builder.extract_element(*arguments)


@intrinsic
def width(_: Any, vector: Any) -> Any:
    """The number of lanes, as a constant."""
    return types.intp(vector), lambda context, *_: context.get_constant(types.intp, vector.width)


@intrinsic
def filled(_: Any, array: Any, number: Any) -> Any:
    """A vector of `array`'s width, with `number` in every lane."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return _vector(context, builder, arguments[1], number, array.dtype.width)

    return array.dtype(array, number), build


@intrinsic
def if_at_least(_: Any, vector: Any, bound: Any, number: Any) -> Any:
    """`number` in the lanes that reach `bound`, and zero in the others."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        least, then = (_vector(context, builder, one, types.float64, vector.width) for one in arguments[1:])
        return builder.select(builder.fcmp_ordered(">=", arguments[0], least), then, then.type(None))

    return vector(vector, types.float64, types.float64), build


class _Arithmetic:
    """The few LLVM operations that `exp` and `log` need, on one width."""

    def __init__(self, builder: Any, size: int) -> None:
        self.builder, self.size = builder, size
        self.doubles, self.integers = ir.VectorType(ir.DoubleType(), size), ir.VectorType(ir.IntType(64), size)

    def constant(self, number: float) -> Any:
        return (self.integers if isinstance(number, int) else self.doubles)([number] * self.size)

    def multiply_add(self, left: Any, right: Any, addend: Any) -> Any:
        return self.builder.fadd(self.builder.fmul(left, right, flags=("contract",)), addend, flags=("contract",))

    def polynomial(self, point: Any, coefficients: list[float]) -> Any:
        """Estrin's scheme, lowest power first: its chain of dependent steps is shorter than Horner's."""
        terms = [self.constant(coefficient) for coefficient in coefficients]
        while len(terms) > 1:
            pairs = [self.multiply_add(high, point, low) for low, high in zip(terms[::2], terms[1::2], strict=False)]
            terms, point = pairs + terms[2 * len(pairs) :], self.builder.fmul(point, point)
        return terms[0]

    def where(self, value: Any, comparison: str, bound: float, then: float, otherwise: Any) -> Any:
        holds = self.builder.fcmp_ordered(comparison, value, self.constant(bound))
        return self.builder.select(holds, self.constant(then), otherwise)


_MANTISSA_BITS = 52
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS  # adding it rounds to an integer, which is left in the low bits
_LOG_2_HIGH, _LOG_2_LOW = 0.693147180369123816490, 1.90821492927058770002e-10  # the first has exact multiples


@intrinsic
def exp(_: Any, vector: Any) -> Any:
    """The exponential to a few units in the last place; infinite above 709 and exp(-708) below -708."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        do = _Arithmetic(builder, vector.width)
        point = do.where(arguments[0], "<", -708.0, -708.0, arguments[0])
        rounded = do.multiply_add(point, do.constant(1 / math.log(2)), do.constant(_ROUNDER))
        doublings = builder.fsub(rounded, do.constant(_ROUNDER))
        rest = do.multiply_add(doublings, do.constant(-_LOG_2_HIGH), point)
        rest = do.multiply_add(doublings, do.constant(-_LOG_2_LOW), rest)
        exponent = builder.add(builder.bitcast(rounded, do.integers), do.constant(1023))
        power = builder.bitcast(builder.shl(exponent, do.constant(_MANTISSA_BITS)), do.doubles)
        series = do.polynomial(rest, [1 / math.factorial(order) for order in range(13)])
        return do.where(point, ">", 709.0, math.inf, builder.fmul(series, power))

    return vector(vector), build


@intrinsic
def log(_: Any, vector: Any) -> Any:
    """The logarithm of positive normal numbers; NaN for infinity and NaN."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        do = _Arithmetic(builder, vector.width)
        bits = builder.bitcast(arguments[0], do.integers)
        above_root = builder.sub(bits, do.constant(int(np.float64(0.5**0.5).view(np.int64))))
        doublings = builder.ashr(above_root, do.constant(_MANTISSA_BITS))
        near_one = builder.bitcast(builder.sub(bits, builder.shl(doublings, do.constant(_MANTISSA_BITS))), do.doubles)
        ratio = builder.fdiv(builder.fsub(near_one, do.constant(1.0)), builder.fadd(near_one, do.constant(1.0)))
        series = do.polynomial(builder.fmul(ratio, ratio), [2 / (2 * order + 1) for order in range(10)])
        finite = do.multiply_add(
            builder.sitofp(doublings, do.doubles), do.constant(math.log(2)), builder.fmul(ratio, series)
        )
        return do.multiply_add(arguments[0], do.constant(0.0), finite)

    return vector(vector), build
