"""The duopoly's compiled loops against the arrays that define the game, away from any equilibrium."""

import jax
import numpy as np
import pytest

import bayesmerge as bm
from bayesmerge.games.scale import MergerPolicy, ScaleSettings, compiled, kernel
from bayesmerge.games.scale.chain import unordered_states
from bayesmerge.games.scale.equilibrium import _as_point, _from_point, _packed, _unpacked, best_response, idle_start
from bayesmerge.games.scale.planner import SAMPLES, _cost_schedules, _invest
from bayesmerge.games.scale.policies import PhasedPolicy

SETTINGS = ScaleSettings(max_capital=8, max_investment=5)
CHANGES = {"entry_probability": 0.6, "seller_reenters": 0.3, "proposal_cost_high": 9.0, "blocking_cost_high": 7.0}
INDUSTRY = compiled.industry_at(SETTINGS, bm.load("duopoly").values | CHANGES)
RULE = PhasedPolicy(MergerPolicy(herfindahl_limit=0.3), MergerPolicy(), 0.4)


def rough_point(seed, policy):
    """Values that rise with capital by about its cost, and are far from concave."""
    rng, grid = np.random.default_rng(seed), INDUSTRY.grid
    values = 7.0 * grid.capital[:, None] + 9 * rng.random((2, 10, 10))
    chances = rng.random((10, 10, 6)) * (np.arange(6) <= grid.room[:, None, None])
    return _as_point(np, policy, (values[0], chances / chances.sum(-1, keepdims=True), values[1]))


def defined(policy, point):
    industry = jax.device_put(INDUSTRY)._replace(grid=INDUSTRY.grid)
    return _as_point(jax.numpy, policy, best_response(industry, policy, _from_point(point))[0])


def problem(policy):
    return _unpacked(_packed(np, INDUSTRY, policy), 10, policy.authority == "markov")


@pytest.mark.parametrize("policy", [RULE, MergerPolicy("markov", producer_weight=0.4)], ids=["rule", "markov"])
def test_the_loops_give_the_best_response(policy):
    point = rough_point(0, policy)
    image, work = np.empty_like(point), kernel._work_for(point)
    kernel._respond(problem(policy), work, point, image)
    np.testing.assert_allclose(image, jax.jit(lambda x: defined(policy, x))(point), atol=1e-11)
    assert ((np.diff(work.chord)[..., 0] > 1) & (work.density > 0)).any(), "no value needed its concave envelope"


def test_the_loops_give_the_transposed_derivative():
    point, pull = rough_point(1, RULE), np.random.default_rng(2).standard_normal((10, 10, 8))
    image, work = np.empty_like(point), kernel._work_for(point)
    kernel._respond(problem(RULE), work, point, work.response)
    kernel._pull(problem(RULE), work, point, pull, image)
    (back,) = jax.jit(lambda x, y: jax.vjp(lambda x: defined(RULE, x), x)[1](y))(point, pull)
    np.testing.assert_allclose(image, back, atol=1e-9)


def test_an_anchor_from_another_grid_is_refused():
    other = compiled.industry_at(ScaleSettings(max_capital=8, max_investment=3), INDUSTRY.parameters)
    with pytest.raises(bm.InputError, match="another grid"):
        compiled.solve(SETTINGS, INDUSTRY, RULE, idle_start(other))


def test_the_planner_picks_the_best_pair_at_every_draw():
    grid, built = INDUSTRY.grid, np.add.outer(*[5.0 * INDUSTRY.grid.capital] * 2)
    built += 4 * np.random.default_rng(3).random(built.shape)
    joint, outlay = _invest(grid, built, np.array(INDUSTRY.costs))
    schedules = _cost_schedules(8, 5, *map(float, INDUSTRY.costs))
    for state, (own, rival) in enumerate(zip(*unordered_states(grid)[:2], strict=True)):
        ours, theirs = (schedules[firm, grid.capital[k], : grid.room[k] + 1] for firm, k in enumerate((own, rival)))
        cost = (ours[:, None] + theirs).reshape(-1, SAMPLES)
        best = (built[own : own + len(ours), rival : rival + len(theirs)].reshape(-1, 1) - cost).argmax(0)
        shares = np.bincount(best, minlength=len(cost)) / SAMPLES
        np.testing.assert_allclose(joint[state, : len(ours), : len(theirs)].ravel(), shares)
        assert outlay[state] == pytest.approx(cost[best, np.arange(SAMPLES)].mean(), abs=1e-9)
