"""The search for an equilibrium: sweeps over the states to come near one, and Newton's method to finish.

A *sweep* solves each state's game at the values that firms expect, and moves those part of the way to the values that
result. Undamped, that is backward induction, which is chaotic here. So each view has a damping of its own, which eases
while its value keeps moving one way, and tightens when it turns. A *trial* of Newton steps on the whole system then
converges, also to an equilibrium that the sweeps would circle, or ends when it stops improving.
"""

from typing import NamedTuple

import numpy as np

from bayesmerge.games.ladder.system import Factors, Play, System
from bayesmerge.numerics.homotopy import LEAST_BEND, MOST_BEND, paths_from, trace


class _Round(NamedTuple):
    """A run of sweeps. Each way of sweeping gets caught in cycles that the others escape."""

    sweeps: int
    steps: int
    """The most steps that a state takes along its path in one sweep."""
    feedback: float
    """The most that a state's values feed back into its own game. Near 1, or far from equilibrium, they explode."""
    least_share: float = 0.02
    most_share: float = 0.8
    """The bounds on the share of its gap that a view's expected value closes in one sweep."""
    afresh: bool = False
    """Whether to start again from values of zero."""


_ESCAPES = (_Round(60, 150, 0.8), _Round(80, 2, 0.8), _Round(60, 1, 0.9, 1.0, 1.0), _Round(80, 150, 0.4))
_ROUNDS = (
    *(_Round(100, 150, 0.0), *_ESCAPES),
    *(_Round(150, 150, 0.0, 0.05, 0.5, afresh=True), *_ESCAPES),
    *(_Round(20, 150, 0.0, afresh=True), *_ESCAPES),
)
_FIRST_SHARE, _EASE, _TIGHTEN = 0.5, 1.1, 0.5
_NEAR = 0.007
"""The largest gap, as a share of the largest value, at which a trial is likely to succeed."""
_NEAR_GUESS = 0.02
"""The same for the error of a first guess. Above it, a few sweeps cost less than the Newton steps that they save."""
_STALLED = 0.3
"""After a failed trial, states with this share of the largest error take more careful steps."""
_TRIAL_IF_NEAR = 20
"""The least sweeps between trials. There is also one at the end of each round."""
_PATIENCE = 3
"""The steps that a trial may take without cutting its best residual by a tenth."""
_STILL_FRESH = 0.3
"""A trial keeps its factored Jacobian for as long as each step leaves less than this share of the residual."""
_SHORTEST_STEP_LOG2, _BISECTIONS = -12.0, 6


class Reached(NamedTuple):
    """The action values at which a search ended, and the largest error of the Bellman equation there."""

    point: np.ndarray
    residual: float


def search(system: System, guess: np.ndarray, tolerance: float) -> Reached:
    """Search from `guess`, and if need be from values of zero."""
    with np.errstate(all="ignore"):  # A search that overflows ends with a residual of NaN.
        play, point = system.at(guess), guess
        near = np.abs(play.error).max() < _NEAR_GUESS * np.abs(play.value).max()
        end = _trial(play, tolerance) if near else Reached(guess, np.inf)
        for plan in _ROUNDS:
            if end.residual <= tolerance:
                break
            lost = plan.afresh or not np.isfinite(point).all()
            point, end = _sweep(system, np.zeros_like(guess) if lost else point, plan, tolerance)
    return end


def _sweep(system: System, start: np.ndarray, plan: _Round, tolerance: float) -> tuple[np.ndarray, Reached]:
    """Where the sweeps ended, and where the last trial did."""
    paths, play = paths_from(start, len(system.ladder.quality)), system.at(start)
    expected, last_gap, share = play.value, np.zeros(len(start)), np.full(len(start), _FIRST_SHARE)
    end, tried = Reached(start, np.nan), -_TRIAL_IF_NEAR
    for sweep in range(1, plan.sweeps + 1):
        trace(system.players, play.stage_games(expected, plan.feedback), paths, plan.steps)
        play = system.at(paths.point)
        gap = play.value - expected
        if not np.isfinite(gap).all():
            break
        near = np.abs(gap).max() < _NEAR * np.abs(play.value).max()
        if (near and sweep - tried >= _TRIAL_IF_NEAR) or sweep == plan.sweeps:
            end, tried = _trial(play, tolerance), sweep
            if end.residual <= tolerance:
                break
            error = np.abs(play.error).max(axis=1)
            paths.bend[system.ladder.view_state[error > _STALLED * error.max()]] = LEAST_BEND
        share = np.clip(share * np.where(gap * last_gap < 0, _TIGHTEN, _EASE), plan.least_share, plan.most_share)
        expected, last_gap = expected + share * gap, gap
    return play.point, end


def _trial(play: Play, tolerance: float) -> Reached:
    """Newton's method on the whole system, with each state's step cut short where its firms would bend away."""
    best = last = np.inf
    patience, factors = _PATIENCE, None
    while True:
        residual = float(np.abs(play.error).max())
        best, patience = (residual, _PATIENCE) if residual < 0.9 * best else (best, patience - 1)
        if not tolerance < residual < np.inf or patience == 0:
            return Reached(play.point, residual)
        if factors is not None and residual < _STILL_FRESH * last:
            step = factors.solve(play.error)
        else:
            factors = Factors(play, np.float32)  # Single precision is enough to steer, and twice as fast.
            step = factors.solve(play.error)
            length = _longest_safe_step(play, step)
            step, factors = length[:, None] * step, factors if np.all(length == 1) else None
        play, last = play.system.at(play.point + step), residual


def _longest_safe_step(play: Play, direction: np.ndarray) -> np.ndarray:
    """(V,): the share of `direction`, at most 1, over which every response in a view's state stays nearly linear."""
    ladder, slope = play.ladder, np.einsum("vab,vb->va", play.response_slopes, direction)
    trial = unsafe = np.zeros(len(direction))
    safe = unsafe + _SHORTEST_STEP_LOG2
    for _ in range(_BISECTIONS + 1):
        length = np.exp2(trial)[:, None]
        moved = play.system.at(play.point + length * direction).response
        bend = np.abs(moved - play.response - length * slope).sum(axis=1) / 2
        passes = bend[ladder.view].max(axis=1)[ladder.view_state] <= MOST_BEND
        safe, unsafe = np.where(passes, trial, safe), np.where(passes, unsafe, trial)
        if np.all(safe == 0):
            break
        trial = (safe + unsafe) / 2
    return np.exp2(safe)
