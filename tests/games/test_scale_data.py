"""The duopoly's panel: what is refused, and the likelihood of what is not."""

import numpy as np
import pandas as pd
import pytest

import bayesmerge as bm
from bayesmerge.errors import InputError
from bayesmerge.inference.posterior import log_likelihood_and_gradient

COLUMNS = ["period", "capital1", "capital2", "merger", "operating1", "operating2", "investment1", "investment2"]
HISTORY = pd.DataFrame([(1, 0, 0, 0, 0, 0, 2, 3), (2, 2, 3, 1, 0, 5, 1, 0), (3, 1, 4, 0, 1, 4, 0, 1)], columns=COLUMNS)
SMALL = {"max_capital": 7, "max_investment": 4, "market_size": 22}


@pytest.mark.parametrize(
    ("row", "changes", "message"),
    [
        (2, {"capital2": 8}, "row 4, column 'capital2'.*beyond the grid"),
        (2, {"investment2": 4}, "row 4, column 'investment2'.*beyond the grid"),
        (0, {"investment1": 5}, "row 2, column 'investment1'.*max_investment"),
        (1, {"operating2": 4}, "row 3, column 'merger'.*does not add up: 2 and 3 became 0 and 4"),
        (2, {"merger": 1}, "row 4, column 'merger'.*does not add up"),
        (1, {"merger": 0}, "row 3, column 'operating1'.*without a merger"),
        (0, {"investment1": 1}, "row 3, column 'capital1'.*exceeds last period"),
        (1, {"investment2": np.nan}, "row 3, column 'investment2'.*empty"),
        (1, {"operating1": np.nan}, "row 3, column 'investment1'.*no firm is there"),
        (2, {"capital1": np.nan, "operating1": 0}, "row 4, column 'capital1'.*appeared or vanished"),
        (2, {"merger": 1, "operating1": np.nan, "operating2": 5}, "row 4, column 'operating1'.*entry_probability"),
    ],
)
def test_an_impossible_row_is_refused_with_its_place(row, changes, message, tmp_path):
    table = HISTORY.astype(float)
    table.loc[row, list(changes)] = list(changes.values())
    table.astype("Int64").to_csv(tmp_path / "panel.csv", index=False)
    with pytest.raises(InputError, match=message):
        bm.load("duopoly", tmp_path / "panel.csv", SMALL)


@pytest.mark.parametrize(("policy", "message"), [("none", "forbids a merger of 2 and 3"), ("planner", "benchmark")])
def test_the_policy_in_force_must_be_able_to_produce_the_data(policy, message):
    with pytest.raises(InputError, match=message):
        bm.load("duopoly", HISTORY, SMALL | {"observed_policy": policy})


def test_depreciation_is_not_inferred_across_a_gap_or_between_markets():
    table = pd.concat([HISTORY.assign(market="a", period=[1, 2, 5]), HISTORY.assign(market="b", period=[6, 7, 8])])
    assert list(bm.load("duopoly", table, SMALL).data.continues) == [True, False, False, True, True, False]


@pytest.fixture(scope="module")
def delayed():
    """A large simulated panel with a Markov authority and delayed entry, and its likelihood."""
    changes = SMALL | {"observed_policy": "markov_aggregate", "entry_probability": 0.6, "error_rate": 0.05}
    changes |= {"entry_probability.prior": "Beta(2, 2)", "market_size.prior": "LogNormal(3, 0.2)"}
    template = pd.concat([HISTORY.assign(market=str(number)) for number in range(1500)])
    template[COLUMNS[1:]] = [3, 2, 0, 3, 2, 0, 0]
    table = bm.load("duopoly", template, changes).simulate(seed=0)
    study = bm.load("duopoly", table, changes)._resolved
    return table, study.start, study.likelihood().anchored(study.start), changes


def test_the_gradient_matches_finite_differences(delayed):
    _, truth, likelihood, _ = delayed

    def value(theta):
        return log_likelihood_and_gradient(likelihood, theta)[0]

    differences = [(value(truth + step) - value(truth - step)) / 2e-5 for step in 1e-5 * np.eye(len(truth))]
    np.testing.assert_allclose(log_likelihood_and_gradient(likelihood, truth)[1], differences, rtol=1e-3, atol=0.1)


def test_simulated_panels_come_from_the_likelihood(delayed):
    """The score at the truth, measured in standard deviations, is small; a few percent away it is not."""
    table, truth, likelihood, _ = delayed
    assert table["operating2"].isna().any()

    def standardised_score(theta):
        score = log_likelihood_and_gradient(likelihood, theta)[1]
        moved = [log_likelihood_and_gradient(likelihood, theta * (1 + 0.003 * e))[1] for e in np.eye(len(theta))]
        return score / np.sqrt(np.abs((np.diag(moved) - score) / (0.003 * theta)))

    assert np.abs(standardised_score(truth)).max() < 3.5
    assert np.abs(standardised_score(truth * np.where(np.arange(len(truth)) == 0, 1.1, 1))).max() > 5


def test_relabelling_the_firms_leaves_the_likelihood_unchanged(delayed):
    table, truth, likelihood, changes = delayed
    swapped = table.rename(columns=lambda name: name.translate(str.maketrans("12", "21")))
    other = bm.load("duopoly", swapped, changes)._resolved.likelihood().anchored(truth)
    assert log_likelihood_and_gradient(other, truth)[0] == pytest.approx(
        log_likelihood_and_gradient(likelihood, truth)[0], abs=1e-5
    )


def test_the_likelihood_is_finite_where_firms_would_never_invest(delayed):
    _, truth, likelihood, _ = delayed
    value, gradient = log_likelihood_and_gradient(likelihood, np.concatenate([[50, 60, 70], truth[3:]]))
    assert np.isfinite([value, *gradient]).all()


def test_periods_that_never_follow_each_other_are_pointed_out():
    with pytest.warns(bm.InputWarning, match="no market has two consecutive periods"):
        bm.load("duopoly", HISTORY.assign(period=[1965, 1970, 1975]), SMALL)
