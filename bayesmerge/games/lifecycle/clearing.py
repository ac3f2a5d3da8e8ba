"""The search for the prices that clear the market every year, when the value of learning is given.

Compilation is much of a run, and each place that evaluates the equations compiles a copy of the game. So the quick
steps, the Jacobian and the rescue by continuation are nested loops around a single evaluation.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmerge.games.lifecycle.economy import Economy

TOLERANCE = 1e-9
_AIM = TOLERANCE / 100
_STAGE_AIM = 1e-4
_STEP_CAP = 0.3
_PROBE = 1e-7
_STAGE_EVALUATIONS = 12  # In Jacobians.
PATIENT, HASTY = 400, 6
"""The most work that a search may take, in Jacobians."""


class Cleared(NamedTuple):
    """The last `markup` (years,), an estimate of the inverse Jacobian there, and the evaluations that it took."""

    markup: Array
    inverse: Array
    solved: Array
    evaluations: Array


class _Broyden(NamedTuple):
    markup: Array
    error: Array
    inverse: Array
    move: Array
    age: Array  # Steps taken since the Jacobian was measured; negative when it is to be measured next.
    misses: Array
    evaluations: Array


def choose(condition: Array, chosen: Any, other: Any) -> Any:
    """`jnp.where` on pytrees."""
    return jax.tree.map(partial(jnp.where, condition), chosen, other)


def clear_market(
    excess: Callable[[Economy, Array], Array], economy: Economy, markup: Array, inverse: Array, patience: Any
) -> Cleared:
    """Solve `excess(economy, markup) = 0`; failing that, raise the game's realism from zero in steps that adapt.

    At zero, entry and exit hardly respond to profit and all firms have one cost, so that each year's price nearly
    solves an equation of its own. An `inverse` of NaN is measured.
    """
    budget = patience * len(markup)

    def stage(state: tuple[Cleared, Array, Array]) -> tuple[Cleared, Array, Array]:
        last, reached, goal = state  # `reached` is the realism last solved, negative until there is one
        widening = 1000.0 ** (1 - goal)
        easier = economy._replace(
            entry_shock=economy.entry_shock * widening,
            exit_shock=economy.exit_shock * widening,
            cost_shock=economy.cost_shock + 0.2 * (1 - goal),
            own_weight=economy.own_weight * goal,
        )
        aim = jnp.where(goal < 1, _STAGE_AIM, _AIM)
        trial = _broyden(partial(excess, easier), last.markup, last.inverse, aim)
        onwards = trial.markup, goal, jnp.minimum(1.0, goal + jnp.where(reached < 0, 0.5, 1.5 * (goal - reached)))
        retry = choose(
            reached < 0, (jnp.zeros_like(markup), reached, 0.0), (last.markup, reached, (reached + goal) / 2)
        )
        point, reached, following = choose(trial.solved, onwards, retry)
        hopeless = ~trial.solved & ((goal == 0) | (goal - reached < 1e-4))
        spent = jnp.where(hopeless, budget, last.evaluations + trial.evaluations)
        return Cleared(point, jnp.where(reached == 1, trial.inverse, jnp.nan), reached == 1, spent), reached, following

    start = Cleared(markup, inverse, jnp.array(False), jnp.array(0)), jnp.array(-1.0), jnp.array(1.0)
    return jax.lax.while_loop(lambda state: ~state[0].solved & (state[0].evaluations < budget), stage, start)[0]


def _broyden(excess: Callable[[Array], Array], markup: Array, inverse: Array, aim: Array) -> Cleared:
    """Broyden's method with a step cap. Where it stalls, the Jacobian is measured again by finite differences."""
    years = len(markup)
    probes = _PROBE * np.eye(years + 1, years, -1)
    accepted = jnp.maximum(aim, TOLERANCE / 2)

    def step(state: _Broyden) -> _Broyden:
        measuring, trial = state.age < 0, state.markup + state.move
        count = jnp.where(measuring, years + 1, 1)

        def probe(index: Array, errors: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(errors, excess(trial + jnp.asarray(probes)[index]), index, 0)

        errors = jax.lax.fori_loop(0, count, probe, jnp.zeros_like(probes))
        better = measuring | (jnp.sum(errors[0] ** 2) < jnp.sum(state.error**2))
        # A step along a measured Jacobian is only too long, never misdirected, so its failure teaches nothing.
        backtracking = ~better & (state.age == 0)

        def updated() -> Array:
            predicted, weights = state.inverse @ (errors[0] - state.error), state.move @ state.inverse
            scale = state.move @ predicted
            change = jnp.outer((state.move - predicted) / scale, weights)
            return jnp.where(backtracking | ~jnp.isfinite(scale) | (scale == 0), state.inverse, state.inverse + change)

        inverse = jax.lax.cond(measuring, lambda: jnp.linalg.inv((errors[1:] - errors[0]).T / _PROBE), updated)
        markup, error = choose(better, (trial, errors[0]), (state.markup, state.error))
        misses = jnp.where(better, 0, state.misses + 1)
        stalled = ~backtracking & ((misses >= 4) | (state.age >= years))
        direction = -inverse @ error
        cap = jnp.where(better, _STEP_CAP, jnp.max(jnp.abs(state.move)) / jnp.where(backtracking, 3, 1.5))
        move = jnp.where(stalled, 0.0, direction * jnp.minimum(1.0, cap / jnp.max(jnp.abs(direction))))
        age = jnp.where(stalled, -1, state.age + ~backtracking)
        return _Broyden(markup, error, inverse, move, age, misses, state.evaluations + count)

    def unfinished(state: _Broyden) -> Array:
        # Rounding can keep the aim out of reach.
        unsolved = jnp.max(jnp.abs(state.error)) > jnp.where(state.misses > 1, accepted, aim)
        return unsolved & (state.misses < 8) & (state.evaluations < _STAGE_EVALUATIONS * max(years, 30))

    age = jnp.where(jnp.isnan(inverse[0, 0]), -1, 1)
    start = _Broyden(markup, jnp.full(years, jnp.inf), inverse, jnp.zeros(years), age, jnp.array(0), jnp.array(0))
    end = jax.lax.while_loop(unfinished, step, start)
    return Cleared(end.markup, end.inverse, jnp.max(jnp.abs(end.error)) <= accepted, end.evaluations)
