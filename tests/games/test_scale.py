"""Economic properties of the scale-economy duopoly, on a small grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import bayesmerge as bm
from bayesmerge.errors import InputError, SolveError
from bayesmerge.games.protocol import Scenario
from bayesmerge.games.scale import (
    MergerPolicy,
    ScaleGame,
    ScaleSettings,
    commitment_rules,
    commitments,
    search_commitments,
)
from bayesmerge.games.scale.chain import unordered_states
from bayesmerge.games.scale.commitments import best_commitments
from bayesmerge.games.scale.equilibrium import best_response
from bayesmerge.games.scale.figures import state_charts
from bayesmerge.games.scale.industry import VACANT, make_industry
from bayesmerge.games.scale.paper.monte_carlo import iterate_by_simulation
from bayesmerge.games.scale.welfare import analyse
from bayesmerge.markets.scale_cournot import cournot

GAME = ScaleGame(ScaleSettings(max_capital=7, max_investment=4, horizon=400))
NONE, ALL, MARKOV = MergerPolicy(allow=False), MergerPolicy(), MergerPolicy("markov")
PAPER = bm.load("duopoly").values


def at(**changes):
    return {name: np.asarray(value, float) for name, value in (PAPER | {"market_size": 22} | changes).items()}


VARIED = at(entry_probability=0.6, seller_reenters=0.3, proposal_cost_high=1.5, blocking_cost_high=2.0)


def evaluate(parameters, policy):
    anchor = None if policy.authority == "planner" else GAME.anchor(parameters, None, policy)
    result = GAME.evaluate(parameters, None, policy, anchor)
    assert result.converged
    return result._replace(outcomes={name: float(value) for name, value in result.outcomes.items()})


@pytest.fixture(scope="module")
def varied():
    """A Markov authority with every variant switched on."""
    industry, solution = make_industry(VARIED, GAME.settings), GAME.equilibrium(VARIED, None, MARKOV)

    @jax.jit
    def parts(equilibrium):
        analysis = analyse(industry, MARKOV, equilibrium)
        return analysis.chain.merge, analysis.chain.grow, analysis.values, analysis.conduct.mergers

    return industry, solution, *jax.tree.map(np.asarray, parts(solution.value))


def test_each_cournot_output_is_the_best_reply_to_the_other():
    capital = np.array([[3.0, 1.0, 0.0], [8.0, 0.0, 0.0]])
    market = jax.jit(cournot)(capital, 26.0, 3.0, 0.4, 1.2)
    for firm, state in np.argwhere(capital > 0):
        stock, rival = capital[firm, state], float(market.quantity[1 - firm, state])
        best = minimize_scalar(
            lambda q, k=stock, r=rival: (q ** (1 / 1.2) / k**0.4) ** (1 / 0.6) - q * (3 - (q + r) / 26), bounds=(0, 78)
        )
        assert market.quantity[firm, state] == pytest.approx(best.x, abs=1e-4)
        assert market.profit[firm, state] == pytest.approx(-best.fun)
    assert market.price[2] == 3
    assert not market.quantity[:, 2].any()


def test_only_the_smallest_merger_helps_consumers_at_once_but_every_one_pays():
    effects = GAME.static_merger_effects(at(market_size=26)).query("capital1 > 0 and capital2 > 0")
    assert list(effects.index[effects["consumer_surplus"] > 0]) == [(1, 1)]
    assert (effects[["producer_surplus", "total_surplus"]] > 0).all(axis=None)


def test_transitions_are_probabilities_without_rescaling(varied):
    _, _, merge, grow, _, _ = varied
    for matrix in (merge, grow):
        np.testing.assert_allclose(matrix.sum(1), 1, atol=1e-12)
        assert matrix.min() > -1e-12


def test_relabelling_the_firms_changes_no_merger(varied):
    mergers = varied[-1]
    assert 0.05 < mergers.probability.mean() < 0.95
    np.testing.assert_allclose(mergers.probability, mergers.probability.T, atol=1e-7)


def test_firms_values_and_future_entrants_add_up_to_the_cash_flows(varied):
    industry, solution, merge, grow, values, mergers = varied
    own, rival, _ = unordered_states(industry.grid)
    value = np.asarray(solution.value.value)
    entrant = 0.6 * value[0] + 0.4 * value[VACANT]
    # An outsider gains the entrant's value at a merger; one who is already waiting has not been counted yet.
    arrivals = (mergers.probability * (1 - 0.3) * entrant[industry.grid.merged])[own, rival]
    waiting = np.where(rival == len(value) - 1, entrant[own], 0)
    expected = np.linalg.solve(np.eye(len(own)) - 0.8 * merge @ grow, arrivals) + waiting
    np.testing.assert_allclose(values["entrant_value"][own, rival], expected, atol=1e-6)


def test_the_authority_maximises_the_aggregate_value_that_is_reported(varied):
    industry, solution, _, grow, values, _ = varied
    own, rival, _ = unordered_states(industry.grid)
    outlay = jax.jit(lambda x: best_response(industry, MARKOV, x)[1].outlay)(solution.value)
    flow = industry.market.consumer_surplus + industry.market.profit.sum(0) - outlay - outlay.T
    expected = flow[own, rival] + 0.8 * grow @ values["total_surplus"][own, rival]
    np.testing.assert_allclose(solution.value.objective[own, rival], expected, atol=1e-6)


def test_no_firm_gains_by_deviating_unless_the_strategies_are_wrong(varied):
    solution = varied[1]
    assert GAME.deviation_gain(VARIED, None, MARKOV, solution) < 1e-4
    assert GAME.deviation_gain(VARIED | {"augment_cost_low": 2.5}, None, MARKOV, solution) > 0.1


def test_the_papers_monte_carlo_iteration_finds_the_same_equilibrium(varied):
    industry, solution = varied[:2]
    paper = iterate_by_simulation(industry, MARKOV, tolerance=1e-4)
    assert paper.converged
    np.testing.assert_allclose(paper.equilibrium.value, solution.value.value, atol=0.15)
    np.testing.assert_allclose(paper.equilibrium.investment, solution.value.investment, atol=0.04)


def test_paths_lead_from_an_empty_industry_to_the_steady_state():
    result = evaluate(at(), ALL)
    for name, path in result.paths.items():
        assert path[-1] == pytest.approx(result.outcomes[name], abs=1e-8)
    assert result.paths["capital"][0] == 0


def test_a_rule_that_nothing_passes_is_a_ban():
    ban, rule = evaluate(at(), NONE).outcomes, evaluate(at(), MergerPolicy(min_capital=7)).outcomes
    assert ban == rule
    assert ban["merger_rate"] == 0
    assert ban["entrant_value"] == pytest.approx(0, abs=1e-6)


def test_without_entry_a_merger_is_for_ever_and_a_ban_changes_nothing():
    assert evaluate(at(entry_probability=0), ALL).outcomes["monopoly_rate"] == pytest.approx(1)
    banned = evaluate(at(entry_probability=0), NONE).outcomes
    assert banned["total_surplus"] == pytest.approx(evaluate(at(), NONE).outcomes["total_surplus"], abs=1e-5)


def test_no_policy_beats_the_planner():
    best = evaluate(at(), MergerPolicy("planner")).outcomes["start_total_surplus"]
    assert all(evaluate(at(), policy).outcomes["start_total_surplus"] < best for policy in (NONE, ALL))


def test_costs_out_of_order_are_refused_and_never_solved():
    with pytest.raises(InputError, match=r"augment_cost_low \(6.5\) must be below"):
        bm.load("duopoly", set={"augment_cost_low": 6.5})
    with pytest.raises(SolveError):
        GAME.equilibrium(at(augment_cost_low=6.5), None, ALL)


def test_the_papers_best_rule_approves_one_unit_joining_seven_or_more():
    permits = np.asarray(commitment_rules()["herfindahl_0.225"].permits(20))
    assert [tuple(state) for state in np.argwhere(np.triu(permits[1:11, 1:11])) + 1] == [(1, k) for k in range(7, 11)]
    assert jnp.all(MergerPolicy(herfindahl_limit=0.375).permits(20)[1, 3:20])


def test_the_search_ranks_rules_by_their_mean_over_the_draws():
    rules, sizes = {"none": NONE, "all": ALL}, [20.0, 24.0]
    table = search_commitments(GAME, at(), draws=pd.DataFrame({"market_size": sizes}), rules=rules)
    direct = np.array(
        [[evaluate(at(market_size=b), r).outcomes["total_surplus"] for b in sizes] for r in rules.values()]
    )
    np.testing.assert_allclose(table.loc[list(rules), "mean"], direct.mean(1), atol=1e-5)
    np.testing.assert_allclose(table.loc[list(rules), "prob_beaten"], (direct < direct[::-1]).mean(1))
    assert table["mean"].is_monotonic_decreasing


def test_the_shared_programs_give_what_the_traced_game_does():
    traced = jax.jit(lambda p: GAME.outcomes(p, None, ALL, GAME.solve(p, None, ALL)))(VARIED)
    assert evaluate(VARIED, ALL).outcomes == pytest.approx({k: float(v) for k, v in traced.items()}, abs=1e-6)


@pytest.mark.parametrize("policy", [MergerPolicy(herfindahl_limit=0.4), MARKOV], ids=["rule", "markov"])
def test_a_policy_is_phased_in_from_a_ban_without_a_jump(policy):
    def outcomes(share):
        return evaluate(VARIED, GAME.between(NONE, policy, share)).outcomes

    ban, full = evaluate(VARIED, NONE).outcomes, evaluate(VARIED, policy).outcomes
    assert outcomes(1e-6) == pytest.approx(ban, abs=1e-3)
    assert outcomes(1 - 1e-6) == pytest.approx(full, abs=1e-3)
    assert ban["merger_rate"] < outcomes(0.5)["merger_rate"] < full["merger_rate"]


def test_the_charts_are_posterior_means_by_state_under_each_scenario():
    sizes, slow = [18.0, 24.0], {"entry_probability": 0.5}
    scenarios = {"ban": Scenario(NONE, {}, "ban", ""), "slow entry": Scenario(ALL, slow, "ban", "")}
    draws = pd.DataFrame({"market_size": [*sizes, 22.0], "augment_cost_low": [3.0, 3.0, 6.5]})  # the last has no game
    mergers, long_run = state_charts(GAME.settings, at(), draws, scenarios).values()
    direct = sum(GAME.states(at(market_size=size, **slow), ALL) for size in sizes) / 2
    for chart, column in ((mergers, "merger"), (long_run, "probability")):
        shading = chart.panels[1].shading
        assert shading.x == shading.y == list(range(-1, 8))
        np.testing.assert_allclose(shading.values, direct[column].unstack(fill_value=0), atol=1e-6)
        assert "1 under slow entry" in chart.caption
    assert not np.any(mergers.panels[0].shading.values)
    assert np.sum(long_run.panels[0].shading.values) == pytest.approx(1)


def test_screening_finds_the_rule_that_a_full_search_does(monkeypatch):
    monkeypatch.setattr("bayesmerge.games.scale.commitments._LEADERS", 1)  # Only the draws can then find the winner.
    draws = pd.DataFrame({"market_size": [20.0, 23.0]})
    found = best_commitments(GAME, at(), draws.loc[draws.index.repeat(25)])  # Fewer are not screened over.
    for standard, measure in (("aggregate value", "total_surplus"), ("consumer value", "consumer_surplus")):
        full = search_commitments(GAME, at(), draws=draws, measure=measure)["mean"]
        best = found["The best commitment"].loc[standard, "best in expectation"]
        assert full[best] == pytest.approx(full.max(), abs=1e-5)
        assert f"{best} for {standard}" in found["The best rule"]
        assert f"The rule {best} approves " in found["The best rule"]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("none", "no merger"),
        ("all", "every merger"),
        ("herfindahl_0.2", "a merger if the Herfindahl index of capital rises by at most 0.2"),
        (
            "capital_2_8_min_1",
            "a merger if the parties together have at most 2 or at least 8 units and each party has at least 1 unit",
        ),
    ],
)
def test_a_rule_of_the_search_is_put_in_words(name, words):
    assert commitments._approved(commitments.commitment_rules()[name]) == words


def test_a_solve_says_when_the_grid_binds():
    def remarks(size):
        return GAME.remarks(at(market_size=size), None, NONE, GAME.equilibrium(at(market_size=size), None, NONE))

    assert "Raise max_capital" in remarks(60)[0]
    assert remarks(12) == []
