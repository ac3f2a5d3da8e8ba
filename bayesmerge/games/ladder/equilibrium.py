"""The symmetric Markov perfect equilibrium of the smoothed game.

The search runs in NumPy (`search.py`), called from JAX where a derivative is wanted. JAX then only checks the root
against `bellman.py` and differentiates that.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bayesmerge.games.ladder.bellman import Primitives, bellman, primitives_of
from bayesmerge.games.ladder.policies import MergerPolicy
from bayesmerge.games.ladder.search import Reached, search
from bayesmerge.games.ladder.settings import LadderSettings
from bayesmerge.games.ladder.states import Ladder
from bayesmerge.games.ladder.system import Factors, System
from bayesmerge.games.protocol import Parameters
from bayesmerge.numerics.kernels import doubles, in_numpy
from bayesmerge.numerics.solution import Solution, verified

TOLERANCE = 1e-7
"""On action values, which reach about 150 at the paper's parameters."""
_NUDGE = 1e-6


class Anchor(NamedTuple):
    """An equilibrium's action values, the parameters there, and the values' slope in each parameter.

    A change of 2% in a cost upsets the contests near the frontier, so a solve that starts from the values alone takes
    more steps than one that follows their slopes.
    """

    action_value: np.ndarray
    parameters: Parameters
    slopes: dict[str, np.ndarray]


Start = Anchor | ArrayLike | None


def zero_values(settings: LadderSettings) -> np.ndarray:
    """The action values of firms that expect nothing."""
    return np.zeros((len(settings.ladder.view_state), settings.levels + 2))


def anchor_at(settings: LadderSettings, parameters: Parameters, policy: MergerPolicy) -> Anchor:
    """Solve from nothing. The slopes come from the implicit function theorem, with no further solve."""
    found, parameters = find_equilibrium(settings, parameters, policy), as_arrays(parameters, policy)[0]
    if not found.converged:
        return Anchor(zero_values(settings), parameters, dict.fromkeys(parameters, zero_values(settings)))
    play = System(settings.ladder, priced(settings, parameters, policy)).at(found.value)
    factors = Factors(play)

    def slope(name: str) -> np.ndarray:
        nearby = System(settings.ladder, priced(settings, {**parameters, name: parameters[name] + _NUDGE}, policy))
        return factors.solve(nearby.at(found.value).error - play.error) / _NUDGE

    return Anchor(found.value, parameters, {name: slope(name) for name in parameters})


def find_equilibrium(
    settings: LadderSettings, parameters: Parameters, policy: MergerPolicy, start: Start = None
) -> Solution:
    """The equilibrium action values (views, actions), searched for from `start`, outside any trace.

    With no start, the equilibrium is the one reached by damped backward induction from values of zero.
    """
    guess = np.asarray(_first_guess(settings, parameters, start), float)
    found = _search(settings.ladder, priced(settings, parameters, policy), guess)
    residual: Any = np.float64(found.residual)
    return Solution(found.point, residual, residual <= TOLERANCE)


def solve_ladder(
    settings: LadderSettings, parameters: Parameters, primitives: Primitives, start: Start = None
) -> Solution:
    """`find_equilibrium` under a trace, with its implicit derivative."""
    ladder, fixed = settings.ladder, jax.lax.stop_gradient(primitives)
    guess = jax.lax.stop_gradient(jnp.asarray(_first_guess(settings, parameters, start), float))
    root = _in_numpy(lambda *arguments: _search(ladder, *arguments).point, fixed, guess)

    def inverse(method: Callable[[Factors, np.ndarray], np.ndarray]) -> Callable[[Any, Array], Array]:
        def solve(primitives: Primitives, point: np.ndarray, target: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                return method(Factors(System(ladder, primitives).at(point)), target)

        return lambda _, target: _in_numpy(solve, fixed, root, target)

    value, error = jax.lax.custom_root(
        lambda point: point - bellman(ladder, primitives, point),
        root,
        lambda equations, found: (found, equations(found)),
        partial(
            jax.lax.custom_linear_solve, solve=inverse(Factors.solve), transpose_solve=inverse(Factors.solve_transposed)
        ),
        has_aux=True,
    )
    # The search stops within the tolerance by its own arithmetic, which rounds differently.
    return verified(value, error, 1.01 * TOLERANCE, primitives.valid)


def priced(settings: LadderSettings, parameters: Parameters, policy: MergerPolicy) -> Primitives:
    """`primitives_of` as NumPy arrays."""
    return jax.tree.map(np.asarray, _primitives(settings, *as_arrays(parameters, policy)))


def as_arrays(parameters: Parameters, policy: MergerPolicy) -> tuple[Parameters, MergerPolicy]:
    """The same values with fixed types, so that compiled code is reused."""
    return {name: np.asarray(value, float) for name, value in parameters.items()}, jax.tree.map(np.asarray, policy)


_primitives = jax.jit(primitives_of, static_argnums=0)


def _search(ladder: Ladder, primitives: Primitives, guess: np.ndarray) -> Reached:
    if not primitives.valid:
        return Reached(guess, np.nan)
    return search(System(ladder, primitives), guess, TOLERANCE)


def _in_numpy(function: Callable[..., np.ndarray], *arguments: Any) -> Array:
    """Call a function whose result has the shape of its last argument."""
    return in_numpy(function, doubles(arguments[-1].shape), *arguments)


def _first_guess(settings: LadderSettings, parameters: Parameters, start: Start) -> ArrayLike:
    if not isinstance(start, Anchor):
        return zero_values(settings) if start is None else start
    moves = [(parameters[name] - start.parameters[name]) * start.slopes[name] for name in sorted(start.slopes)]
    return sum(moves, start.action_value)
