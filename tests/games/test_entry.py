from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayesmerge as bm
from bayesmerge.games.entry import EntryPolicy
from bayesmerge.games.entry.equilibrium import Payoffs, incumbency
from bayesmerge.inference.posterior import log_likelihood_and_gradient
from bayesmerge.testing import check_game

COUNTY_PANEL = Path(__file__).parents[3] / "shared" / "data" / "wholesale_clubs" / "clubstore_county.csv"
needs_county_panel = pytest.mark.skipif(not COUNTY_PANEL.exists(), reason="the authors' county panel is not here")


@pytest.fixture(scope="module")
def study():
    return bm.load("clubs")


@needs_county_panel
def test_the_real_panel_gives_the_published_estimates():
    real = bm.load("clubs", COUNTY_PANEL)
    result = real.estimate(likelihood_ratio=False)
    assert result.estimates == pytest.approx(real.parameters["published"].to_dict(), abs=0.00006)
    assert result.log_likelihood == pytest.approx(-1639.130, abs=0.001)


@needs_county_panel
def test_the_real_panel_gives_the_published_counterfactual():
    np.testing.assert_allclose(bm.load("clubs", COUNTY_PANEL).replicate()["computed"], [0.349, 0.398], atol=0.005)


def test_without_sunk_costs_or_competition_the_choice_is_a_static_logit(study):
    log_odds = study.solve(entry_cost=0, competition=0).solution().value
    np.testing.assert_allclose(log_odds[:, 0], -0.1364 + 0.1056 * np.repeat(np.arange(1, 6), 8), atol=1e-8)


@pytest.mark.parametrize("policy", ["status_quo", "entry_subsidy", "remove_firm_2"])
def test_no_firm_gains_by_deviating(study, policy):
    assert abs(study.solve(policy).deviation_gain()) < 1e-8


def test_a_wrong_strategy_shows_a_gain_from_deviating(study):
    solution = study.solve().solution()
    wrong = solution._replace(value=solution.value + 0.5)
    assert study.game.deviation_gain(study.values, study.data, EntryPolicy(), wrong) > 0.01


@pytest.mark.parametrize("changes", [{}, {"entry_cost": 60.0, "competition": 0.0}], ids=["estimates", "corner"])
def test_the_gradient_matches_finite_differences(study, changes):
    theta = np.array(list((study.values | changes).values()))
    likelihood = study._resolved.likelihood().anchored(theta)
    differences = [
        (
            log_likelihood_and_gradient(likelihood, theta + step)[0]
            - log_likelihood_and_gradient(likelihood, theta - step)[0]
        )
        / 2e-5
        for step in 1e-5 * np.eye(len(theta))
    ]
    np.testing.assert_allclose(log_likelihood_and_gradient(likelihood, theta)[1], differences, rtol=1e-3, atol=0.02)


def test_probabilities_sum_to_one_for_any_strategy(study):
    log_odds = np.random.default_rng(0).normal(0, 20, incumbency(study.data).shape)

    @jax.jit
    def play(log_odds):
        payoffs = Payoffs.of(study.values, study.data, EntryPolicy(removed_firm=1), study.game.settings)
        return payoffs.chain(log_odds).ahead(np.eye(len(log_odds))), payoffs.active(log_odds)

    transition, active = play(log_odds)
    np.testing.assert_allclose(transition.sum(1), 1, atol=1e-13)
    np.testing.assert_allclose(active, expit(log_odds) * [0, 1, 1], atol=1e-15)


def test_relabelling_the_firms_changes_nothing(study):
    swapped = study.table.rename(columns=lambda name: name.translate(str.maketrans("13", "31")))
    effects = {"fixed_effect_1": study.values["fixed_effect_3"], "fixed_effect_3": study.values["fixed_effect_1"]}
    assert bm.load("clubs", swapped).solve(**effects).outcomes == pytest.approx(study.solve().outcomes)


def test_exact_propagation_matches_simulation(study):
    means = pd.DataFrame([pd.DataFrame(study.game.summaries(study.simulate(seed))).mean() for seed in range(20)])
    exact = pd.Series(study.solve().outcomes)[means.columns]
    assert (abs(means.mean() - exact) < 4 * means.sem()).all()


def test_a_subsidy_is_a_lower_entry_cost_less_the_transfer(study):
    subsidised, cheaper = study.solve("entry_subsidy").outcomes, study.solve(entry_cost=0.9 * 8.8555).outcomes
    assert subsidised["producer_surplus"] + subsidised["subsidy_cost"] == pytest.approx(cheaper["producer_surplus"])


def test_any_number_of_firms_and_the_panels_own_size_moves(study):
    two = bm.load("clubs", study.table.drop(columns=["active3", "lactive3"]), {"size_transition_counts": []})
    four = bm.load("clubs", study.table.assign(active4=0, lactive4=0))
    assert [name for name in two.values if "fixed" in name] == ["fixed_effect_1", "fixed_effect_2"]
    assert four.parameters.loc["fixed_effect_4", "prior"] == "Normal(0, 2)"
    np.testing.assert_allclose(two.data.size_transition, study.data.size_transition, atol=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda t: t.assign(lactive2=t["lactive2"].mask(t.index == 3, 1 - t["lactive2"])),
            "row 4, column 'lactive2': differs",
        ),
        (lambda t: t.assign(pop=0), "row 1, column 'pop': the size is 0"),
        (lambda t: t.assign(pop=6), "row 1, column 'pop': size 6 is beyond the 5 classes"),
        (lambda t: t.assign(pop=t["year"] % 2 + 0.5), "2 size classes, but size_transition_counts has 5"),
        (lambda t: t[["market", "year", "pop"]].assign(firms=2), "use the game counts"),
        (lambda t: t.filter(regex="^[^l]").iloc[::2], "no market is seen in two consecutive years"),
        (lambda t: t.drop(columns="lactive3"), "3 active columns but 2 lactive"),
        (lambda t: t.drop(columns="active2"), "'active2' .* is missing"),
        (
            lambda t: t.assign(**{f"{c}active{i}": 0 for c in ("", "l") for i in range(4, 21)}),
            "states, above the limit .* GB",
        ),
    ],
)
def test_an_impossible_panel_is_refused(study, change, message):
    with pytest.raises(bm.InputError, match=message):
        table = {"size_transition_counts": study.game.settings.published_size_counts}
        bm.load("clubs", change(study.table.head(24)), table)


def test_lags_are_derived_from_consecutive_years(study):
    panel = study.table.head(2400).drop(index=5)
    derived = bm.load("clubs", panel.filter(regex="^[^l]"))
    given = bm.load("clubs", panel[panel["year"] > 2010].drop(index=6))
    np.testing.assert_array_equal(derived.data.choices, given.data.choices)
    np.testing.assert_array_equal(derived.data.observed_for, given.data.observed_for)
    pd.testing.assert_frame_equal(*(pd.DataFrame(study.game.summaries(s.table)) for s in (derived, given)))


def test_a_population_is_cut_at_its_quantiles_or_where_the_study_says(study):
    panel = study.table.head(600).drop(columns="pop").assign(Population=1000 * np.arange(1, 601))
    with pytest.warns(bm.InputWarning, match="5 size classes, which end at 120000, 240000, 360000, 480000, 600000"):
        assert bm.load("clubs", panel).data.choices.reshape(5, -1).sum(1).tolist() == [3 * 120] * 5
    chosen = bm.load("clubs", panel, {"size_edges": [100_000]})
    assert chosen.data.choices.reshape(2, -1).sum(1).tolist() == [3 * 100, 3 * 500]


@pytest.mark.filterwarnings("ignore::bayesmerge.InputWarning")
@pytest.mark.parametrize("cuts", [{"size_edges": [100_000, 400_000]}, {"size_classes": 3}])
def test_a_simulated_panel_is_read_back_in_the_size_classes_that_it_was_drawn_in(study, cuts):
    panel = study.table.head(600).assign(pop=1000 * np.arange(1, 601))
    if "size_classes" in cuts:  # Most markets drift into the top class, so its quantiles are not the first panel's.
        cuts = cuts | {"size_transition_counts": [[1, 0, 9], [0, 1, 9], [0, 0, 1]]}
    drawn = bm.load("clubs", panel, cuts)
    again = bm.load("clubs", drawn.simulate(), cuts)
    np.testing.assert_array_equal(again.data.first_state, drawn.data.first_state)


def test_the_published_size_moves_serve_only_a_panel_that_agrees_with_them(study):
    table = np.array(study.game.settings.published_size_counts)
    np.testing.assert_allclose(study.data.size_transition, table / table.sum(1, keepdims=True))
    restless = study.table.head(600).assign(pop=np.arange(600) % 5 + 1)
    np.testing.assert_array_equal(bm.load("clubs", restless).data.size_transition, np.roll(np.eye(5), 1, axis=1))
    with pytest.warns(bm.InputWarning, match="contradict size_transition_counts"):
        insisted = bm.load("clubs", restless, {"size_transition_counts": table.tolist()})
    np.testing.assert_array_equal(insisted.data.size_transition, study.data.size_transition)
    own = bm.load("clubs", set={"size_transition_counts": []})
    assert 1e-4 < np.abs(own.data.size_transition - study.data.size_transition).max() < 0.01


def test_negative_competition_brings_a_caution(study):
    assert study.game.cautions(study.values, study.data) == []
    assert "market_types = 3" in study.game.cautions(study.values | {"competition": -0.2}, study.data)[0]


def test_solves_far_from_the_anchor_reach_the_equilibrium(study):
    values, policy, rng = study._resolved.values, EntryPolicy(), np.random.default_rng(0)
    anchor = study.game.anchor(values, study.data, policy)
    for _ in range(20):
        far = {name: value + rng.normal(0, 0.7) for name, value in values.items()}
        reached = study.game.evaluate(far, study.data, policy, anchor)
        assert reached.converged
        assert jax.tree.map(float, reached.outcomes) == pytest.approx(study.solve(**far).outcomes, abs=1e-6)


@pytest.mark.slow
def test_seven_firms_pass_the_kit_without_a_transition_matrix(study):
    absent = {f"{lag}active{firm}": 0 for lag in ("", "l") for firm in range(4, 8)}
    seven = bm.load("clubs", study.table.head(1200).assign(**absent), {"entry_cost": 4, "size_edges": [2.5]})
    check_game(seven, replications=20)
    means = pd.DataFrame([pd.DataFrame(seven.game.summaries(seven.simulate(seed))).mean() for seed in range(10)])
    assert (abs(means.mean() - pd.Series(seven.solve().outcomes)[means.columns]) < 5 * means.sem()).all()


@pytest.mark.slow
def test_hidden_market_types_turn_competition_negative_until_they_are_modelled(study):
    values = {"competition": 0.3, "entry_cost": 4, "type_spread": 0.4, "type_on_first_firms": 1, "size_effect": 0.05}
    truth = bm.load("clubs", set=values | {"market_types": 3})
    check_game(truth)
    panel = truth.simulate(seed=0)
    assert bm.load("clubs", panel).estimate(likelihood_ratio=False).estimates["competition"] < 0
    table = bm.load("clubs", panel, {"market_types": 3}).estimate(likelihood_ratio=False).table()
    assert (abs(table["estimate"] - [truth.values[name] for name in table.index]) < 3 * table["standard_error"]).all()


def test_a_closed_firms_absence_is_no_evidence():
    with pytest.warns(bm.InputWarning, match="firm 2 is active"):
        closed = bm.load("clubs", set={"observed_policy": "remove_firm_2"})
    study = bm.load("clubs", closed.simulate(), {"observed_policy": "remove_firm_2"})
    terms = study.game.observe(study.values, study.data, study.policies["remove_firm_2"]).pointwise()["active"]
    assert terms[:, 1].sum() == pytest.approx(0, abs=1e-9)
    assert terms[:, 0].sum() < -100


def test_paths_of_markets_that_start_in_different_years_count_elapsed_years(study):
    table = study.table.astype({"year": int})
    staggered = table.assign(year=table["year"] + 6 * (table["market"].astype(int) % 2))
    assert study.game.periods(study.data)[0] == table["year"].min()
    assert study.game.periods(bm.load("clubs", staggered).data)[0] == 0
