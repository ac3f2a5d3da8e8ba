import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bayesmerge.numerics.smolyak import smolyak, smolyak_size


@pytest.mark.parametrize(("dimension", "level", "size"), [(2, 1, 5), (2, 2, 13), (1, 3, 9), (5, 3, 241), (6, 3, 389)])
def test_the_grids_have_their_published_sizes(dimension, level, size):
    nodes = smolyak(dimension, level).nodes
    assert np.unique(nodes.round(12), axis=1).shape == nodes.shape == (dimension, size)
    assert smolyak_size(dimension, level) == size


def test_a_polynomial_in_the_basis_and_its_derivatives_are_exact():
    def polynomial(x):
        return 2 + x[0] ** 8 - x[0] * x[1] * x[2] + 3 * x[1] ** 4 * x[2] ** 2

    grid, points = smolyak(3, 3), np.random.default_rng(0).uniform(-1, 1, (3, 20))

    @jax.jit
    def interpolated(points):
        coefficients = grid.fit(polynomial(grid.nodes))
        slopes = grid.gradient(coefficients)
        automatic = jax.grad(lambda x: grid.evaluate(coefficients, x).sum())(points)
        return [grid.evaluate(each, points) for each in (coefficients, slopes, grid.gradient(slopes))], automatic

    (values, slopes, curvature), automatic = interpolated(points)
    np.testing.assert_allclose(values, polynomial(points), atol=1e-12)
    np.testing.assert_allclose(slopes, jax.jit(jax.vmap(jax.grad(polynomial), 1, 1))(points), atol=1e-11)
    np.testing.assert_allclose(automatic, slopes, atol=1e-12)
    np.testing.assert_allclose(curvature, jax.jit(jax.vmap(jax.hessian(polynomial), 1, 2))(points), atol=1e-10)


def test_the_error_on_a_smooth_function_falls_with_the_level():
    def error(level):
        grid, points = smolyak(2, level), np.random.default_rng(1).uniform(-1, 1, (2, 200))
        fitted = jax.jit(grid.evaluate)(grid.fit(np.exp(grid.nodes.sum(axis=0) / 2)), points)
        return jnp.abs(fitted - np.exp(points.sum(axis=0) / 2)).max()

    errors = np.array([error(level) for level in (1, 2, 3, 4)])
    assert np.all(errors[1:] < errors[:-1] / 10)
