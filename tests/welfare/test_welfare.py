from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmerge as bm
from bayesmerge.welfare.decision import decide


@pytest.fixture(scope="module")
def summary(toy_fit):
    return toy_fit.welfare().summary()


def test_a_policy_equal_to_the_baseline_changes_nothing_exactly(toy_fit, summary):
    assert (toy_fit.welfare().changes().sel(policy="same") == 0).all()
    assert (summary.loc["same", ["mean", "lower", "upper", "classical", "classical_upper"]] == 0).all(axis=None)


def replaced(welfare, outcomes, residual):
    """The same draws, with other outcomes for some policies."""
    draws = welfare.draws.copy(deep=True)
    draws["residual"][:] = residual
    for policy, values in outcomes.items():
        draws["outcome"].loc[{"policy": policy}] = np.reshape(values, (-1, 1))
        draws["classical"].loc[{"policy": policy}] = np.ravel(values)[0]
    return replace(welfare, draws=draws)


def with_outcomes(welfare, baseline, same, residual):
    return replaced(welfare, {welfare.baseline: baseline, "same": same}, residual).table().loc["same", "output"]


def test_what_the_solver_leaves_unsolved_is_no_change(toy_fit):
    welfare = toy_fit.welfare()
    noise = 1e-8 * np.random.default_rng(0).uniform(-1, 1, welfare.draws.sizes["sample"])
    row = with_outcomes(welfare, 50.0, 50.0 * (1 + noise), residual=1e-8)
    assert (row[["prob_positive", "lower", "upper", "mean_percent", "classical", "classical_percent"]] == 0).all()

    row = with_outcomes(welfare, noise, 3.0, residual=1e-8)
    assert row["mean"] == pytest.approx(3.0)
    assert row[["mean_percent", "classical_percent"]].isna().all()


@pytest.mark.parametrize("first", ["baseline", "taxed"])
def test_solver_error_does_not_choose_between_policies(toy_fit, first):
    welfare = toy_fit.welfare()
    first = welfare.baseline if first == "baseline" else first
    outcomes = dict.fromkeys(welfare.policies, 40.0) | {first: 50.0}
    pair = [name for name in welfare.rivals(welfare.baseline) if name in (first, "same")]

    blurred = replaced(welfare, outcomes | {pair[0]: 50.0, pair[1]: 50.0 + 1e-7}, residual=1e-8)
    decision = blurred.decision("output")
    assert (decision.best, decision.classical_best, decision.tied) == (pair[0], pair[0], (pair[1],))
    assert blurred.table().loc[(pair, "output"), "prob_best"].tolist() == [0.5, 0.5]

    decision = replaced(welfare, outcomes | {pair[0]: 50.0, pair[1]: 50.0 + 1e-7}, residual=0.0).decision("output")
    assert (decision.best, decision.classical_best, decision.tied) == (pair[1], pair[1], ())


@pytest.mark.parametrize(("share", "residual"), [(1e-10, 0.0), (1e-6, 1e-8), (1e-5, 1e-3)])
def test_a_small_change_that_the_solver_can_resolve_stands(toy_fit, share, residual):
    row = with_outcomes(toy_fit.welfare(), 50.0, 50.0 * (1 + share), residual)
    assert row["prob_positive"] == 1
    assert row["mean_percent"] == pytest.approx(100 * share, rel=1e-4)


def test_changes_are_paired_by_draw(toy_fit, summary):
    welfare = toy_fit.welfare()
    draws = toy_fit.draws.iloc[welfare.draws["sample"].values]
    margin = (draws["demand"] - draws["cost"]).to_numpy()
    exact = 2 * ((margin - 1.5) ** 2 - margin**2) / 9
    np.testing.assert_allclose(welfare.changes().sel(policy="taxed", measure="consumer_surplus"), exact)
    row = summary.loc["taxed", "consumer_surplus"]
    np.testing.assert_allclose(
        row[["lower", "upper"]].astype(float), np.quantile(exact, [0.025, 0.975], method="weibull")
    )
    assert row["mean_percent"] == pytest.approx(100 * np.mean((1 - 1.5 / margin) ** 2 - 1))
    assert row["prob_positive"] == 0


def test_the_delta_method_matches_the_closed_form(toy, summary):
    margin, error = 3 * toy.table["output"].mean(), 3 / np.sqrt(20) * stats.norm.ppf(0.975)
    row = summary.loc["taxed", "consumer_surplus"]
    assert row["classical"] == pytest.approx(2 * (2.25 - 3 * margin) / 9, abs=1e-4)
    assert row["classical_upper"] - row["classical"] == pytest.approx(2 / 3 * error, rel=1e-4)
    slope = 100 * 2 * (1 - 1.5 / margin) * 1.5 / margin**2
    assert row["classical_upper_percent"] - row["classical_percent"] == pytest.approx(slope * error, rel=1e-3)


def test_the_probabilities_of_being_best_sum_to_one(summary):
    np.testing.assert_allclose(summary["prob_best"].groupby("measure").sum(), 1)
    assert summary.loc[("subsidised", "output"), "prob_best"] == 1


def test_a_narrower_level_gives_a_narrower_interval(toy_fit, summary):
    assert toy_fit.welfare().summary(0.5).loc["taxed", "upper"].iloc[0] < summary.loc["taxed", "upper"].iloc[0]
    with pytest.raises(bm.InputError, match="between 0 and 1"):
        toy_fit.compare(95)


def test_failed_counterfactuals_are_recorded_by_draw_and_shown(toy, toy_path, monkeypatch):
    limit = toy.table["output"].mean() + 2
    fit = bm.load(toy_path, set={"unsolvable_above": limit}).fit(progress=False)
    monkeypatch.setattr(type(fit._study.game), "remarks", lambda *_: ["Output is too high."])
    welfare = fit.welfare({"generous": {"tax": -6.1}}, progress=False)
    values = welfare.draws["parameter_value"].to_pandas()
    unsolvable = (values["demand"] - values["cost"] + 6.1) / 3 > limit
    np.testing.assert_array_equal(~welfare.draws["converged"].sel(policy="generous"), unsolvable)
    assert 0 < unsolvable.sum() < len(values)
    with pytest.warns(bm.FitWarning, match=rf"generous \({unsolvable.sum()}\)"):
        summary = welfare.summary()
    assert summary.loc["generous", "mean"].notna().all()
    assert not fit.healthy
    assert str(fit).startswith("WARNING")
    assert "where generous was not solved: Output is too high." in " ".join(str(fit).split())
    assert "at or beside this estimate under: generous" in str(fit)


def test_policies_are_ranked_within_their_own_world_and_benchmarks_not_at_all(toy):
    more = {
        "cheap": {"set": {"cost": 0}},
        "cheap_taxed": {"set": {"cost": 0}, "tax": 3, "against": "cheap"},
        "planner": {"tax": -9, "candidate": False},
    }
    output = toy.fit(quick=True, progress=False).welfare(more, progress=False).table().xs("output", level="measure")
    assert output.loc["cheap_taxed", "mean"] == pytest.approx(-2)
    assert output.loc[["cheap", "subsidised"], "prob_best"].tolist() == [1, 1]
    assert np.isnan(output.loc["planner", "prob_best"])


def test_an_outside_estimate_carries_its_prior_into_welfare(toy_path):
    changes = {"damage": 1, "damage.prior": "Uniform(0, 2)", "damage.update": False}
    fit = bm.load(toy_path, set=changes).fit(progress=False)
    damage = fit.welfare(progress=False).draws["parameter_value"].sel(parameter="damage")
    assert list(fit.draws) == ["demand", "cost"]
    assert stats.kstest(damage, stats.uniform(0, 2).cdf).pvalue > 0.01


def test_welfare_with_an_outside_estimate_is_that_of_the_cut_posterior(toy, toy_path, tmp_path):
    outside = {"cost.prior": "Normal(2, 2)", "cost.update": False, "demand.prior": "Normal(10, 100)"}
    study = bm.load(toy_path, set=outside | {"sampler.welfare_draws": 1000})
    fit = bm.open_fit(study.fit(out=tmp_path, progress=False) and tmp_path, study)
    more = {"free_inputs": {"set": {"cost": 0}}, "both": {"set": {"cost": 0}, "tax": 1.5, "against": "free_inputs"}}
    table = fit.welfare(more, progress=False).summary().xs("consumer_surplus", level="measure")
    margin = 3 * toy.table["output"].mean()
    for policy, mean, deviation in (("taxed", margin, 3 / 20**0.5), ("both", margin + 2, np.hypot(3 / 20**0.5, 2))):
        exact = stats.norm(0.5 - 2 * mean / 3, 2 * deviation / 3).interval(0.95)
        np.testing.assert_allclose(table.loc[policy, ["lower", "upper"]].astype(float), exact, atol=0.25 * deviation)


def test_draws_are_added_until_the_ends_are_steady_or_the_fit_says_that_it_stopped_short(toy):
    short, extended = (toy.fit(welfare_draws=3, extend=extend, progress=False) for extend in (0, 6))
    assert "stopped short at 3 welfare draws" in short.welfare(progress=False).warnings[-1]
    row = extended.welfare(progress=False).summary().loc["taxed", "total_surplus"]
    assert extended.healthy
    assert 39 <= extended.run["welfare_draws"] < 1000
    assert max(row["lower_error"], row["upper_error"]) <= (row["upper"] - row["lower"]) / 10


def test_a_narrow_noisy_interval_is_named_but_only_a_wide_one_is_unhealthy(toy_fit):
    def with_change(size):
        draws = toy_fit.welfare().draws.copy(deep=True)
        at = {"policy": "same", "measure": "total_surplus"}
        draws["outcome"].loc[at] += size * np.random.default_rng(0).pareto(1.0, draws.sizes["sample"])
        return replace(toy_fit.welfare(), draws=draws)

    narrow, wide = with_change(1e-5), with_change(1.0)
    assert narrow.warnings == []
    assert "stopped short" in narrow.remarks[0] and "same" in narrow.remarks[0]
    assert "under same" in wide.warnings[0]


def test_identical_policies_share_the_chance_of_being_best_in_the_table_and_in_a_decision(toy):
    welfare = toy.fit(quick=True, progress=False).welfare({"twin": {"tax": -1.5}}, progress=False)
    decision, table = welfare.decision(), welfare.table().xs("total_surplus", level="measure")
    assert decision.table["prob_best"].to_dict() == table["prob_best"].to_dict()
    assert (table.loc["twin", "prob_best"], decision.confidence) == (0.5, 1)


def test_regret_and_the_value_of_information_match_the_normal_closed_form():
    draws = pd.DataFrame(np.random.default_rng(0).normal(size=(20_000, 2)), columns=["matters", "irrelevant"])
    gains = pd.DataFrame({"allow": draws["matters"] + 0.5, "block": 0.0})
    decision = decide("total", gains, pd.Series({"allow": -1.0, "block": 0.0}), draws)
    exact = stats.norm.pdf(0.5) - 0.5 * stats.norm.cdf(-0.5)
    assert (decision.best, decision.classical_best) == ("allow", "block")
    assert decision.table.loc["allow", "expected_regret"] == pytest.approx(exact, rel=0.05)
    assert decision.value_of_information["matters"] == pytest.approx(exact, rel=0.05)
    assert decision.value_of_information["irrelevant"] < 0.01 * exact


def test_a_weighted_standard_weighs_producer_surplus(toy_fit, summary):
    gain = toy_fit.welfare().decision("weighted", producer_weight=0.25).table.loc["taxed", "expected_gain"]
    assert gain == pytest.approx(summary.loc["taxed", "mean"] @ np.array([1, 0.25, 0, 0]))
