"""The one program behind every solve outside the likelihood: anchors, welfare and simulation."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmerge.games.lifecycle import welfare
from bayesmerge.games.lifecycle.cohorts import History
from bayesmerge.games.lifecycle.economy import Economy, build_economy
from bayesmerge.games.lifecycle.equilibrium import Anchor, as_anchor, expected_history, solve_equilibrium
from bayesmerge.games.lifecycle.policies import EntryPolicy
from bayesmerge.games.lifecycle.settings import LifecycleSettings
from bayesmerge.games.protocol import Evaluation, Parameters

COMPILER_OPTIONS = {"xla_backend_optimization_level": 1}
"""The game is hundreds of loops over a few dozen numbers. Optimising them further takes time and gains none."""


class Measured(NamedTuple):
    """What a solve leads to, and where it ended."""

    evaluation: Evaluation
    anchor: Anchor


@jax.tree_util.register_static
class _Names(tuple[str, ...]):
    """The names of a vector's entries, which pass through a compiled program at no cost."""


def solve_and_measure(
    settings: LifecycleSettings, parameters: Parameters, policy: EntryPolicy, start: Any, priced: bool
) -> Measured:
    """Solve from `start`. Numbers go in and out as a few vectors: one by one, they would cost more than the solve."""
    arguments = *_packed(parameters, policy), as_anchor(settings, start)
    outcome_names, path_names, scalars, paths, reached = _solve_and_measure(settings, priced, *arguments)
    residual, converged, *outcomes = np.asarray(scalars)
    named = dict(zip(outcome_names, outcomes, strict=True)), dict(zip(path_names, np.asarray(paths), strict=True))
    return Measured(Evaluation(*named, residual, converged > 0), reached)


def life_at(
    settings: LifecycleSettings, parameters: Parameters, policy: EntryPolicy, unknowns: Any
) -> tuple[Economy, History]:
    """The primitives, and the life of the industry that `unknowns` imply, as NumPy arrays."""
    return jax.device_get(_life_at(settings, *_packed(parameters, policy), np.asarray(unknowns)))


def _packed(parameters: Parameters, policy: EntryPolicy) -> tuple[_Names, np.ndarray]:
    names = _Names(sorted(parameters))
    return names, np.array([*(parameters[name] for name in names), *vars(policy).values()], float)


def _unpacked(names: _Names, values: Array) -> tuple[Mapping[str, Array], EntryPolicy]:
    entries: list[Any] = list(values)
    return dict(zip(names, entries, strict=False)), EntryPolicy(*entries[len(names) :])


@partial(jax.jit, static_argnums=(0, 1), compiler_options=COMPILER_OPTIONS)
def _solve_and_measure(
    settings: LifecycleSettings, priced: bool, names: _Names, values: Array, anchor: Anchor
) -> tuple[Any, ...]:
    parameters, policy = _unpacked(names, values)
    economy, unit_cost = build_economy(settings, parameters, policy), parameters["unit_cost"] if priced else None
    solution, life, reached = solve_equilibrium(settings, economy, anchor)
    outcomes = welfare.outcomes(settings, economy, life, welfare.money_scale(settings, unit_cost))
    paths = welfare.paths(settings, economy, life, unit_cost)
    scalars = jnp.stack([solution.residual, solution.converged, *outcomes.values()])
    return _Names(outcomes), _Names(paths), scalars, jnp.stack(list(paths.values())), reached


@partial(jax.jit, static_argnums=0, compiler_options=COMPILER_OPTIONS)
def _life_at(settings: LifecycleSettings, names: _Names, values: Array, unknowns: Array) -> tuple[Economy, History]:
    economy = build_economy(settings, *_unpacked(names, values))
    return economy, expected_history(settings, economy, unknowns)
