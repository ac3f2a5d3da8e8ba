"""Production at dynamic marginal cost: which root is selected, and whether it is an equilibrium."""

import numpy as np
import pytest
from scipy import optimize

import bayesmerge as bm
from bayesmerge.games.lifecycle import EntryPolicy
from bayesmerge.games.lifecycle.compiled import life_at
from bayesmerge.games.lifecycle.learning import search
from bayesmerge.games.lifecycle.learning.responses import empty_responses
from bayesmerge.games.lifecycle.learning.revision import Pace, revise
from bayesmerge.games.lifecycle.learning.sweep import empty_sweep
from bayesmerge.inference.posterior import log_likelihood_and_gradient

FREE_ENTRY = EntryPolicy()


@pytest.fixture(scope="module")
def study():
    return bm.load("sram", specification="dynamic")


def solved(study, policy=FREE_ENTRY, anchor=None, **changes):
    return study.game.compiled_solve(study.values | changes, study.data, policy, anchor)


def test_a_monopolist_follows_its_best_plan(study):
    policy = EntryPolicy(protection_quarters=120.0)
    economy, life = life_at(study.game.settings, study.values, policy, solved(study, policy).value)
    demand = life.industry.output * life.industry.price**3.345
    weight = 0.9 ** np.arange(30) * life.industry.price * life.industry.output

    def loss(scaled):
        output = life.industry.output * np.exp(scaled / np.sqrt(weight))
        experience = economy.launch_experience + np.append(0, np.cumsum(output)[:-1]) / study.values["spillover"]
        cost = np.exp(economy.trend) * (experience / 10) ** -economy.learning
        return -(0.9 ** np.arange(30)) @ (((demand / output) ** (1 / 3.345) - cost) * output)

    best = optimize.minimize(loss, -0.5 * np.sqrt(weight), jac="3-point", options={"gtol": 1e-10})
    np.testing.assert_allclose(best.x / np.sqrt(weight), 0, atol=1e-3)


@pytest.mark.parametrize("spillover", [0.6, 0.2])
def test_no_firm_gains_by_deviating(study, spillover):
    values, solution = study.values | {"spillover": spillover}, solved(study, spillover=spillover)
    assert solution.converged
    assert study.game.deviation_gain(values, study.data, FREE_ENTRY, solution) < 1e-10
    myopic = solution._replace(value=np.asarray(solution.value) * (np.arange(32) == 0)[:, None])
    assert study.game.deviation_gain(values, study.data, FREE_ENTRY, myopic) > 1e-4


def test_a_root_at_which_a_follower_leads_meets_the_first_order_conditions_but_is_no_equilibrium(study):
    values, start = study.values | {"spillover": 0.2}, np.zeros((32, 30))
    start[2] = 0.3 * 0.8 ** np.arange(30)
    economy, _ = life_at(study.game.settings, values, FREE_ENTRY, start)
    market, at = search._unpacked(search._packed(study.game.settings, economy), 30), empty_sweep(start)
    work = at, empty_sweep(start), empty_responses(30, 1)
    revise(market, *work, 0, Pace(0.4, 0.1, 0.9, 60), 1e-2)
    assert revise(market, *work, 31, Pace(2.0, 0.3, 0.5, 200), 1e-11) < 1e-10

    root = bm.games.Solution(at.unknowns, 0.0, True)
    assert study.game.deviation_gain(values, study.data, FREE_ENTRY, root) > 0.1 * values["entry_cost"]
    refused = solved(study, anchor=at.unknowns, spillover=0.2)
    assert not refused.converged
    assert "older firms keep their lead" in study.game.remarks(values, study.data, FREE_ENTRY, refused)[0]


def test_every_anchor_gives_the_same_equilibrium(study):
    anchors = [study.game.anchor(study.values | {"spillover": s}, study.data, FREE_ENTRY) for s in (0.1, 0.95)]
    cold, *anchored = (solved(study, anchor=anchor, spillover=0.25).value for anchor in (None, *anchors))
    assert np.isfinite(cold).all()
    np.testing.assert_array_equal(anchored, [cold, cold])


def test_a_tax_and_free_entry_stay_on_one_branch_as_learning_turns_private(study):
    def surplus(policy, spillover):
        result = study.game.evaluate(study.values | {"spillover": spillover}, study.data, study.policies[policy], None)
        assert result.converged
        return result.outcomes["total_surplus"]

    effects = [surplus("tax_25", s) / surplus("free_entry", s) - 1 for s in np.arange(0.15, 0.9, 0.01)]
    assert np.abs(np.diff(effects)).max() < 0.01


def test_a_selected_root_that_a_far_plan_beats_is_discarded(study):
    values = study.values | {
        "entry_cost": 0.24,
        "entry_cost_decline": 0.0047,
        "entry_shock": 2.1,
        "scrap_value": 0.14,
        "exit_shock": 0.19,
        "own_learning": 0.27,
        "spillover": 0.65,
        "launch_experience": -9.5,
        "cost_trend": 0.066,
        "demand_level": 1.4,
        "demand_growth": -0.97,
        "demand_curvature": -0.37,
    }
    solution = study.game.compiled_solve(values, study.data, FREE_ENTRY)
    assert solution.residual < 1e-9
    assert not solution.converged
    assert "gains by another plan" in study.game.remarks(values, study.data, FREE_ENTRY, solution)[0]


@pytest.mark.parametrize("spillover", [0.6, 0.25])
def test_the_gradient_matches_finite_differences(study, spillover):
    resolved = study._resolved
    theta = np.where(np.array(resolved.free) == "spillover", spillover, resolved.start)
    likelihood, steps = resolved.likelihood().anchored(resolved.start), 1e-5 * np.diag(np.abs(theta))
    ahead, behind = ([log_likelihood_and_gradient(likelihood, theta + side * s)[0] for s in steps] for side in (1, -1))
    gradient = log_likelihood_and_gradient(likelihood, theta)[1]
    np.testing.assert_allclose(steps @ gradient, np.subtract(ahead, behind) / 2, rtol=1e-3, atol=1e-8, equal_nan=False)
