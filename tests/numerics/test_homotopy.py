import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bayesmerge.numerics.homotopy import StageGames, traced_fixed_point


def respond(operands, values):
    return jax.nn.softmax(values / operands["noise"], axis=1)


def update(operands, values):
    """Matching pennies, in which the first player wins `stake` when both show heads."""
    matcher, hider = respond(operands, values)
    return jnp.stack([jnp.array([operands["stake"], 1.0]) * hider, hider.sum() - matcher])


def jacobian(operands, values):
    return jax.jacfwd(update, argnums=1)(operands, values).reshape(1, 4, 4)


def blur(operands, factor):
    return operands | {"noise": factor * operands["noise"]}


PENNIES = StageGames(update, respond, jacobian, blur, np.array([0, 0]), np.array([0, 1]))


@jax.jit
def hider_shows_heads(stake):
    operands = {"stake": stake, "noise": 1e-3}
    solution = traced_fixed_point(PENNIES, operands, np.array([[3.0, 0.0], [0.0, 2.0]]))
    return respond(operands, solution.value)[1, 0], solution.converged


def test_finds_the_mixed_equilibrium_that_best_responses_circle():
    heads, converged = hider_shows_heads(4.0)
    assert converged
    assert heads == pytest.approx(1 / 5, abs=1e-3)


def test_the_derivative_is_that_of_the_mixed_equilibrium():
    slope, _ = jax.grad(hider_shows_heads, has_aux=True)(4.0)
    assert slope == pytest.approx(-1 / 25, abs=1e-4)


def test_a_failed_search_says_so():
    assert not hider_shows_heads(np.nan)[1]
