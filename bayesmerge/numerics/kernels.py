"""Numba kernels that load on any machine, and the way to call one from JAX."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from numba import njit
from numba.extending import register_jitable


def cached_njit(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Numba's `njit`, bare or with its options, keeping the machine code on disk wherever that is possible.

    Numba refuses `cache=True` when it can write neither beside the source nor under the home folder, as in a read-only
    container. The kernel is then compiled in each process, unless `NUMBA_CACHE_DIR` names a writable folder.
    """
    if function is None:
        return partial(cached_njit, **options)
    try:
        return njit(cache=True, **options)(function)
    except (RuntimeError, OSError, UnicodeError):  # The last from an accented folder under an ASCII locale.
        return njit(**options)(function)


_ARITHMETIC = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "arcp"}}
compiled = cached_njit(nogil=True, **_ARITHMETIC)
"""For loops that run side by side, and whose sums may be reordered into vectors. NaN and infinity are kept."""
helper = register_jitable(forceinline=True, **_ARITHMETIC)
"""For a function that only `compiled` ones call. It needs no Python wrapper, which is slow to compile.

Unless it is inlined, the process that compiles it runs another copy than the cache keeps, whose sums round differently.
"""


def doubles(shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
    """The form of a result of `in_numpy`."""
    return jax.ShapeDtypeStruct(shape, np.float64)


def in_numpy(function: Callable[..., Any], shapes: Any, *arguments: Any) -> Any:
    """Call a function of NumPy arrays from traced code. It has no derivative."""

    def with_numpy(*arrays: Any) -> Any:
        return function(*jax.tree.map(np.asarray, arrays))

    return jax.pure_callback(with_numpy, shapes, *arguments, vmap_method="sequential")
