"""`exp` and `log` for staged code, to a few units in the last place. The system's take one number at a time.

Each works on several vectors at once, a step at a time, so that the CPU need not wait for one chain of steps.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce, wraps

import numpy as np
from llvmlite import ir

from bayesmerge.games.consolidation.kernel.lanes import (
    INTEGER,
    STAGE,
    TOGETHER,
    WIDTH,
    Value,
    at_least,
    constant,
    shuffled,
)

OVERFLOWING = 710.0  # the largest argument of `exp`, whose result is then infinite
_VANISHING = -709.0
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS  # adding it rounds to an integer, which is left in the low bits


def _interleaved(function: Callable[[Value], Value]) -> Callable[[Sequence[Value]], list[Value]]:
    @wraps(function)
    def apply(values: Sequence[Value]) -> list[Value]:
        if len(values) > TOGETHER:
            return apply(values[:TOGETHER]) + apply(values[TOGETHER:])
        codes = [value.code for value in values]
        while len(codes) > 1:
            pairs = zip(codes[::2], [*codes[1::2], codes[-1].type(ir.Undefined)], strict=False)
            codes = [shuffled(low, range(2 * low.type.count), high) for low, high in pairs]
        result = function(Value(codes[0])).code
        return [Value(shuffled(result, range(WIDTH * place, WIDTH * (place + 1)))) for place in range(len(values))]

    return apply


def _polynomial(point: Value, *coefficients: float) -> Value:
    """Horner's rule, highest power first."""
    return reduce(lambda total, term: total * point + term, coefficients[1:], Value(point.like(coefficients[0])))


def _bits(number: float) -> int:
    return int(np.float64(number).view(np.int64))


@_interleaved
def exp(value: Value) -> Value:
    """For arguments up to `OVERFLOWING`. It is zero below about -709."""
    builder, point = STAGE.builder, at_least(value, _VANISHING)
    integers = ir.VectorType(INTEGER, point.code.type.count)
    rounded = point * (1 / math.log(2)) + (_ROUNDER + _EXPONENT_BIAS)
    rest = point - (rounded - (_ROUNDER + _EXPONENT_BIAS)) * math.log(2)
    power = builder.shl(builder.bitcast(rounded.code, integers), constant(_MANTISSA_BITS, integers))
    # Pade's fraction of degree five has half the products of a series, and the divider is otherwise idle.
    square = rest * rest
    even, odd = _polynomial(square, 30.0, 3360.0, 30240.0), rest * _polynomial(square, 1.0, 420.0, 15120.0)
    return (even + odd) / (even - odd) * Value(builder.bitcast(power, point.code.type))


@_interleaved
def log(value: Value) -> Value:
    """For arguments of at least one; NaN for infinity and NaN."""
    builder, reals = STAGE.builder, value.code.type
    integers = ir.VectorType(INTEGER, reals.count)
    bits, shift = builder.bitcast(value.code, integers), constant(_MANTISSA_BITS, integers)
    doublings = builder.lshr(builder.sub(bits, constant(_bits(0.5**0.5), integers)), shift)
    near_one = Value(builder.bitcast(builder.sub(bits, builder.shl(doublings, shift)), reals))
    whole = Value(builder.bitcast(builder.add(doublings, constant(_bits(_ROUNDER), integers)), reals)) - _ROUNDER
    ratio = (near_one - 1.0) / (near_one + 1.0)
    series = _polynomial(ratio * ratio, *(2 / (2 * order + 1) for order in reversed(range(9))))
    return value * 0.0 + (whole * math.log(2) + ratio * series)
