"""Arrays for the kernel: aligned, and reused where they are large."""

import math
import weakref
from functools import lru_cache

import numpy as np

CACHE_LINE = 64
_SMALLEST_REUSED, _LARGE, _LARGEST_REUSED = 10**5, 10**7, 2 * 10**8  # bytes; larger blocks are too costly to keep


def aligned(*shape: int, cleared: bool = True) -> np.ndarray:
    """Doubles, zero if `cleared`, placed so that no vector straddles two cache lines."""
    size = int(math.prod(shape)) * 8
    memory = _bytes(size + CACHE_LINE, cleared)
    start = -memory.ctypes.data % CACHE_LINE
    return memory[start : start + size].view(np.float64).reshape(shape)


def _bytes(size: int, cleared: bool) -> np.ndarray:
    """Blocks are reused once their last view is gone: fresh pages can cost as much as a solve."""
    if not _SMALLEST_REUSED <= size <= _LARGEST_REUSED:
        return np.zeros(size, np.uint8)
    spare = (_spare_large if size > _LARGE else _spare_small)(size)
    try:
        block = spare.pop()
        if cleared:
            block.fill(0)
    except IndexError:
        block = np.zeros(size, np.uint8)
    memory = np.frombuffer(block.data, np.uint8)  # not a view of `block`, so every later view keeps it alive
    weakref.finalize(memory, spare.append, block)
    return memory


def _no_blocks(size: int) -> list[np.ndarray]:
    return []


_spare_small, _spare_large = lru_cache(maxsize=16)(_no_blocks), lru_cache(maxsize=4)(_no_blocks)
