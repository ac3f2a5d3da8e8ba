"""Variables of xarray whose values are made when they are first read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing  # The manual's way for a backend to load lazily.


def deferred(
    dims: Sequence[Any],
    shape: tuple[int, ...],
    dtype: Any,
    make: Callable[[], np.ndarray],
    cells: np.ndarray | None = None,
) -> xr.Variable:
    """The values of `make()`, or of `make()[..., cells]`, of which only the part that is asked for is spelt out."""
    source: Any = _Deferred(shape, np.dtype(dtype), make, cells)
    lazy: Any = indexing.LazilyIndexedArray(source)
    writable: Any = indexing.CopyOnWriteArray(lazy)
    return xr.Variable(dims, indexing.MemoryCachedArray(writable))


@dataclass(eq=False)
class _Deferred(BackendArray):
    shape: tuple[int, ...]
    dtype: np.dtype
    make: Callable[[], np.ndarray]
    cells: np.ndarray | None

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._part)

    def _part(self, key: tuple[Any, ...]) -> np.ndarray:
        if self.cells is None:
            return np.array(self.make()[key])
        return np.asarray(np.take(self.make()[key[:-1]], self.cells[key[-1]], axis=-1))

    def __deepcopy__(self, memo: Any) -> "_Deferred":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _Deferred, (self.shape, self.dtype, self.make().copy, self.cells)  # The game stays behind.
