"""Firms revise the value of their learning gradually, and the market clears all along, until the value is right.

Each revision is an implicit step against an inertia that fades (pseudo-transient continuation), so the last ones are
Newton's. The revisions pass the folds at which continuation would stop, and leave a root that is unstable.
"""

from typing import NamedTuple

import numpy as np

from bayesmerge.games.lifecycle.learning.responses import Responses, respond
from bayesmerge.games.lifecycle.learning.sweep import Market, Sweep, kernel, sweep

ROUNDING_ERROR = 1e-10
"""An error that rounding may keep the steps from reducing."""

_CLEARING_WEIGHT = 0.1  # Shares respond to price about ten times as much as rebates do.
_LEAST_INERTIA, _FROZEN = 0.02, 1e12


class Pace(NamedTuple):
    """The first `inertia`, the least share of it that a step keeps, and how far a step may stray from its forecast."""

    inertia: float
    fade: float
    bend: float
    steps: int


@kernel
def revise(market: Market, at: Sweep, trial: Sweep, to: Responses, revising: int, pace: Pace, aim: float) -> float:
    """Move `at` until its error is within `aim`, and return the error. Only the first `revising` cohorts revise."""
    rows, horizon = at.unknowns.shape
    inertia, inertias = pace.inertia, np.zeros(rows - 1)
    weights, move = np.zeros(to.clearing.shape), np.zeros((rows, horizon))
    for t in range(horizon):
        weights[t, horizon] = 1.0
    sweep(market, at)
    for _ in range(pace.steps):
        error = _distance(at.errors, at.errors, 0.0, move, 0.0, revising)
        if not error > aim:
            return error
        for cohort in range(rows - 1):
            inertias[cohort] = inertia if cohort < revising else _FROZEN
        sign = respond(market, at, inertias, at.errors, weights, to) * _newton_step(at, to, move)
        may_slow = revising > 0 and inertia < 1e3
        if sign < 0 and may_slow:  # With so little inertia the step would lead towards an unstable root.
            inertia = max(2 * inertia, _LEAST_INERTIA)
            continue
        length, surprise = 1.0, np.inf
        while length > (0.2 if may_slow else 1e-6):
            for row in range(rows):
                for t in range(horizon):
                    trial.unknowns[row, t] = at.unknowns[row, t] + length * move[row, t]
            sweep(market, trial)
            surprise = _distance(trial.errors, at.errors, 1 - length, move, inertia * length, revising)
            surprise /= pace.bend * length * error
            if surprise <= 1:
                break
            length /= 2
        if surprise <= 1:
            _copy(trial, at)
        elif not may_slow or error < ROUNDING_ERROR:
            return error
        if length == 1:
            inertia *= max(min(pace.fade, 10 * error), min(surprise, 0.7))
        else:
            inertia = max(inertia, _LEAST_INERTIA) * (2 if surprise <= 1 else 4)
    return _distance(at.errors, at.errors, 0.0, move, 0.0, revising)


@kernel
def _distance(
    errors: np.ndarray, before: np.ndarray, kept: float, move: np.ndarray, resisted: float, revising: int
) -> float:
    """How far the errors are from a forecast: the share `kept` of those before, less what inertia resisted."""
    total = 0.0
    for t in range(errors.shape[1]):
        total += (_CLEARING_WEIGHT * (errors[0, t] - kept * before[0, t])) ** 2
        for row in range(1, revising + 1):
            total += (errors[row, t] - kept * before[row, t] + resisted * move[row, t]) ** 2
    return total**0.5


@kernel
def _copy(source: Sweep, target: Sweep) -> None:
    rows, horizon = source.unknowns.shape
    for t in range(horizon):
        target.years[t] = source.years[t]
    for row in range(rows):
        for t in range(horizon):
            target.unknowns[row, t], target.errors[row, t] = source.unknowns[row, t], source.errors[row, t]
            if row:
                target.cells[row - 1, t] = source.cells[row - 1, t]


@kernel
def _newton_step(at: Sweep, to: Responses, move: np.ndarray) -> int:
    """Fill `move` with the prices that clear the market, and the cohorts' responses. Returns the determinant's sign."""
    rows, horizon = move.shape
    for t in range(horizon):
        move[0, t] = -at.errors[0, t] - to.clearing[t, horizon]
    sign = _solve_in_place(to.clearing, move[0])
    for row in range(1, rows):
        for t in range(horizon):
            change = to.rebates[row - 1, t, horizon]
            for k in range(horizon if t >= row - 2 else 0):
                change += to.rebates[row - 1, t, k] * move[0, k]
            move[row, t] = change
    return sign


@kernel
def _solve_in_place(matrix: np.ndarray, target: np.ndarray) -> int:
    """Gaussian elimination on the first columns of `matrix`. Returns the sign of their determinant."""
    size, sign = len(target), 1
    for i in range(size):
        largest = i
        for row in range(i + 1, size):
            largest = row if abs(matrix[row, i]) > abs(matrix[largest, i]) else largest
        for k in range(i, size):
            matrix[i, k], matrix[largest, k] = matrix[largest, k], matrix[i, k]
        target[i], target[largest] = target[largest], target[i]
        sign = -sign if (largest != i) != (matrix[i, i] < 0) else sign
        for row in range(i + 1, size):
            factor = matrix[row, i] / matrix[i, i]
            target[row] -= factor * target[i]
            for k in range(i, size):
                matrix[row, k] -= factor * matrix[i, k]
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            target[i] -= matrix[i, k] * target[k]
        target[i] /= matrix[i, i]
    return sign
