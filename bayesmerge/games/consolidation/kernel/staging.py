"""Turns a staged function into one that takes NumPy arrays, compiled by Numba and kept in its cache."""

import hashlib
from collections.abc import Callable, Hashable
from functools import cache, wraps
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numba import extending, types

from bayesmerge.games.consolidation.kernel.lanes import INTEGER, STAGE, Array, Value
from bayesmerge.numerics.kernels import cached_njit

_WRITERS: dict[str, Callable[[Value], None]] = {}  # by the name of a program


def staged(function: Callable[..., None]) -> Callable[..., None]:
    """`function(layout, *arguments)` is compiled for each layout, and each inner shape of the arrays in `arguments`.

    Those are tuples of arrays and numbers. Results are written into the arrays, and the GIL is released.
    """

    @cache
    def program(layout: Hashable, tree: Any, forms: tuple[tuple[np.dtype, tuple[int, ...] | None], ...]) -> np.ndarray:
        if unreadable := {
            dtype for dtype, _ in forms if dtype.kind not in "bu" and dtype not in (np.int64, np.float64)
        }:
            raise TypeError(f"Staged code cannot read {unreadable}.")

        def write(addresses: Value) -> None:
            listed = Array(addresses, np.dtype(np.int64), ())
            arrays = [Array(listed[place], dtype, shape or ()) for place, (dtype, shape) in enumerate(forms)]
            leaves = [array[0] if shape is None else array for array, (_, shape) in zip(arrays, forms, strict=True)]
            function(layout, *jax.tree.unflatten(tree, leaves))

        # Numba's cache knows a function by its arguments' types, so the program's name travels in a type.
        name = f"{function.__name__}_{hashlib.sha256(repr((layout, forms, _source())).encode()).hexdigest()[:16]}"
        _WRITERS[name] = write
        return np.zeros(1, [(name, np.uint8)])

    @wraps(function)
    def call(layout: Hashable, *arguments: Any) -> None:
        leaves, tree = jax.tree.flatten(arguments)
        arrays = [np.asarray(leaf, order="C") for leaf in leaves]
        forms = tuple((array.dtype, array.shape[1:] if array.ndim else None) for array in arrays)
        addresses = np.array([array.ctypes.data for array in arrays], np.int64)
        _run(program(layout, tree, forms), addresses.ctypes.data)

    return call


@cache
def _source() -> bytes:
    """Numba would notice a change in this file alone."""
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))).digest()


def _write(_: Any, program: Any, addresses: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        STAGE.builder, STAGE.first_lane = builder, 0
        (name,) = program.dtype.fields
        _WRITERS[name](Value(builder.zext(arguments[1], INTEGER)))
        return context.get_dummy_value()

    return types.void(program, addresses), build


_written: Any = extending.intrinsic(_write)


@cached_njit(nogil=True, no_cfunc_wrapper=True)
def _run(program: np.ndarray, addresses: int) -> None:
    _written(program, addresses)
