"""The numbers, arrays and control flow of staged code.

Every real number is a vector of `WIDTH` doubles with a lane for each frontier node, since all nodes follow the same
indices. LLVM lowers the vectors to whatever the CPU has. More nodes are taken a group of lanes at a time.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from bayesmerge.games.consolidation.kernel.memory import CACHE_LINE

WIDTH = 4
TOGETHER = 4  # vectors that go through a long chain of steps side by side
INTEGER, REAL = ir.IntType(64), ir.VectorType(ir.DoubleType(), WIDTH)
FUSED = ("contract", "nsz")  # products may fuse with sums, and adding zero is nothing; NaN and infinity are kept


@dataclass
class Stage:
    """Where code is being written. Numba compiles one function at a time."""

    builder: Any = None
    first_lane: Any = 0


STAGE = Stage()


class Value:
    """An integer, a real vector or a condition. It mixes with Python's numbers."""

    def __init__(self, code: Any) -> None:
        self._code = code

    @property
    def code(self) -> Any:
        """LLVM's value."""
        return self._code

    def like(self, other: Any) -> Any:
        """The code of `other`, which if a Python number takes this value's type."""
        return other.code if isinstance(other, Value) else constant(other, self._code.type)

    def _apply(self, operation: str, other: Any, swapped: bool = False) -> "Value":
        left, right = (self.like(other), self.code) if swapped else (self.code, self.like(other))
        if left.type == INTEGER:
            return Value(getattr(STAGE.builder, operation)(left, right, flags=("nsw",)))
        return Value(getattr(STAGE.builder, f"f{operation}")(left, right, flags=FUSED))

    def _compare(self, comparison: str, other: Any) -> "Value":
        compare = STAGE.builder.icmp_signed if self._code.type == INTEGER else STAGE.builder.fcmp_ordered
        return Value(compare(comparison, self.code, self.like(other)))

    def __add__(self, other: Any) -> "Value":
        return self._apply("add", other)

    def __sub__(self, other: Any) -> "Value":
        return self._apply("sub", other)

    def __rsub__(self, other: Any) -> "Value":
        return self._apply("sub", other, swapped=True)

    def __mul__(self, other: Any) -> "Value":
        return self._apply("mul", other)

    def __truediv__(self, other: Any) -> "Value":
        return self._apply("div", other)

    def __rtruediv__(self, other: Any) -> "Value":
        return self._apply("div", other, swapped=True)

    def __lt__(self, other: Any) -> "Value":
        return self._compare("<", other)

    def __gt__(self, other: Any) -> "Value":
        return self._compare(">", other)

    def __abs__(self) -> "Value":
        form = ir.FunctionType(REAL, [REAL])
        size = cgutils.get_or_insert_function(STAGE.builder.module, form, f"llvm.fabs.v{WIDTH}f64")
        return Value(STAGE.builder.call(size, [self.code]))

    def __or__(self, other: "Value") -> "Value":
        return Value(STAGE.builder.or_(self.code, other.code))

    def __invert__(self) -> "Value":
        return Value(STAGE.builder.not_(self.code))

    def __bool__(self) -> bool:
        raise TypeError("A staged value is known only at run time. Use `when` or `where`.")

    __radd__, __rmul__ = __add__, __mul__


class Cell(Value):
    """A variable, which unlike a `Value` outlives the `when` or `loop` that sets it.

    It is real unless it starts as a Python integer. `None` leaves it unset.
    """

    def __init__(self, first: Any = 0.0) -> None:
        super().__init__((INTEGER if isinstance(first, int) else REAL)(ir.Undefined))
        with STAGE.builder.goto_entry_block():
            self._place = STAGE.builder.alloca(self._code.type)
        self.set(Value(self._code) if first is None else first)

    @property
    def code(self) -> Any:
        return STAGE.builder.load(self._place)

    def set(self, value: Any) -> Self:
        """Replace what the variable holds."""
        STAGE.builder.store(self.like(value), self._place)
        return self

    def __iadd__(self, other: Any) -> Self:
        return self.set(self + other)

    def __isub__(self, other: Any) -> Self:
        return self.set(self - other)


class Array:
    """A C-ordered array, of which all lengths but the first are constants. Nothing checks its bounds.

    Without its last index it gives the current group of lanes. With it, a real number fills every lane. An array
    with one group of lanes serves each group in turn.
    """

    def __init__(self, address: Any, dtype: np.dtype, inner_shape: tuple[int, ...]) -> None:
        self._address, self._dtype, self.inner_shape = address, dtype, inner_shape

    def after(self, rows: Any) -> "Array":
        """The array without so many of its first rows."""
        return self.shifted(rows * (math.prod(self.inner_shape) * self._dtype.itemsize))

    def shifted(self, size: Value) -> "Array":
        """The array without so many of its first bytes."""
        return Array(self._address + size, self._dtype, self.inner_shape)

    def _pointer(self, index: Any) -> Any:
        first, *others = index if isinstance(index, tuple) else (index,)
        kind = ir.DoubleType() if self._dtype.kind == "f" else ir.IntType(8 * self._dtype.itemsize)
        pointer = STAGE.builder.inttoptr(self._address.code, kind.as_pointer())
        in_lanes = len(others) < len(self.inner_shape)
        lane = STAGE.first_lane if in_lanes and self.inner_shape[-1] > WIDTH else 0
        for axis, position in enumerate([first, *others, *[lane] * in_lanes]):
            step = self._address.like(position * math.prod(self.inner_shape[axis:]))
            pointer = STAGE.builder.gep(pointer, [step], inbounds=True)
        return STAGE.builder.bitcast(pointer, REAL.as_pointer()) if in_lanes else pointer

    def __getitem__(self, index: Any) -> Value:
        builder = STAGE.builder
        found = builder.load(self._pointer(index), align=self._dtype.itemsize)
        if self._dtype.kind != "f":  # narrower integers are unsigned
            return Value(builder.zext(found, INTEGER))
        if found.type != REAL:
            found = shuffled(builder.insert_element(REAL(ir.Undefined), found, ir.IntType(32)(0)), [0] * WIDTH)
        return Value(found)

    def __setitem__(self, index: Any, value: Any) -> None:
        code = value.code if isinstance(value, Value) else constant(value, REAL)
        STAGE.builder.store(code, self._pointer(index), align=self._dtype.itemsize)

    def prefetch(self, row: Value) -> None:
        """Ask the CPU to bring a row into its outer caches. The row need not exist."""
        if self.inner_shape[-1] > WIDTH:  # each group of lanes would ask again
            return
        builder, byte, word = STAGE.builder, ir.IntType(8).as_pointer(), ir.IntType(32)
        form = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        fetch = cgutils.get_or_insert_function(builder.module, form, "llvm.prefetch.p0")
        for offset in range(0, math.prod(self.inner_shape) * self._dtype.itemsize, CACHE_LINE):
            line = builder.inttoptr((self.after(row)._address + offset).code, byte)
            builder.call(fetch, [line, word(0), word(2), word(1)])  # to read, to keep a while, and data

    def apply(self, function: Callable[[list[Value]], list[Value]], rows: Value) -> None:
        """Replace the vectors of the first rows, `TOGETHER` at a time; so a row must be spare after them."""
        vectors = Array(self._address, self._dtype, (WIDTH,))
        for start in loop(0, rows * (math.prod(self.inner_shape) // WIDTH), TOGETHER):
            for place, result in enumerate(function([vectors[start + place] for place in range(TOGETHER)])):
                vectors[start + place] = result


def constant(number: float, kind: Any) -> Any:
    """LLVM's constant, in every lane if `kind` has lanes."""
    return kind([constant(number, kind.element)] * kind.count) if isinstance(kind, ir.VectorType) else kind(number)


def shuffled(code: Any, order: Iterable[int], second: Any = None) -> Any:
    """The lanes `order` of a vector, counting on into `second`."""
    order = list(order)
    mask = ir.VectorType(ir.IntType(32), len(order))(order)
    return STAGE.builder.shuffle_vector(code, code if second is None else second, mask)


def where(condition: Value, then: Any, otherwise: Any) -> Value:
    """As in NumPy. One of the two choices must be staged."""
    typed = then if isinstance(then, Value) else otherwise
    return Value(STAGE.builder.select(condition.code, typed.like(then), typed.like(otherwise)))


def at_most(value: Value, bound: Any) -> Value:
    """The minimum, which is NaN where `value` is."""
    return where(value > bound, bound, value)


def at_least(value: Value, bound: Any) -> Value:
    """The maximum, which is NaN where `value` is."""
    return where(value < bound, bound, value)


def every_lane(condition: Value) -> Value:
    """Whether a comparison of real numbers holds in every lane. None holds for NaN."""
    bits = STAGE.builder.bitcast(condition.code, ir.IntType(WIDTH))
    return Value(STAGE.builder.icmp_unsigned("==", bits, bits.type(-1)))


@contextmanager
def when(condition: Value) -> Iterator[None]:
    """An `if` at run time."""
    with STAGE.builder.if_then(condition.code):
        yield


def loop(start: Any, stop: Any, step: int = 1) -> Iterator[Value]:
    """A `range` at run time: the body of a `for` over it is written once."""
    with cgutils.for_range_slice(STAGE.builder, *map(Value(INTEGER(0)).like, (start, stop, step))) as (index, _):
        yield Value(index)


def each_node(nodes: int, reach: int | None = None) -> Iterable[Any]:
    """Every frontier node, or those within `reach` of the current lanes; unrolled if they are few."""
    if nodes <= WIDTH:
        return range(nodes)
    if reach is None:
        return loop(0, nodes)
    return loop(at_least(STAGE.first_lane - reach, 0), at_most(STAGE.first_lane + WIDTH + reach, nodes))


def each_group(nodes: int) -> Iterator[None]:
    """Run the body of a `for` on each group of lanes."""
    for group in [0] if nodes == WIDTH else loop(0, nodes // WIDTH):
        STAGE.first_lane = group * WIDTH
        yield
    STAGE.first_lane = 0
