"""One transition of NumPyro's NUTS, with the game's solver kept out of its compiled program.

NumPyro's tree builder makes every decision: which way to go, when to stop, which point to draw. But its integrator
only looks steps up in a table. When it reaches one that is not there yet, that step is computed here and the tree is
built again from the same random key. A build takes a tenth of a millisecond, and no solver is compiled twice.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.hmc_util import IntegratorState, build_tree, euclidean_kinetic_energy, velocity_verlet

from bayesmerge.inference.posterior import Evaluated
from bayesmerge.inference.sampling.gaussian_process import Surrogate

_SUMMARY = 5  # A built tree is one vector, which starts with this many figures about it.


class Density(Protocol):
    """What NUTS samples: a `Posterior`, or its surrogate."""

    def potential(self, point: np.ndarray, outside: Any = ()) -> Evaluated: ...


class Position(NamedTuple):
    """An unbounded point and the potential there."""

    point: np.ndarray
    potential: Evaluated


def transition(
    density: Density,
    outside: Any,
    start: Position,
    scale: np.ndarray,
    step: float,
    depth: int,
    rng: np.random.Generator,
) -> tuple[Position, dict[str, Any]]:
    """The next draw and ArviZ's statistics of it. `scale @ scale.T` is the inverse mass matrix."""
    key, momentum = rng.integers(2**32, size=2, dtype=np.uint32), rng.standard_normal(len(scale))
    if isinstance(density, Surrogate):  # It has no solver, and is cheaper than a look-up.
        state = np.array([start.point, start.potential.gradient, momentum])
        found = np.asarray(_build_directly(density, state, start.potential.value, scale, step, key, depth))
        point, gradient = found[_SUMMARY + 1 :].reshape(2, -1)
        return Position(point, Evaluated(found[_SUMMARY], gradient, {})), _statistics(found, failed_solve=False)

    potential = partial(density.potential, outside=outside)
    # Row k has the potential and the whitened momentum after k steps. Steps backwards count from the end.
    table = np.full((2**depth, 1 + len(scale)), np.nan)
    table[0], path = [start.potential.value, *momentum], {0: start}
    while True:
        found = np.asarray(_build(table, key))
        left, right, drawn = found[_SUMMARY:].tolist()
        if left in path and right in path:
            break
        index, side = (int(right), 1) if left in path else (int(left), -1)
        # After the first step a tree can only turn at every second one.
        for wanted in range(index, index + side * min(len(path), 2), side):
            last = wanted - side
            path[wanted], table[wanted] = _leapfrog(potential, path[last], table[last, 1:], scale, side * step)
            if np.isnan(table[wanted, 0]):
                break
    # A failed solve or adjoint ends its trajectory, so it is found at one of the ends.
    return path[int(drawn)], _statistics(found, bool(np.isnan(table[[int(left), int(right)], 0]).any()))


def compile_for(parameters: int, depth: int) -> None:
    """Compile the tree builder ahead of its first use."""
    _build(np.full((2**depth, 1 + parameters), np.nan), np.zeros(2, np.uint32))


def _leapfrog(
    potential: Callable[[np.ndarray], Evaluated], start: Position, momentum: np.ndarray, scale: np.ndarray, step: float
) -> tuple[Position, np.ndarray]:
    with np.errstate(all="ignore"):
        momentum = momentum - step / 2 * (start.potential.gradient @ scale)
        point = start.point + step * (scale @ momentum)
        there = potential(point)
        return Position(point, there), np.concatenate([[there.value], momentum - step / 2 * (there.gradient @ scale)])


@jax.jit
def _build(table: Array, key: Array) -> Array:
    """A missing step is NaN, which ends the tree there as a divergence does."""

    def look_up(side: Array, _: Array, state: tuple[Any, ...]) -> IntegratorState:
        index = state[0] + side.astype(int)
        return IntegratorState(index, table[index, 1:], table[index, 0], state[3])

    build = partial(build_tree, look_up, euclidean_kinetic_energy, max_tree_depth=len(table).bit_length() - 1)
    start = IntegratorState(jnp.array(0), table[0, 1:], table[0, 0], jnp.zeros(()))
    tree = build(start, jnp.ones(table.shape[1] - 1), 1.0, jax.random.wrap_key_data(key, impl="threefry2x32"))
    return jnp.array([*_summary(tree), tree.z_left, tree.z_right, tree.z_proposal], float)


@partial(jax.jit, static_argnames="depth")
def _build_directly(
    surrogate: Surrogate, state: Array, potential: Array, scale: Array, step: Array, key: Array, depth: int
) -> Array:
    _, leapfrog = velocity_verlet(surrogate, euclidean_kinetic_energy)
    start = IntegratorState(state[0], jnp.linalg.solve(scale.T, state[2]), potential, state[1])
    key = jax.random.wrap_key_data(key, impl="threefry2x32")
    tree = build_tree(leapfrog, euclidean_kinetic_energy, start, scale @ scale.T, step, key, max_tree_depth=depth)
    return jnp.concatenate([jnp.array([*_summary(tree), tree.z_proposal_pe]), tree.z_proposal, tree.z_proposal_grad])


def _summary(tree: Any) -> list[Array]:
    return [tree.diverging, tree.sum_accept_probs, tree.num_proposals, tree.z_proposal_energy, tree.depth]


def _statistics(found: np.ndarray, failed_solve: bool) -> dict[str, Any]:
    diverging, acceptance, steps, energy, depth = found[:_SUMMARY].tolist()
    return {
        "diverging": bool(diverging),
        "failed_solve": failed_solve,
        "acceptance_rate": acceptance / steps,
        "energy": energy,
        "n_steps": int(steps),
        "tree_depth": int(depth),
    }
