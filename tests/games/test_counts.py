from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.stats import binom, norm

import bayesmerge as bm
from bayesmerge.games.counts import CountsPolicy
from bayesmerge.games.counts.paper import every_market
from bayesmerge.games.counts.turnover import turnover
from bayesmerge.games.counts.welfare import _consumer_surplus
from bayesmerge.testing import check_deviation, check_game, check_gradient, check_simulation

REAL_PANEL = Path(__file__).parents[3] / "shared" / "data" / "theaters" / "theaters.csv"


@pytest.fixture(scope="module")
def study():
    return bm.load("theaters", set={"demand": "unit"})


@pytest.fixture(scope="module")
def solution(study):
    return jax.device_get(study.solve().solution())


def outcomes(study, changes=(), **options):
    values = study._resolved.values_with(dict(changes))
    return jax.tree.map(float, study.game.evaluate(values, study.data, CountsPolicy(**options), None).outcomes)


@pytest.mark.skipif(not REAL_PANEL.exists(), reason="the authors' panel is not here")
def test_the_real_panel_gives_the_published_estimates():
    real = bm.load("theaters", REAL_PANEL)
    result = real.estimate(likelihood_ratio=False)
    published = real.parameters["published"].dropna().to_dict()
    assert result.log_likelihood == pytest.approx(-9199.1285, abs=0.001)
    assert result.estimates["sunk_cost"] == pytest.approx(published.pop("sunk_cost"), abs=0.05)  # Its s.e. is 9.82.
    assert {name: result.estimates[name] for name in published} == pytest.approx(published, abs=0.0051)


def test_one_grid_gives_the_likelihood_of_solving_every_market(study):
    ragged = study.table.head(200).query("firms <= 5").sample(frac=0.85, random_state=0)
    changes = {"max_firms": 5, "profit_levels": 3, "cost_shock": 1.2, "sunk_cost": 8, "covariates": ["income"]}
    small = bm.load("theaters", ragged, changes)
    terms = jax.jit(lambda: small.game.observe(small.values, small.data, CountsPolicy()).pointwise())()
    plain = every_market.log_likelihood(small.values, small.data, small.game.settings)
    assert sum(np.sum(site) for site in jax.device_get(terms).values()) == pytest.approx(plain, abs=0.005)


def test_turnover_is_what_firms_do_when_they_play_the_game(study, solution):
    """Costs are drawn at even quantiles; each firm enters, stays or mixes as the model says."""
    values, shock, licences = solution.value.values[:, 45], study.values["cost_shock"], 3
    cost = np.exp(norm.ppf((np.arange(20_000) + 0.5) / 20_000, -(shock**2) / 2, shock))
    entered = (cost[:, None] * (1 + study.values["sunk_cost"]) < values[:licences]).sum(axis=1)
    chances = jax.jit(turnover)(solution.value.values, study.values, CountsPolicy(licences=licences))
    np.testing.assert_allclose(np.sum(chances, axis=1), 1, atol=1e-12)
    for before in (0, 1, 2, 6):
        firms, stay = np.maximum(entered, before), np.linspace(1, 0, 1001)
        indifferent = binom.pmf(np.arange(9), max(before - 1, 0), stay[:, None]) @ values
        mixed = np.interp(cost, indifferent, stay, left=1, right=0)
        played = binom.pmf(np.arange(10), firms[:, None], np.where(firms > before, 1, mixed)[:, None]).mean(axis=0)
        np.testing.assert_allclose(chances[before, :, 45], played, atol=1e-4)


def test_nobody_gains_by_deviating_unless_the_values_are_wrong(study, solution):
    chosen = {name: study.solve(name).deviation_gain() for name in ("two_licences", "entry_subsidy")}
    assert max(chosen.values()) < 1e-6
    wrong = solution._replace(value=solution.value._replace(values=1.2 * solution.value.values))
    assert study.game.deviation_gain(study.values, study.data, CountsPolicy(), wrong) > 1e-3


def test_without_entry_producer_surplus_is_the_survivors_value(study):
    closed = study.solve(sunk_cost=1e12)
    values, grid = jax.device_get(closed.solution().value)
    effects = np.array([study.values[effect.name] for effect in study.data.effects])
    position = (study.data.log_size[:, -1] + study.data.design @ effects - grid.lowest) / grid.step
    worth = [
        firms * np.exp(np.interp(point, np.arange(values.shape[1]), np.log(values[firms - 1])))
        for firms, point in zip(study.data.firms[:, -1], position, strict=True)
    ]
    assert closed.outcomes["producer_surplus"] == pytest.approx(np.mean(worth), rel=1e-3)


def test_a_subsidy_is_a_lower_sunk_cost_less_the_transfer(study):
    subsidised, cheaper = outcomes(study, entry_subsidy=0.25), outcomes(study, {"sunk_cost": 0.75 * 51.23})
    assert subsidised["producer_surplus"] + subsidised["subsidy_cost"] == pytest.approx(cheaper["producer_surplus"])
    assert outcomes(study, sunk_cost_change=-0.25) == pytest.approx(cheaper)
    assert subsidised["entries"] > outcomes(study)["entries"] > outcomes(study, entry_subsidy=-0.25)["entries"]


def test_competition_policies_are_other_profits(study):
    assert outcomes(study, joint_operation=2) == pytest.approx(outcomes(study, {"profit_2": 0.38}))
    squared = {f"profit_{n}": study.values[f"profit_{n}"] ** 2 / 0.38 for n in (2, 3, 4)}
    assert outcomes(study, toughness=2.0) == pytest.approx(outcomes(study, squared))
    assert outcomes(study, toughness=0.0)["consumer_surplus"] == pytest.approx(0, abs=1e-9)


def test_firms_change_by_entries_less_exits(study):
    paths = study.solve("two_licences").paths
    before = np.r_[study.data.firms[:, -1].mean(), paths["active_firms"][:-1]]
    np.testing.assert_allclose(paths["active_firms"] - before, paths["entries"] - paths["exits"], atol=1e-9)
    assert paths.index[0] == 2010


def test_linear_demand_gives_cournots_consumer_surplus():
    firms = np.arange(1, 6)
    surplus = _consumer_surplus(firms / (firms + 1) ** 2, "linear")
    np.testing.assert_allclose(surplus, (firms / (firms + 1)) ** 2 / 2)


def test_suspect_estimates_bring_a_caution(study):
    assert study.game.cautions(study.values, study.data) == []
    (caution,) = study.game.cautions(study.values | {"profit_2": 0.5}, study.data)
    assert "market_effect = true" in caution
    assert "5,000 years" in study.game.cautions(study.values | {"sunk_cost": 5000}, study.data)[0]
    assert "At profit_4" in study.game.cautions(study.values | {"profit_4": 0.3}, study.data)[0]
    assert np.isfinite(list(outcomes(study, {"profit_4": 0.3}).values())).all()


@pytest.mark.slow
def test_the_game_passes_the_kit(study):
    check_game(study)


@pytest.mark.slow
def test_a_coarse_grid_is_measured_and_brings_a_caution(study):
    assert max(study.game.approximation_errors(study.values, study.data, CountsPolicy(), None).values()) < 1e-3
    sharp = {"cost_shock": 0.15, "sunk_cost": 0.5}
    mine = bm.load("theaters", study.simulate(**sharp), sharp | {"demand": "unit"})
    assert "Double grid_points" in mine.game.cautions(mine.values, mine.data)[0]


@pytest.mark.slow
def test_the_forecast_is_the_mean_of_simulated_futures(study):
    data, years = study.data, np.arange(10)
    last = replace(data, firms=data.firms[:, -1:] + 0 * years, log_size=data.log_size[:, -1:] + 0 * years)
    values, policy, rng = study._resolved.values, CountsPolicy(entry_subsidy=0.5), np.random.default_rng(0)
    firms = np.array(
        [study.game.simulate(values, last, policy, rng).groupby("year")["firms"].mean() for _ in range(100)]
    )[:, 1:]
    exact = study.game.evaluate(values, data, policy, None).paths["active_firms"][:9]
    assert (abs(firms.mean(axis=0) - exact) < 4 * firms.std(axis=0) / 10).all()


def test_explaining_first_counts_makes_other_observations_so_scores_are_not_compared(study):
    def sites(study):
        return set(jax.eval_shape(lambda: study.game.observe(study.values, study.data, CountsPolicy()).pointwise()))

    assert sites(study) & sites(bm.load("theaters", specification="market_effect")) == {"size_move"}


@pytest.mark.slow
def test_a_hidden_market_effect_biases_competition_and_sunk_costs_until_it_is_modelled(study):
    hidden = {"market_effect": True, "market_spread": 1.0, "covariates": []}
    truth = bm.load("theaters", study.table, hidden)
    panel = truth.simulate(seed=0)
    check_deviation(truth)
    check_gradient(bm.load("theaters", panel, hidden))
    check_simulation(truth)
    ignored = bm.load("theaters", panel).estimate(likelihood_ratio=False).estimates
    assert ignored["profit_2"] / ignored["profit_1"] < 0.8 * 0.21 / 0.38
    assert ignored["sunk_cost"] > 10 * 51.23
    table = bm.load("theaters", panel, {"market_effect": True}).estimate(likelihood_ratio=False).table()
    assert (abs(table["estimate"] - [truth.values[name] for name in table.index]) < 3 * table["standard_error"]).all()


@pytest.mark.parametrize(("growth", "fault"), [(0.34, None), (4.0, "too low"), (6.0, "infinite")])
def test_growth_near_the_discount_rate_is_said_to_spoil_present_values(study, growth, fault):
    for sentences in (
        study.solve(growth=growth).remarks,
        study.game.cautions(study.values | {"growth": growth}, study.data),
    ):
        assert [fault in text for text in sentences if "for ever" in text] == [True] * bool(fault)
