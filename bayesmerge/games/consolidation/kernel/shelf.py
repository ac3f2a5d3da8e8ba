"""The latest solves without merger control. A surprise mostly starts from a promise of that, and need not repeat it."""

import os
import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

import jax

from bayesmerge.games.consolidation.kernel.solve import CompiledSolve, Kept
from bayesmerge.games.consolidation.lattice import space_of
from bayesmerge.games.consolidation.primitives import Problem
from bayesmerge.games.consolidation.settings import ConsolidationSettings

CAPACITY = min(os.cpu_count() or 1, 16) + 1  # A draw on each core, and one that was solved twice.
_LARGEST = 10**8  # bytes
_SHELF: dict[Hashable, CompiledSolve] = {}  # the oldest first; not by thread, since XLA chooses a callback's
_LOCK = threading.Lock()


@contextmanager
def borrowed(settings: ConsolidationSettings, problem: Problem, kept: Kept) -> Iterator[CompiledSolve]:
    """A solve of the problem, which no other thread uses meanwhile."""
    if not problem.rules.permitted[space_of(settings).moves.options.any(-1)].all():
        yield CompiledSolve(settings, problem, kept=kept)
        return
    key = settings, kept, *(leaf.tobytes() for leaf in jax.tree.leaves(problem))
    with _LOCK:
        solved = _SHELF.pop(key, None)
    yield (solved := solved or CompiledSolve(settings, problem, kept=kept))
    with _LOCK:
        if solved.values.nbytes <= _LARGEST:
            _SHELF[key] = solved
        if len(_SHELF) > CAPACITY:
            del _SHELF[next(iter(_SHELF))]
