"""Each check on a case where it must raise the alarm, and on one where it must not."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmerge as bm
from bayesmerge.inference.checks.equilibria import equilibrium_check
from bayesmerge.inference.checks.predictive import leave_one_out, predictive_check
from bayesmerge.inference.checks.sensitivity import identification, prior_conflicts, prior_sensitivity
from bayesmerge.inference.priors import parse_prior
from bayesmerge.inference.sampling import method
from bayesmerge.tasks.runner import Runner
from bayesmerge.welfare.anchors import policy_anchors

KEYS = ["predictive", "prior_sensitivity", "identification", "multiplicity", "value_of_information"]


def diagnosed(path, data=None, **changes):
    return bm.load(path, data, changes).fit(progress=False).diagnose(progress=False)


@pytest.mark.parametrize("key", KEYS)
def test_a_sound_fit_raises_no_alarm(toy_fit, key):
    finding = toy_fit.diagnose(progress=False)[key]
    assert finding["alarm"] is False
    assert finding["sentence"].endswith(".")


def test_a_trend_that_the_model_lacks_fails_the_predictive_check(toy, toy_path):
    trending = toy.table.assign(output=lambda table: table["output"] + np.linspace(-4, 4, 20))
    finding = diagnosed(toy_path, trending)["predictive"]
    assert finding["alarm"]
    assert "output" in finding["sentence"]


def test_a_prior_at_odds_with_the_data_is_flagged_for_parameters_and_welfare(toy_path):
    finding = diagnosed(toy_path, **{"demand.prior": "Normal(14, 0.5)"})["prior_sensitivity"]
    assert finding["alarm"]
    assert finding["parameters"]["demand"]["prior"] > finding["threshold"]
    assert finding["welfare"]["total_surplus under taxed"]["prior"] > finding["threshold"]


def summary_of(path, data=None, **changes):
    fit = bm.load(path, data, changes).fit(progress=False)
    fit.welfare(progress=False)
    return " ".join(str(fit).split())


def test_a_run_cautions_without_being_asked_when_the_data_contradict_a_prior_or_the_model(toy, toy_path, toy_fit):
    assert "contradict" not in str(toy_fit)
    assert "misses the data" not in str(toy_fit)
    assert "they pull demand down to" in summary_of(toy_path, **{"demand.prior": "Normal(14, 0.5)"})
    trending = toy.table.assign(output=lambda table: table["output"] + np.linspace(-12, 12, 20))
    text = summary_of(toy_path, trending, **{"sampler.mode_starts": 0})
    assert "outside its 95% band for output" in text
    assert "No search was made for other modes" in text


@pytest.mark.parametrize(
    ("prior", "median", "conflict"),
    [
        ("LogNormal(0, 1)", 0.02, True),
        ("LogNormal(0, 1)", 0.2, False),
        ("HalfNormal(1)", 0.001, False),  # The game itself ends at 0.
        ("HalfNormal(1)", 3.5, True),
        ("Uniform(1, 2)", 1.001, True),
    ],
)
def test_a_posterior_piled_at_a_bound_contradicts_the_prior_unless_the_bound_is_the_games(prior, median, conflict):
    draws = median + 1e-4 * np.linspace(-1, 1, 50)[:, None]
    assert bool(prior_conflicts({"x": parse_prior(prior)}, draws, ([0.0], [np.inf]))) == conflict


def test_a_parameter_that_the_data_ignore_is_loose_and_drives_the_choice(toy_path):
    findings = diagnosed(toy_path, **{"damage": 3, "damage.prior": "LogNormal(1, 0.5)"})
    assert findings["identification"]["alarm"]
    assert [list(entry["weights"]) for entry in findings["identification"]["loose_combinations"]] == [["damage"]]
    assert findings["value_of_information"]["alarm"]
    assert "learning damage would help most" in findings["value_of_information"]["sentence"]


def test_a_ridge_is_reported_as_a_combination():
    rng = np.random.default_rng(0)
    prior, along = pd.DataFrame(rng.normal(size=(4000, 2)), columns=["a", "b"]), rng.normal(size=4000) / np.sqrt(2)
    (loose,) = identification(pd.DataFrame({"a": along, "b": -along}), prior)["loose_combinations"]
    assert loose["weights"]["a"] * loose["weights"]["b"] == pytest.approx(-0.5, abs=0.02)


def test_power_scaling_matches_the_conjugate_derivative():
    # Prior N(0, 1) and a reading of 2 with unit noise: the mean moves by -1/2 and the log deviation by -1/4.
    draws = pd.Series(np.random.default_rng(0).normal(1, 0.5**0.5, 200_000))
    found = prior_sensitivity(draws.to_frame("x"), pd.DataFrame(), -(draws**2) / 2, -((draws - 2) ** 2) / 2)
    assert found["parameters"]["x"]["prior"] == pytest.approx(np.log(2) * np.hypot(0.5 / 0.5**0.5, 0.25), rel=0.02)


@pytest.mark.parametrize(("draws", "share", "alarms"), [(1000, 0.65, (0.9, 1)), (120, 0.1, (0, 0.01))])
def test_the_sensitivity_alarm_allows_for_its_own_noise(draws, share, alarms):
    rng, raised = np.random.default_rng(0), []
    for _ in range(100):  # The prior holds `share` of the precision of one parameter, and 10% of two others'.
        theta = pd.DataFrame(rng.normal(size=(draws, 3)))
        log_prior = -(theta**2) @ [share, 0.1, 0.1] / 2
        raised.append(prior_sensitivity(theta, pd.DataFrame(), log_prior, log_prior)["alarm"])
    assert alarms[0] <= np.mean(raised) <= alarms[1]


def test_leave_one_out_matches_refitting_and_counts_repeated_observations():
    rng = np.random.default_rng(0)
    values, counts = rng.normal(size=15), rng.integers(0, 4, 15)
    total, size = values @ counts, counts.sum()
    draws = rng.normal(total / size, size**-0.5, (8000, 1))
    found = leave_one_out({"y": counts * stats.norm.logpdf(values, draws)}, {"y": counts})
    exact = counts @ stats.norm.logpdf(values, (total - values) / (size - 1), (1 + 1 / (size - 1)) ** 0.5)
    assert found["valid"]
    assert found["elpd"] == pytest.approx(exact, abs=0.1)
    each = np.repeat(stats.norm.logpdf(values, (total - values) / (size - 1), (1 + 1 / (size - 1)) ** 0.5), counts)
    assert found["standard_error"] == pytest.approx(each.std() * size**0.5, rel=0.02)
    assert not leave_one_out({"y": stats.norm.logpdf(40 * draws - 40 * draws.mean())}, {"y": np.ones(1)})["valid"]


@pytest.mark.parametrize(("competition", "several"), [(0.1, False), (8.0, True)])
def test_fierce_competition_between_chains_has_several_equilibria(competition, several):
    changes = {f"fixed_effect_{firm}": 2.5 for firm in (1, 2, 3)} | {"competition": competition, "entry_cost": 1}
    study = bm.load("clubs", set=changes)._resolved
    scenarios = {name: study.scenarios[name] for name in ("status_quo", "entry_subsidy")}
    draws = pd.DataFrame([study.values])
    cases = policy_anchors(study.game, study.data, scenarios, study.values, draws, Runner())
    anchors = {name: case.anchor for name, case in cases.items()}
    found = equilibrium_check(study.game, study.data, scenarios, draws, anchors, "producer_surplus", Runner())
    assert found["alarm"] is several
    assert (found["policies"]["entry_subsidy"]["change_range"] is not None) is several
    assert found["policies"]["status_quo"]["deviation_gain"] < 1e-8


SHORT = {"sampler.chains": 1, "sampler.warmup": 20, "sampler.draws": 80, "sampler.likelihood_ratio": False}


def test_calibration_passes_when_the_data_come_from_the_likelihood(toy_path, tmp_path):
    study = bm.load(toy_path, set=SHORT | {"sampler.welfare_draws": 40})
    result = study.calibrate(40, policies=["taxed"], out=tmp_path, progress=False)
    summary = pd.read_csv(tmp_path / "calibration.csv", index_col="quantity")
    assert list(summary.index) == ["demand", "cost", "total_surplus under taxed"]
    assert not result.failures
    fits = result.replications
    assert (fits["rank"] > 0.5).eq(fits["truth"] > fits["mean"]).mean() > 0.85
    assert (summary["rank_p_value"] > 0.01).all()
    assert (summary[["coverage", "classical_coverage"]] >= 0.85).all(axis=None)
    assert summary.loc["cost", "classical_rmse"] == pytest.approx(20**-0.5, rel=0.35)


def test_calibration_sees_draws_that_ignore_their_outside_estimates(toy_path, monkeypatch):
    outside = {"cost.prior": "Normal(2, 6)", "cost.update": False, "demand.prior": "Normal(10, 100)"}
    study = bm.load(toy_path, set=SHORT | outside | {"sampler.draws": 40, "sampler.mode_starts": 0})

    def spread_of_ranks():
        fits = study.calibrate(12, policies=["taxed"], progress=False).replications
        return fits.loc[fits["quantity"] == "total_surplus under taxed", "rank"].std()

    assert spread_of_ranks() > 0.2  # Uniform ranks have 0.29, and those in an interval nine times too wide 0.09.
    monkeypatch.setattr(method, "_transport", lambda *_: None)
    assert spread_of_ranks() < 0.18


def test_calibration_fails_when_they_do_not_and_counts_failed_replications(toy_path):
    study = bm.load(toy_path, set=SHORT | {"simulated_noise": 5, "unsolvable_above": 3.8})
    result = study.calibrate(20, progress=False)
    assert result.summary().loc["cost", "coverage"] < 0.6
    assert result.summary().loc["cost", "rank_p_value"] < 0.05
    assert 0 < len(result.failures) == 20 - result.summary().loc["cost", "fits"]
    assert "no equilibrium was found" in str(result)


def test_data_are_simulated_on_the_fitted_equilibrium_but_for_the_priors(toy, monkeypatch):
    likelihood, anchors = replace(toy._resolved.likelihood(), anchor="fitted"), []

    def simulate_near(game, *arguments):
        anchors.append(arguments[-1])
        return game.simulate(*arguments[:-1])

    monkeypatch.setattr(type(toy.game), "simulate_near", simulate_near)
    draws = np.tile(toy._resolved.start, (3, 1))
    predictive_check(likelihood, toy._resolved.tables["main"].frame, draws, draws[:2], Runner(cores=1))
    assert anchors == ["fitted"] * 3 + [None] * 2


def test_one_draw_without_an_equilibrium_raises_the_alarm(toy_path):
    study = bm.load(toy_path, set={"unsolvable_above": 5})._resolved
    scenarios, draws = {"free": study.scenarios["free"]}, pd.DataFrame([study.values, study.values | {"demand": 30}])
    alarms = [
        equilibrium_check(study.game, study.data, scenarios, rows, {"free": None}, "output", Runner())["alarm"]
        for rows in (draws[:1], draws)
    ]
    assert alarms == [False, True]
