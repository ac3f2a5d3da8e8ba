"""Chebyshev interpolation on Smolyak sparse grids over [-1, 1]^d (Judd, Maliar, Maliar and Valero 2014).

Points and coefficients run along the last axis, so that every operation vectorises over them. The derivative of
an interpolant is a polynomial in the same basis: one evaluation of the basis serves values and all derivatives.
"""

from dataclasses import dataclass
from functools import cache, partial
from itertools import combinations_with_replacement, product
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

__all__ = ["Smolyak", "smolyak", "smolyak_size"]


@dataclass(frozen=True, eq=False)
class Smolyak:
    """A grid with as many nodes as polynomials. Build it with `smolyak`.

    Attributes:
        nodes: (dimension, size); the first is the centre.
        degrees: (dimension, size), each polynomial's degree in each variable.
    """

    nodes: np.ndarray
    degrees: np.ndarray
    _inverse: np.ndarray
    _factors: np.ndarray
    _sources: np.ndarray
    _weights: np.ndarray

    def fit(self, values: Array) -> Array:
        """The coefficients (..., size) that interpolate `values` (..., size) at the nodes."""
        return values @ self._inverse

    def gradient(self, coefficients: Array) -> Array:
        """The coefficients (..., dimension, size) of the partial derivatives."""
        terms = zip(self._sources, self._weights, strict=True)
        return jnp.asarray(sum(coefficients[..., sources] * weights for sources, weights in terms))

    def evaluate(self, coefficients: Array, points: Array) -> Array:
        """The polynomials (..., size) at `points` (dimension, count), as (..., count)."""
        return _evaluate(self, coefficients, points)

    def basis(self, points: Array) -> Array:
        """Every basis polynomial at `points` (dimension, count), as (size, count)."""
        chebyshev = [jnp.ones_like(points), points]
        while len(chebyshev) <= self.degrees.max():
            chebyshev.append(2 * points * chebyshev[-1] - chebyshev[-2])
        # Without the barrier the compiler repeats the recurrence for every polynomial.
        table = jax.lax.optimization_barrier(jnp.concatenate(chebyshev))
        return jnp.asarray(prod(table[rows] for rows in self._factors))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _evaluate(grid: Smolyak, coefficients: Array, points: Array) -> Array:
    return coefficients @ grid.basis(points)


@_evaluate.defjvp
def _evaluate_jvp(grid: Smolyak, primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # Differentiating the coefficients spares reverse mode a scatter through the whole basis matrix.
    (coefficients, points), (coefficients_dot, points_dot) = primals, tangents
    basis = grid.basis(points)
    slopes = grid.gradient(coefficients) @ basis
    return coefficients @ basis, coefficients_dot @ basis + jnp.sum(slopes * points_dot, axis=-2)


def _new_degrees(level: int) -> range:
    return range(2 ** (level - 1) + 1 if level > 1 else level, 2**level + 1 if level else 1)


def _levels(dimension: int, level: int) -> list[np.ndarray]:
    """Every way to spend at most `level` refinements on the variables, the unrefined one first."""
    spendings = combinations_with_replacement(range(dimension + 1), level)
    return [np.bincount(spending, minlength=dimension + 1)[1:] for spending in spendings]


def smolyak_size(dimension: int, level: int) -> int:
    """The number of nodes, without building the grid."""
    counts = np.array([1] + [0] * level, dtype=object)
    for _ in range(dimension):
        counts = np.convolve(counts, [len(_new_degrees(step)) for step in range(level + 1)])[: level + 1]
    return int(counts.sum())


@cache
def smolyak(dimension: int, level: int) -> Smolyak:
    """The grid of `level` >= 1, exact for polynomials of that total degree and of degree 2**level in one variable."""
    terms = [term for levels in _levels(dimension, level) for term in product(*map(_new_degrees, levels))]
    degrees = np.array(terms).T
    # Nested extrema, in the order in which the levels add them: the n-th point comes with degree n.
    finer = [np.cos(np.pi * np.arange(1, 2**step, 2) / 2**step) for step in range(2, level + 1)]
    nodes = np.concatenate([[0.0, -1.0, 1.0], *finer])[degrees]
    basis = prod(np.cos(np.outer(degree, np.arccos(node))) for degree, node in zip(degrees, nodes, strict=True))

    # A polynomial has at most `level` factors other than T_0 = 1; these are their rows in the table of `basis`.
    rows = degrees * dimension + np.arange(dimension)[:, None]
    factors = -np.sort(-rows, axis=0)[:level]

    # T_p' = 2p (T_{p-1} + T_{p-3} + ...), with T_0 halved.
    position = {term: index for index, term in enumerate(terms)}
    sources = np.zeros((2 ** (level - 1), dimension, len(terms)), np.int32)
    weights = np.zeros(sources.shape)
    for slot, variable, index in np.ndindex(sources.shape):
        term = terms[index]
        higher = term[variable] + 2 * slot + 1
        source = position.get((*term[:variable], higher, *term[variable + 1 :]))
        if source is not None:
            sources[slot, variable, index] = source
            weights[slot, variable, index] = higher * (2 if term[variable] else 1)
    return Smolyak(nodes, degrees, np.linalg.inv(basis), factors, sources, weights)
