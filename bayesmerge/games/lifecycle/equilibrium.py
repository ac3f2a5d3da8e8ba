"""The nonstationary oblivious equilibrium: the prices at which the cohorts' shares add up to one every year.

The unknowns form one array (rows, years). Row 0 is the markup. With production at dynamic marginal cost, a further
row for each cohort holds the value of learning that its firms take off their cost.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from bayesmerge.games.lifecycle.adjoint import at_root
from bayesmerge.games.lifecycle.clearing import TOLERANCE, clear_market
from bayesmerge.games.lifecycle.cohorts import History, history
from bayesmerge.games.lifecycle.economy import Economy
from bayesmerge.games.lifecycle.settings import LifecycleSettings
from bayesmerge.numerics.anderson import anderson_search
from bayesmerge.numerics.implicit import ArrayMap, LinearSolver, implicit_root
from bayesmerge.numerics.solution import Solution, verified

_NEWTON_STEPS = 25
_STEP_CAP = 0.3
_STAGES = 60
_QUICK_STEPS = 40


class Anchor(NamedTuple):
    """Where solves start, and the inverse (years, years) there of the Jacobian of market clearing; NaN if unknown."""

    unknowns: Array | np.ndarray
    inverse: Array | np.ndarray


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


def learning_value(settings: LifecycleSettings, unknowns: Array) -> Array:
    """The share of its cost (years, cohorts) that a firm takes off when it chooses output."""
    return unknowns[1:].T if settings.production == "dynamic" else jnp.zeros((settings.horizon, settings.horizon + 1))


def expected_history(settings: LifecycleSettings, economy: Economy, unknowns: Array) -> History:
    """The life of the industry that the unknowns imply."""
    return history(settings, economy, unknowns[0], learning_value(settings, unknowns))


def solve_equilibrium(settings: LifecycleSettings, economy: Economy, anchor: Anchor) -> Solved:
    """Search from `anchor`, verify the root, and make it differentiable."""
    constants, anchor = jax.lax.stop_gradient((economy, anchor))
    if settings.production == "dynamic":
        return _solve_dynamic(settings, economy, anchor)

    def excess(economy: Economy, markup: Array) -> Array:
        return _equations(settings, economy, markup[None])[0][0]

    cleared = clear_market(excess, constants, anchor.unknowns[0], anchor.inverse)
    rough_inverse = Partial(_by_rows, cleared.inverse)
    root, errors, life = at_root(
        partial(_equations, settings), settings.horizon, economy, cleared.markup[None], rough_inverse
    )
    return Solved(verified(root, errors, TOLERANCE), life, Anchor(root, cleared.inverse))


def _by_rows(matrix: Array, rows: Array) -> Array:
    return rows @ matrix.T


def _equations(settings: LifecycleSettings, economy: Economy, unknowns: Array) -> tuple[Array, History]:
    """The log of the sum of shares, then each cohort's error in its value of learning; and the history behind them."""
    life = expected_history(settings, economy, unknowns)
    clearing = jnp.log(jnp.sum(life.firms * life.production.share, axis=1))[None]
    if settings.production == "static":
        return clearing, life
    return jnp.concatenate([clearing, unknowns[1:] - life.turnover.learning_value.T]), life


def _solve_dynamic(settings: LifecycleSettings, economy: Economy, anchor: Anchor) -> Solved:
    """Quasi-Newton steps from `anchor`; where they fail, clear the market and then let the value of learning adjust."""
    constants = jax.lax.stop_gradient(economy)

    def search(equations: ArrayMap, guess: Array) -> Array:
        def correction(unknowns: Array) -> Array:
            error = equations(unknowns)
            return -error.at[0].set(anchor.inverse @ error[0])

        def excess(economy: Economy, markup: Array) -> Array:
            return _equations(settings, economy, guess.at[0].set(markup))[0][0]

        def from_afar() -> Array:
            cleared = clear_market(excess, constants, guess[0], anchor.inverse)
            return _relaxation(settings, constants, guess.at[0].set(cleared.markup))

        quick = anderson_search(correction, guess, tolerance=TOLERANCE / 100, max_steps=_QUICK_STEPS, mixing=1.0)
        return jax.lax.cond(jnp.max(jnp.abs(equations(quick))) <= TOLERANCE, lambda: quick, from_afar)

    def errors(unknowns: Array) -> Array:
        return _equations(settings, economy, unknowns)[0]

    solution = implicit_root(errors, anchor.unknowns, search, tolerance=TOLERANCE, linear_solver=_bordered_solve)
    root = solution.value
    inverse = jnp.linalg.inv(jax.jacfwd(lambda markup: errors(root.at[0].set(markup))[0])(root[0]))
    return Solved(solution, expected_history(settings, economy, root), Anchor(root, inverse))


def _relaxation(settings: LifecycleSettings, economy: Economy, cleared: Array) -> Array:
    """Let firms revise the value of learning with an inertia that fades, clearing the market at every revision.

    Strong own learning can tip the industry towards one cohort. Continuation then meets a fold and stops, whereas
    these revisions pass it as firms would (pseudo-transient continuation).
    """

    def stage(state: tuple) -> tuple:
        point, inertia, _, stages = state

        def revision(unknowns: Array) -> Array:
            return _equations(settings, economy, unknowns)[0] + inertia * (unknowns - point).at[0].set(0.0)

        trial, solved = _newton(revision, point, _bordered_solve)
        fading = jnp.where(inertia < 0.03, 0.0, inertia / 2)
        following = jnp.where(solved, fading, jnp.maximum(4 * inertia, 0.25))
        return jnp.where(solved, trial, point), following, solved & (inertia == 0), stages + 1

    start = cleared, jnp.array(0.0), jnp.array(False), jnp.array(0)
    return jax.lax.while_loop(lambda state: ~state[2] & (state[1] < 1e3) & (state[3] < _STAGES), stage, start)[0]


def _newton(equations: ArrayMap, guess: Array, linear_solver: LinearSolver) -> tuple[Array, Array]:
    """Damped Newton steps, and whether they found a root.

    Unlike `newton_search` it evaluates the equations at one place only. That wastes a Jacobian on a rejected step,
    but this is a rare fallback, and every program that a fit compiles holds a copy of it.
    """

    def step(state: tuple) -> tuple:
        point, error, move, steps = state
        trial_error, derivative = jax.linearize(equations, point + move)
        direction = -linear_solver(derivative, trial_error)
        accepted = point + move, trial_error, direction * jnp.minimum(1.0, _STEP_CAP / jnp.max(jnp.abs(direction)))
        better = jnp.sum(trial_error**2) < jnp.sum(error**2)
        return *jax.tree.map(partial(jnp.where, better), accepted, (point, error, move / 3)), steps + 1

    def unfinished(state: tuple) -> Array:
        return (jnp.max(jnp.abs(state[1])) > TOLERANCE / 2) & (state[3] < _NEWTON_STEPS)

    start = guess, jnp.full_like(guess, jnp.inf), jnp.zeros_like(guess), jnp.array(0)
    root, error, *_ = jax.lax.while_loop(unfinished, step, start)
    return root, jnp.max(jnp.abs(error)) <= TOLERANCE / 2


def _bordered_solve(apply: ArrayMap, target: Array) -> Array:
    """Solve a linear system in which each row after the first involves only itself and the first.

    At given prices the cohorts do not interact, so one probe a year reads every cohort's block at once. Eliminating
    the blocks leaves a system in the prices: about 3 x years products in place of years squared.
    """
    years = target.shape[1]
    first = (jnp.arange(len(target)) == 0)[:, None]
    probes = jnp.eye(years)[:, None, :]
    responses = jax.vmap(apply)(jnp.concatenate([probes * first, probes * ~first]))[:, 1:].transpose(1, 2, 0)
    border, blocks = responses[..., :years], responses[..., years:]
    eliminated = jnp.linalg.solve(blocks, jnp.concatenate([-border, target[1:, :, None]], axis=-1))
    # Each basis vector moves one price with the cohorts' reaction to it; the last moves only the cohorts.
    basis = jnp.concatenate([jnp.eye(years, years + 1)[None], eliminated])
    reduced = jax.vmap(apply, in_axes=2, out_axes=2)(basis)[0]
    prices = jnp.linalg.solve(reduced[:, :years], target[0] - reduced[:, years])
    return basis @ jnp.append(prices, 1.0)
