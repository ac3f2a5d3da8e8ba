"""The closed-form investment step, against draw-by-draw maximisation and textbook formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy.stats import binom

from bayesmerge.markets.unit_investment import (
    CostRanges,
    invest,
    invest_by_simulation,
    simulate_cost_schedules,
)

COSTS = CostRanges(3.0, 6.0, 7.0)
UNITS, MAX_DRAWS, STATES = 6, 8, 60
RNG = np.random.default_rng(0)
DRAWS = RNG.integers(0, MAX_DRAWS + 1, STATES)
ROOM = RNG.integers(0, UNITS + 1, STATES)
INCREMENTS = RNG.uniform(2.0, 8.0, (STATES, UNITS))


def gross(increments):
    return jnp.asarray(np.pad(np.cumsum(increments, axis=-1), ((0, 0), (1, 0))))


BUMPY, CONCAVE = gross(INCREMENTS), gross(-np.sort(-INCREMENTS))


@jax.jit
def exact(value, costs=COSTS, draws=DRAWS, room=ROOM):
    return invest(value, draws, room, costs, max_draws=MAX_DRAWS)


@pytest.fixture(scope="module")
def simulated():
    schedules = simulate_cost_schedules(jax.random.key(0), COSTS, samples=40_000, max_draws=MAX_DRAWS, max_units=UNITS)
    return jax.jit(lambda value: invest_by_simulation(value, DRAWS, ROOM, schedules))


def payoff(choice, value):
    return (choice.probability * value).sum(-1) - choice.outlay


def test_a_concave_value_gives_the_simulated_choices(simulated):
    ours, theirs = exact(CONCAVE), simulated(CONCAVE)
    np.testing.assert_allclose(ours.probability, theirs.probability, atol=0.012)
    np.testing.assert_allclose(payoff(ours, CONCAVE), payoff(theirs, CONCAVE), atol=0.03)


def test_a_constant_marginal_value_buys_a_binomial_number_of_units():
    choice = exact(gross(np.full((STATES, UNITS), 4.0)), draws=np.full(STATES, 5), room=UNITS)
    np.testing.assert_allclose(choice.probability[0], binom.pmf(range(7), 5, 1 / 3), atol=1e-13)
    np.testing.assert_allclose(choice.outlay, 5 / 3 * 3.5)


def test_an_entrant_jumps_over_increasing_returns():
    choice = exact(gross([[5.0, 8.0, 1.0, 1.0, 1.0, 1.0]]), draws=0, room=UNITS)
    np.testing.assert_allclose(choice.probability[0], [0.5, 0, 0.5, 0, 0, 0, 0], atol=1e-14)
    np.testing.assert_allclose(choice.outlay, 0.5 * 2 * 6.25)


def test_probabilities_are_a_distribution_within_the_room_left():
    probability = np.asarray(exact(BUMPY).probability)
    assert probability.min() > -1e-13
    np.testing.assert_allclose(probability.sum(-1), 1, atol=1e-13)
    assert not probability[np.arange(UNITS + 1) > ROOM[:, None]].any()


def test_ironing_is_the_min_max_of_chords():
    slopes = np.zeros_like(INCREMENTS)
    for state, (value, room) in enumerate(zip(np.asarray(BUMPY), ROOM, strict=True)):
        for j in range(1, room + 1):
            slopes[state, j - 1] = min(
                max((value[end] - value[i]) / (end - i) for end in range(j, room + 1)) for i in range(j)
            )
    np.testing.assert_allclose(exact(BUMPY).probability, exact(gross(slopes)).probability, atol=1e-12)


def test_the_ironed_strategy_is_feasible_but_can_fall_short(simulated):
    ours, best = payoff(exact(BUMPY), BUMPY), payoff(simulated(BUMPY), BUMPY)
    assert np.all(ours <= best + 0.03)
    assert np.any(ours < best - 0.03)


def test_gradients_match_finite_differences():
    check_grads(exact, (BUMPY, COSTS), order=1, eps=1e-6, atol=1e-5, rtol=1e-5)
