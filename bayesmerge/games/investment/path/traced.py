"""The search inside JAX programs. It runs on the host, and so does its derivative, so nothing here is slow to compile.

The derivative is that of the equilibrium which was found, with its stayers: the root is followed a short way to each
side along every input that varies, and both ends are verified like the root itself.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from bayesmerge.games.investment.industry import Industry
from bayesmerge.games.investment.path.local import TOLERANCE, corner_widths, settle
from bayesmerge.games.investment.path.primitives import Primitives, primitives
from bayesmerge.games.investment.path.search import box_centres, search
from bayesmerge.games.investment.path.sweeps import sweep
from bayesmerge.numerics.solution import Solution, verified

_MOVE = 1e-4  # Of the path, in log capital.
_PROBE = 1e-8


def capital(build: Callable[[Any], Industry], inputs: Any, may_quit: bool) -> Solution:
    """The path (firms, years) of the industry `build(inputs)`, differentiable in the scalars of `inputs`."""
    return _differentiable(build, inputs, may_quit, None)


def next_capital(build: Callable[[Any], Industry], inputs: Any, may_quit: bool, states: Any) -> Solution:
    """The capital (firms, count) that is chosen at `states` (firms, count), one for each of the first years."""
    return _differentiable(build, inputs, may_quit, states)


@jax.jit
def held_path(industry: Industry, start: Array | None) -> Solution:
    """The `box_centres` (years - 1, firms) of the years after the first. Not differentiable."""

    def on_host(industry: Industry, start: Any) -> tuple[Any, ...]:
        game = primitives(industry)
        found = box_centres(game) if start is None else search(game, False, np.vstack([game.start, start]))
        return found.path[1:], np.float64(found.residual), np.bool_(not found.cause)

    shapes = _shapes((industry.years - 1, len(industry.capital)))
    arguments = jax.lax.stop_gradient((industry, start))
    return Solution(*jax.pure_callback(on_host, shapes, *arguments, vmap_method="sequential"))


def _shapes(value: tuple[int, ...]) -> tuple[Any, ...]:
    return jax.ShapeDtypeStruct(value, float), jax.ShapeDtypeStruct((), float), jax.ShapeDtypeStruct((), bool)


def _differentiable(build: Callable[[Any], Industry], inputs: Any, may_quit: bool, states: Any) -> Solution:
    scalars, structure = jax.tree.flatten(inputs)
    scalars = [jnp.asarray(scalar, float) for scalar in scalars]

    def built(point: Array) -> Industry:
        return build(jax.tree.unflatten(structure, list(point)))

    point = jax.lax.stop_gradient(jnp.array(scalars))
    logs, residual = _solved(may_quit, scalars, built(point), jax.jacfwd(built)(point), states)
    return verified(jnp.exp(logs).T, residual, TOLERANCE)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solved(may_quit: bool, scalars: list[Array], industry: Industry, slopes: Industry, states: Any) -> Any:
    """Log capital and the residual. `slopes` is the derivative of `industry` in the `scalars`, along its last axes."""
    return _call(may_quit, (), industry, slopes, states)[:2]


@partial(_solved.defjvp, symbolic_zeros=True)
def _solved_jvp(may_quit: bool, primals: Any, tangents: Any) -> Any:
    varying = tuple(index for index, tangent in enumerate(tangents[0]) if not isinstance(tangent, SymbolicZero))
    logs, residual, jacobian = _call(may_quit, varying, *primals[1:])
    return (logs, residual), (jacobian @ jnp.array([tangents[0][index] for index in varying]), jnp.zeros(()))


def _call(may_quit: bool, varying: tuple[int, ...], industry: Industry, slopes: Industry, states: Any) -> Any:
    shape = (industry.years if states is None else states.shape[1], len(industry.capital))
    shapes = [jax.ShapeDtypeStruct(each, float) for each in (shape, (), (*shape, len(varying)))]
    on_host = partial(_on_host, may_quit, varying)
    return tuple(jax.pure_callback(on_host, shapes, industry, slopes, states, vmap_method="sequential"))


@np.errstate(all="ignore")
def _on_host(may_quit: bool, varying: tuple[int, ...], *arrays: Any) -> list[Any]:
    industry, slopes, states = jax.tree.map(np.asarray, arrays)

    def games(index: int, distance: float) -> list[Primitives]:
        game = primitives(jax.tree.map(lambda at, slope: at + distance * slope[..., index], industry, slopes))
        return [game] if states is None else [game.from_year(*each) for each in enumerate(np.log(states).T)]

    def wanted(paths: list[np.ndarray]) -> np.ndarray:
        return paths[0] if states is None else np.reshape([path[1] for path in paths], states.T.shape)

    found = [search(game, may_quit) for game in games(0, 0.0)]
    paths = [outcome.path for outcome in found]
    residual = max((np.inf if outcome.cause else outcome.residual for outcome in found), default=0.0)
    jacobian = np.zeros((*wanted(paths).shape, len(varying)))
    for column, index in enumerate(varying if found and np.isfinite(residual) else ()):
        probe = games(index, _PROBE)[0]
        guess = np.vstack([probe.start, paths[0][1:]])
        step = sweep(probe, guess, corner_widths(probe), 0.0, 0.0)[0]
        distance = _PROBE * _MOVE / max(np.abs(guess + step - paths[0]).max(), _PROBE / 10)
        ahead = list(map(_follow, games(index, distance), paths))
        behind = list(map(_follow, games(index, -distance), [2 * a - b for a, b in zip(paths, ahead, strict=True)]))
        jacobian[..., column] = (wanted(ahead) - wanted(behind)) / (2 * distance)
    return [wanted(paths), np.float64(residual), jacobian]


def _follow(game: Primitives, guess: np.ndarray) -> np.ndarray:
    settled = settle(game, np.vstack([game.start, guess[1:]]))
    return settled.path if settled.found and np.abs(settled.path - guess).max() < 1000 * _MOVE else np.nan * guess
