"""Numba kernels that load on any machine."""

from collections.abc import Callable
from functools import partial
from typing import Any

from numba import njit


def cached_njit(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Numba's `njit`, bare or with its options, keeping the machine code on disk wherever that is possible.

    Numba refuses `cache=True` when it can write neither beside the source nor under the home folder, as in a read-only
    container. The kernel is then compiled in each process, unless `NUMBA_CACHE_DIR` names a writable folder.
    """
    if function is None:
        return partial(cached_njit, **options)
    options.pop("cache", None)
    try:
        return njit(cache=True, **options)(function)
    except (RuntimeError, OSError, UnicodeError):  # The last from an accented folder under an ASCII locale.
        return njit(**options)(function)
