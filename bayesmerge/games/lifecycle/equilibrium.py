"""The nonstationary oblivious equilibrium: the prices at which the cohorts' shares add up to one every year.

The unknowns form one array (rows, years). Row 0 is the markup. With production at dynamic marginal cost, a further
row for each cohort holds the value of learning that its firms take off their cost.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesmerge.games.lifecycle.cohorts import History, history
from bayesmerge.games.lifecycle.economy import Economy
from bayesmerge.games.lifecycle.settings import LifecycleSettings
from bayesmerge.numerics.anderson import anderson_search
from bayesmerge.numerics.implicit import ArrayMap, LinearSolver, dense_solve, implicit_root
from bayesmerge.numerics.newton import newton_search
from bayesmerge.numerics.solution import Solution

TOLERANCE = 1e-9
_NEWTON_STEPS = 20
_STEP_CAP = 0.3
_STAGES = 40
_QUICK_STEPS = 40


class Anchor(NamedTuple):
    """Where solves start, and the inverse (years, years) there of the Jacobian of market clearing in the markup."""

    unknowns: Array
    inverse: Array


def cold_start(settings: LifecycleSettings) -> Array:
    """Price at a newcomer's cost, and no value of learning."""
    return jnp.zeros((settings.horizon + 2 if settings.production == "dynamic" else 1, settings.horizon))


def learning_value(settings: LifecycleSettings, unknowns: Array) -> Array:
    """The share of its cost (years, cohorts) that a firm takes off when it chooses output."""
    return unknowns[1:].T if settings.production == "dynamic" else jnp.zeros((settings.horizon, settings.horizon + 1))


def expected_history(settings: LifecycleSettings, economy: Economy, unknowns: Array) -> History:
    """The life of the industry that the unknowns imply."""
    return history(settings, economy, unknowns[0], learning_value(settings, unknowns))


def solve_equilibrium(settings: LifecycleSettings, economy: Economy, anchor: Anchor | Array | None = None) -> Solution:
    """Quasi-Newton steps from `anchor`; where they fail, Newton's method, and then continuation from an easier game.

    Bare unknowns serve as a start for Newton's method.
    """
    constants = jax.lax.stop_gradient(economy)

    def search(equations: ArrayMap, guess: Array) -> Array:
        if not isinstance(anchor, Anchor):
            return _continuation(settings, constants, guess)

        def correction(unknowns: Array) -> Array:
            error = equations(unknowns)
            return -error.at[0].set(anchor.inverse @ error[0])

        # Three evaluations cost as much as a Jacobian, so the anchor's own serves for as long as it can.
        quick = anderson_search(correction, guess, tolerance=TOLERANCE / 100, max_steps=_QUICK_STEPS, mixing=1.0)
        solved = jnp.max(jnp.abs(equations(quick))) <= TOLERANCE
        return jax.lax.cond(solved, lambda: quick, lambda: _continuation(settings, constants, guess))

    guess = anchor.unknowns if isinstance(anchor, Anchor) else cold_start(settings) if anchor is None else anchor
    equations = partial(_equations, settings, economy)
    return implicit_root(equations, guess, search, tolerance=TOLERANCE, linear_solver=_linear_solver(settings))


def anchor_at(settings: LifecycleSettings, economy: Economy, unknowns: Array) -> Anchor:
    """An anchor at `unknowns`, which are usually this economy's equilibrium."""
    jacobian = jax.jacfwd(lambda markup: _equations(settings, economy, unknowns.at[0].set(markup))[0])(unknowns[0])
    return Anchor(unknowns, jnp.linalg.inv(jacobian))


def _continuation(settings: LifecycleSettings, economy: Economy, guess: Array) -> Array:
    """Try the game itself from `guess`; failing that, raise its realism from zero in steps that adapt."""
    newton = partial(
        newton_search,
        tolerance=TOLERANCE / 2,
        max_steps=_NEWTON_STEPS,
        step_cap=_STEP_CAP,
        linear_solver=_linear_solver(settings),
    )

    def stage(state: tuple) -> tuple:
        point, reached, goal, stages = state  # `reached` is the realism last solved, negative until there is one
        equations = partial(_equations, settings, economy, realism=goal)
        trial = newton(equations, point)
        solved = jnp.max(jnp.abs(equations(trial))) <= TOLERANCE
        onwards = trial, goal, jnp.minimum(1.0, goal + jnp.where(reached < 0, 0.5, 1.5 * (goal - reached)))
        shorter = point, reached, (reached + goal) / 2
        afresh = cold_start(settings), reached, 0.0
        retry = jax.tree.map(partial(jnp.where, reached < 0), afresh, shorter)
        hopeless = ~solved & (goal == 0)
        return *jax.tree.map(partial(jnp.where, solved), onwards, retry), jnp.where(hopeless, _STAGES, stages + 1)

    def unfinished(state: tuple) -> Array:
        return (state[1] < 1) & (state[3] < _STAGES)

    return jax.lax.while_loop(unfinished, stage, (guess, jnp.array(-1.0), jnp.array(1.0), jnp.array(0)))[0]


def _linear_solver(settings: LifecycleSettings) -> LinearSolver:
    return _bordered_solve if settings.production == "dynamic" else dense_solve


def _equations(settings: LifecycleSettings, economy: Economy, unknowns: Array, realism: Array | float = 1.0) -> Array:
    """The log of the sum of shares, then each cohort's error in its value of learning.

    A `realism` below one widens the shocks and narrows the gaps between firms. At zero, entry and exit hardly respond
    to profit and all firms have one static cost, so that each year's price nearly solves an equation of its own.
    """
    widening = 1000.0 ** (1 - realism)
    economy = economy._replace(
        entry_shock=economy.entry_shock * widening,
        exit_shock=economy.exit_shock * widening,
        cost_shock=economy.cost_shock + 0.2 * (1 - realism),
        own_weight=economy.own_weight * realism,
    )
    life = expected_history(settings, economy, unknowns)
    clearing = jnp.log(jnp.sum(life.firms * life.production.share, axis=1))[None]
    if settings.production == "static":
        return clearing
    return jnp.concatenate([clearing, unknowns[1:] - realism * life.turnover.learning_value.T])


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
