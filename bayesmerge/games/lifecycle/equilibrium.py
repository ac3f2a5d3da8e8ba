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
from bayesmerge.numerics.solution import Solution

TOLERANCE = 1e-9
_NEWTON_STEPS = 25
_STEP_CAP = 0.3
_STAGES = 60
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
            return _from_afar(settings, constants, guess)

        def correction(unknowns: Array) -> Array:
            error = equations(unknowns)
            return -error.at[0].set(anchor.inverse @ error[0])

        # Three evaluations cost as much as a Jacobian, so the anchor's own serves for as long as it can.
        quick = anderson_search(correction, guess, tolerance=TOLERANCE / 100, max_steps=_QUICK_STEPS, mixing=1.0)
        solved = jnp.max(jnp.abs(equations(quick))) <= TOLERANCE
        return jax.lax.cond(solved, lambda: quick, lambda: _from_afar(settings, constants, guess))

    guess = anchor.unknowns if isinstance(anchor, Anchor) else cold_start(settings) if anchor is None else anchor
    equations = partial(_equations, settings, economy)
    linear_solver = _bordered_solve if settings.production == "dynamic" else dense_solve
    return implicit_root(equations, guess, search, tolerance=TOLERANCE, linear_solver=linear_solver)


def anchor_at(settings: LifecycleSettings, economy: Economy, unknowns: Array) -> Anchor:
    """An anchor at `unknowns`, which are usually this economy's equilibrium."""
    jacobian = jax.jacfwd(lambda markup: _equations(settings, economy, unknowns.at[0].set(markup))[0])(unknowns[0])
    return Anchor(unknowns, jnp.linalg.inv(jacobian))


def _equations(settings: LifecycleSettings, economy: Economy, unknowns: Array) -> Array:
    """The log of the sum of shares, then each cohort's error in its value of learning."""
    life = expected_history(settings, economy, unknowns)
    clearing = jnp.log(jnp.sum(life.firms * life.production.share, axis=1))[None]
    if settings.production == "static":
        return clearing
    return jnp.concatenate([clearing, unknowns[1:] - life.turnover.learning_value.T])


def _from_afar(settings: LifecycleSettings, economy: Economy, guess: Array) -> Array:
    """Clear the market at the guessed value of learning, and then let that value adjust."""
    cleared = guess.at[0].set(_continuation(settings, economy, guess))
    return _relaxation(settings, economy, cleared) if settings.production == "dynamic" else cleared


def _continuation(settings: LifecycleSettings, economy: Economy, guess: Array) -> Array:
    """The markup by Newton's method; failing that, by raising the game's realism from zero in steps that adapt.

    At zero, entry and exit hardly respond to profit and all firms have one cost, so that each year's price nearly
    solves an equation of its own.
    """

    def clearing(realism: Array, markup: Array) -> Array:
        widening = 1000.0 ** (1 - realism)
        easier = economy._replace(
            entry_shock=economy.entry_shock * widening,
            exit_shock=economy.exit_shock * widening,
            cost_shock=economy.cost_shock + 0.2 * (1 - realism),
            own_weight=economy.own_weight * realism,
        )
        return _equations(settings, easier, guess.at[0].set(markup))[0]

    def stage(state: tuple) -> tuple:
        markup, reached, goal, stages = state  # `reached` is the realism last solved, negative until there is one
        trial, solved = _newton(partial(clearing, goal), markup, dense_solve)
        onwards = trial, goal, jnp.minimum(1.0, goal + jnp.where(reached < 0, 0.5, 1.5 * (goal - reached)))
        shorter = markup, reached, (reached + goal) / 2
        afresh = jnp.zeros_like(markup), reached, 0.0
        retry = jax.tree.map(partial(jnp.where, reached < 0), afresh, shorter)
        hopeless = ~solved & (goal == 0)
        return *jax.tree.map(partial(jnp.where, solved), onwards, retry), jnp.where(hopeless, _STAGES, stages + 1)

    start = guess[0], jnp.array(-1.0), jnp.array(1.0), jnp.array(0)
    return jax.lax.while_loop(lambda state: (state[1] < 1) & (state[3] < _STAGES), stage, start)[0]


def _relaxation(settings: LifecycleSettings, economy: Economy, cleared: Array) -> Array:
    """Let firms revise the value of learning with an inertia that fades, clearing the market at every revision.

    Strong own learning can tip the industry towards one cohort. Continuation then meets a fold and stops, whereas
    these revisions pass it as firms would (pseudo-transient continuation).
    """

    def stage(state: tuple) -> tuple:
        point, inertia, _, stages = state

        def revision(unknowns: Array) -> Array:
            return _equations(settings, economy, unknowns) + inertia * (unknowns - point).at[0].set(0.0)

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
