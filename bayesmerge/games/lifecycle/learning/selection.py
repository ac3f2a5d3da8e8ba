"""Which equilibrium counts when firms value their own learning, and there may be several: the pioneer moves first.

All firms start out blind to their learning. The pioneer revises its value of learning until that is right, and then
every cohort does. No anchor enters, so the same parameters and policy always give the same equilibrium.
"""

import numpy as np

from bayesmerge.games.lifecycle.learning.responses import empty_responses
from bayesmerge.games.lifecycle.learning.revision import ROUNDING_ERROR, Pace, revise
from bayesmerge.games.lifecycle.learning.sweep import Market, Sweep, empty_sweep

_AIM, _ROUGH_AIM = 1e-11, 1e-2
_BRISK, _SLOW = Pace(0.4, 0.1, 0.9, 60), Pace(10.0, 0.5, 0.2, 600)
_REALISM = np.linspace(0, 1, 21)
_ROUNDING = 1e-6


def select_equilibrium(market: Market, start: np.ndarray) -> np.ndarray:
    """The unknowns that the rule selects, or NaN if it reaches no root that can be an equilibrium.

    From a `start` with beliefs of its own, all cohorts revise together: that is the search for other equilibria.
    """
    years, blind = start.shape[1], not start[1:].any()
    at = empty_sweep(start)
    work = at, empty_sweep(start), empty_responses(years, 1)

    def settles(pace: Pace) -> bool:
        led = not blind or revise(market, *work, 1, pace, _ROUGH_AIM) <= _ROUGH_AIM
        return led and revise(market, *work, years + 1, pace, _AIM) <= ROUNDING_ERROR and _admissible(at)

    if blind and settles(_BRISK):
        return at.unknowns
    at.unknowns[:] = start
    if not revise(market, *work, 0, _BRISK, _ROUGH_AIM) <= _ROUGH_AIM:
        at.unknowns[0] = 0.0
        for realism in _REALISM:
            revise(_easier(market, realism), *work, 0, _BRISK, _ROUGH_AIM)
    cleared = at.unknowns.copy()
    for pace in (_BRISK, _SLOW):
        at.unknowns[:] = cleared
        if settles(pace):
            return at.unknowns
    return np.full_like(start, np.nan)


def _admissible(at: Sweep) -> bool:
    """No firm sells more than the whole market, and none overtakes an older one.

    A plan that is best for a firm gives it more experience the more it starts with, so overtaking can rest only on the
    cohort's name.
    """
    experience = at.cells["experience"]  # Zero where a cohort has no firms.
    least_of_elders = np.minimum.accumulate(np.where(experience > 0, experience, np.inf))
    return bool(at.cells["share"].max() <= 1 + _ROUNDING and np.all(experience <= least_of_elders * (1 + _ROUNDING)))


def _easier(market: Market, realism: float) -> Market:
    """The game with wider shocks and less private learning, as in `clearing.clear_market`."""
    widening = 1000.0 ** (1 - realism)
    return market._replace(
        entry_shock=market.entry_shock * widening,
        exit_shock=market.exit_shock * widening,
        cost_shock=market.cost_shock + 0.2 * (1 - realism),
        own_weight=market.own_weight * realism,
    )
