"""The search for equilibria, on a coordination game whose equilibria are known: x = tanh(strength x + bias)."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

from bayesmerge.errors import InputError
from bayesmerge.games.protocol import Game
from bayesmerge.inference.multiplicity import find_equilibria, trace_both_ways
from bayesmerge.numerics.solution import verified


class Coordination(Game):
    measures: ClassVar = {"action": "Mean action"}
    parameters = prepare = observe = simulate = deviation_gain = None

    def solve(self, parameters, data, policy, anchor=None):
        def reply(action):
            return jnp.tanh(parameters["strength"] * action + parameters["bias"])

        action = jax.lax.fori_loop(0, 2000, lambda _, x: reply(x), jnp.asarray(0.9 if anchor is None else anchor))
        return verified(action, reply(action) - action, 1e-10)

    def starts(self, parameters, data, policy, rng, count):
        return list(rng.uniform(-1, 1, count))

    def outcomes(self, parameters, data, policy, solution):
        return {"action": solution.value}


GAME = Coordination()
ROOT = brentq(lambda x: np.tanh(2 * x) - x, 0.1, 1)


@pytest.mark.parametrize("routes", [{"starts": 8}, {"starts": 0, "ranges": {"bias": (-2, 2)}}])
def test_starts_and_continuation_each_find_both_stable_equilibria_and_put_the_anchors_first(routes):
    found = find_equilibria(GAME, {"strength": 2, "bias": 0}, None, None, **routes)
    np.testing.assert_allclose(found.summary()["action"], [ROOT, -ROOT])
    assert found[0].found_by[0] == "anchor"


def test_a_contraction_has_one_equilibrium_by_every_route():
    found = find_equilibria(GAME, {"strength": 0.5, "bias": 0.1}, None, None, ranges={"bias": (-2, 2)})
    assert (len(found), len(found[0].found_by), found.attempts, found.failures) == (1, 11, 11, 0)


def test_routes_that_cycle_are_counted_and_never_reported_as_equilibria():
    found = find_equilibria(GAME, {"strength": -3, "bias": 0}, None, None, starts=3)
    assert (list(found), found.failures) == ([], 4)


def test_the_two_directions_part_exactly_between_the_folds():
    table = trace_both_ways(GAME, {"strength": 2, "bias": 0}, None, None, "bias", np.linspace(-1, 1, 21))
    fold = np.sqrt(2) - np.arctanh(np.sqrt(0.5))
    assert list(table["multiple"]) == list(table["bias"].abs() < fold)


def test_an_unknown_parameter_is_named():
    with pytest.raises(InputError, match="Did you mean 'bias'"):
        find_equilibria(GAME, {"strength": 2, "bias": 0}, None, None, ranges={"bais": (0, 1)})
