"""The symmetric Markov perfect equilibrium of the smoothed game."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bayesmerge.games.ladder.bellman import Primitives, bellman, primitives_of, stage_jacobian
from bayesmerge.games.ladder.investment import choose, menu_of
from bayesmerge.games.ladder.policies import MergerPolicy
from bayesmerge.games.ladder.settings import LadderSettings
from bayesmerge.games.protocol import Parameters
from bayesmerge.numerics.homotopy import StageGames, traced_fixed_point
from bayesmerge.numerics.solution import Solution, verified

TOLERANCE = 1e-7
"""On action values, which reach about 150 at the paper's parameters."""
_NUDGE = 1e-4


class Anchor(NamedTuple):
    """An equilibrium's action values, the parameters there, and the values' slope in each parameter.

    A change of 2% in a cost upsets the contests near the frontier, so a solve that starts from the values alone takes
    two or three times as many steps as one that follows their slopes.
    """

    action_value: Array
    parameters: Parameters
    slopes: dict[str, Array]


Start = Anchor | ArrayLike | None


def zero_values(settings: LadderSettings) -> np.ndarray:
    """The action values of firms that expect nothing."""
    return np.zeros((len(settings.ladder.view_state), settings.levels + 2))


def anchor_at(settings: LadderSettings, parameters: Parameters, policy: MergerPolicy) -> Anchor:
    """Solve from nothing. The slopes are difference quotients, which need no further compilation."""
    found = compiled_equilibrium(settings, parameters, policy)

    def slope(name: str) -> Array:
        if found.converged:
            nearby = compiled_equilibrium(
                settings, {**parameters, name: parameters[name] + _NUDGE}, policy, found.value
            )
            if nearby.converged:
                return (nearby.value - found.value) / _NUDGE
        return jnp.zeros_like(found.value)

    return Anchor(found.value, as_arrays(parameters, policy)[0], {name: slope(name) for name in parameters})


def solve_ladder(
    settings: LadderSettings, parameters: Parameters, policy: MergerPolicy, start: Start = None
) -> Solution:
    """The equilibrium action values (views, actions), traced from `start`.

    With no start, or one of zeros, the equilibrium is the one reached by lowering the logit scale from eight times
    its value.
    """
    ladder = settings.ladder
    games = StageGames(
        partial(bellman, ladder), _respond, partial(stage_jacobian, ladder), _blur, ladder.view_state, ladder.view_slot
    )
    guess = jnp.asarray(_first_guess(settings, parameters, start))
    primitives = primitives_of(settings, parameters, policy)
    solution = traced_fixed_point(games, primitives, guess, is_near=guess.any(), tolerance=TOLERANCE)
    return verified(solution.value, solution.residual, TOLERANCE, primitives.valid)


def compiled_equilibrium(
    settings: LadderSettings, parameters: Parameters, policy: MergerPolicy, start: Start = None
) -> Solution:
    """`solve_ladder` outside any trace. The solver is slow to compile, so all such callers share one signature."""
    guess = np.asarray(_first_guess(settings, parameters, start))
    return _compiled(settings, *as_arrays(parameters, policy), guess)


def as_arrays(parameters: Parameters, policy: MergerPolicy) -> tuple[Parameters, MergerPolicy]:
    """The same values with fixed types, so that compiled code is reused."""
    return {name: np.asarray(value, float) for name, value in parameters.items()}, jax.tree.map(np.asarray, policy)


_compiled = jax.jit(solve_ladder, static_argnums=0)


def _first_guess(settings: LadderSettings, parameters: Parameters, start: Start) -> ArrayLike:
    if not isinstance(start, Anchor):
        return zero_values(settings) if start is None else start
    moves = [(parameters[name] - start.parameters[name]) * start.slopes[name] for name in sorted(start.slopes)]
    return sum(moves, start.action_value)


def _respond(primitives: Primitives, action_value: Array) -> Array:
    return choose(primitives.menu, action_value).probability


def _blur(primitives: Primitives, factor: Array) -> Primitives:
    menu = menu_of(primitives.menu.cost, primitives.menu.feasible, factor * primitives.menu.scale)
    return primitives._replace(menu=menu, rules=primitives.rules._replace(scale=menu.scale))
