"""The nonstationary oblivious equilibrium: the prices at which the cohorts' shares add up to one every year.

The unknowns form one array (rows, years). Row 0 is the markup. With production at dynamic marginal cost, a further
row for each cohort holds the value of learning that its firms take off their cost.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from bayesmerge.games.lifecycle.adjoint import at_root
from bayesmerge.games.lifecycle.clearing import PATIENT, TOLERANCE, clear_market
from bayesmerge.games.lifecycle.cohorts import History, history, in_market
from bayesmerge.games.lifecycle.economy import Economy
from bayesmerge.games.lifecycle.settings import LifecycleSettings
from bayesmerge.numerics.solution import Solution, verified

_DYNAMIC_MEMORY = 4  # Its rough inverse makes a linear solve exact in two steps.


class Anchor(NamedTuple):
    """Where solves start, and the inverse (years, years) there of the Jacobian of market clearing; NaN if unknown."""

    unknowns: Array | np.ndarray
    inverse: Array | np.ndarray
    patience: Any = np.int64(PATIENT)


class Solved(NamedTuple):
    """An equilibrium, the life of the industry in it, and an anchor for solves nearby."""

    solution: Solution
    life: History
    anchor: Anchor


def as_anchor(settings: LifecycleSettings, start: Anchor | Array | np.ndarray | None) -> Anchor:
    """Any start in one form, so that all share compiled code. By default price is a newcomer's cost."""
    if isinstance(start, Anchor):
        return start
    years = settings.horizon
    cold = np.zeros((years + 2 if settings.production == "dynamic" else 1, years))
    return Anchor(cold if start is None else start, np.full((years, years), np.nan))


def learning_value(settings: LifecycleSettings, unknowns: Any) -> Any:
    """The share of its cost (years, cohorts) that a firm takes off when it chooses output."""
    return unknowns[1:].T if settings.production == "dynamic" else np.zeros((settings.horizon, settings.horizon + 1))


def expected_history(settings: LifecycleSettings, economy: Economy, unknowns: Array) -> History:
    """The life of the industry that the unknowns imply."""
    return history(settings, economy, unknowns[0], learning_value(settings, unknowns))


def solve_equilibrium(settings: LifecycleSettings, economy: Economy, anchor: Anchor) -> Solved:
    """Search from `anchor`, verify the root, and make it differentiable."""
    constants, anchor = jax.lax.stop_gradient((economy, anchor))
    if settings.production == "dynamic":
        from bayesmerge.games.lifecycle.learning import search  # Static production does without Numba.

        # The rule for selecting has its own start. Only bare unknowns, which come without an inverse, replace it.
        found = search.selected(settings, constants, jnp.where(jnp.isnan(anchor.inverse[0, 0]), anchor.unknowns, 0.0))
        inverse, memory = jnp.zeros_like(anchor.inverse), _DYNAMIC_MEMORY
        rough_inverse = search.rough_inverse(settings, constants, found)
    else:

        def excess(economy: Economy, markup: Array) -> Array:
            return _equations(settings, economy, markup[None])[0][0]

        cleared = clear_market(
            excess, constants, jnp.asarray(anchor.unknowns[0]), jnp.asarray(anchor.inverse), anchor.patience
        )
        found, inverse, memory = cleared.markup[None], cleared.inverse, settings.horizon
        rough_inverse = Partial(_by_rows, inverse)
    root, errors, life = at_root(partial(_equations, settings), memory, economy, found, rough_inverse)
    return Solved(verified(root, errors, TOLERANCE), life, Anchor(root, inverse))


def _by_rows(matrix: Array, rows: Array) -> Array:
    return rows @ matrix.T


def _equations(settings: LifecycleSettings, economy: Economy, unknowns: Array) -> tuple[Array, History]:
    """The log of the sum of shares, then each cohort's error in its value of learning; and the history behind them."""
    life = expected_history(settings, economy, unknowns)
    clearing = jnp.log(jnp.sum(life.firms * life.production.share, axis=1))[None]
    if settings.production == "static":
        return clearing, life
    valued = jnp.where(in_market(economy.access), life.turnover.learning_value, 0.0)
    return jnp.concatenate([clearing, unknowns[1:] - valued.T]), life
