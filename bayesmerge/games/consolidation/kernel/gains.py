"""The kernel's gains as a JAX function, with the adjoint as its reverse mode."""

import itertools
import os
import threading
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from bayesmerge.games.consolidation.kernel.solve import CompiledSolve
from bayesmerge.games.consolidation.primitives import Payoffs, Problem, Rules, Watched
from bayesmerge.games.consolidation.settings import ConsolidationSettings
from bayesmerge.numerics.kernels import doubles, in_numpy


class _Tapes:
    """Solves that await their adjoint, so that their tapes need not be copied through XLA and back.

    A ticket only saves time: the adjoint solves again if its tape is gone. Many a solve never asks for its adjoint,
    so a thread's next solve drops its last, and few are kept in all.
    """

    CAPACITY = min(os.cpu_count() or 1, 16)

    def __init__(self) -> None:
        self._waiting: dict[int, tuple[int, CompiledSolve]] = {}  # by thread, the oldest first
        self._tickets, self._lock = itertools.count(), threading.Lock()

    def solve(
        self, settings: ConsolidationSettings, problem: Problem, watched: Watched
    ) -> tuple[np.ndarray, np.float64]:
        """The watched gains, and the ticket of their tape."""
        with self._lock:
            self._waiting.pop(threading.get_ident(), None)
            if len(self._waiting) >= self.CAPACITY:
                del self._waiting[next(iter(self._waiting))]
        solved = CompiledSolve(settings, problem, watched)
        with self._lock:
            self._waiting[threading.get_ident()] = (ticket := next(self._tickets)), solved
        return solved.gains, np.float64(ticket)

    def take(self, ticket: int) -> CompiledSolve | None:
        with self._lock:
            thread = next((thread for thread, (own, _) in self._waiting.items() if own == ticket), None)
            return None if thread is None else self._waiting.pop(thread)[1]


_TAPES = _Tapes()


def _gains_shape(payoffs: Payoffs, watched: Watched) -> jax.ShapeDtypeStruct:
    return doubles((len(watched.month), len(payoffs.odds), payoffs.scale.shape[1]))


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def kernel_gains(settings: ConsolidationSettings, payoffs: Payoffs, rules: Rules, watched: Watched) -> Array:
    """As from `recursion.backward_induction`, for the outcomes that are possible."""

    def gains(problem: Problem, watched: Watched) -> np.ndarray:
        return CompiledSolve(settings, problem, watched, kept="first").gains

    return in_numpy(gains, _gains_shape(payoffs, watched), Problem(payoffs, rules), watched)


def _taped_gains(
    settings: ConsolidationSettings, payoffs: Payoffs, rules: Rules, watched: Watched
) -> tuple[Array, Any]:
    problem, gains = Problem(payoffs, rules), partial(_TAPES.solve, settings)
    result, ticket = in_numpy(gains, (_gains_shape(payoffs, watched), doubles(())), problem, watched)
    return result, (problem, watched, ticket)


def _pull_gains(settings: ConsolidationSettings, saved: Any, pull: Array) -> tuple[Payoffs, None, None]:
    def gradient(problem: Problem, watched: Watched, ticket: np.ndarray, pull: np.ndarray) -> Payoffs:
        return (_TAPES.take(int(ticket)) or CompiledSolve(settings, problem, watched)).gradient(pull)

    shapes = jax.tree.map(lambda leaf: doubles(leaf.shape), saved[0].payoffs)
    return in_numpy(gradient, shapes, *saved, pull), None, None


kernel_gains.defvjp(_taped_gains, _pull_gains)
