"""The steel merger on the published calibration: welfare, remedies and incentives."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesmerge as bm
from bayesmerge.errors import InputError
from bayesmerge.games import investment
from bayesmerge.games.investment import MergerPolicy, best_remedy, smallest_remedy
from bayesmerge.games.investment.panel import cost_effects
from bayesmerge.games.investment.paper import steel
from bayesmerge.games.investment.paper.replicate import merger_effects
from bayesmerge.games.investment.policies import equilibrium_under, industry_under
from bayesmerge.games.investment.remedies import surplus
from bayesmerge.games.investment.welfare import accounts
from bayesmerge.numerics.smolyak import smolyak

TRUTH, MERGER = steel.PUBLISHED, MergerPolicy(merger=True)
PUBLISHED = pd.read_csv(Path(__file__).parents[2] / "models/steel/published.csv", index_col=["table", "cell"])


@pytest.fixture(scope="module")
def panel():
    return steel.calibration()


def outcomes(panel, policy):
    return accounts(TRUTH, panel, policy, equilibrium_under(TRUTH, panel, policy).capital)


def test_the_calibration_has_the_costs_of_table_4(panel):
    costs = np.asarray(cost_effects(TRUTH, panel)[0])
    np.testing.assert_allclose(costs - costs[-1], [0.18, 0.21, 0.25, 0.24, 0.25, 0.25, 0], atol=1e-9)


def test_table_7s_surpluses_reproduce(panel):
    computed = {cell: value for _, cell, value in merger_effects(TRUTH, panel)}
    for column in "1234":
        for measure, tolerance in (("consumer_surplus", 0.2), ("producer_surplus", 0.05)):
            cell = f"{measure} ({column})"
            assert computed[cell] == pytest.approx(PUBLISHED.published["7", cell], rel=tolerance)
    for cell in ("total_surplus (1)", "total_surplus (2)"):
        assert computed[cell] == pytest.approx(PUBLISHED.published["7", cell], rel=0.05)


def test_the_firms_values_add_up_to_producer_surplus(panel):
    industry, (values, capital) = industry_under(TRUTH, panel, MERGER), equilibrium_under(TRUTH, panel, MERGER)
    result = accounts(TRUTH, panel, MERGER, capital)
    grid, first = smolyak(5, 3), values.year(0)
    later = float(grid.evaluate(first.coefficients, first.locate(capital[:, 1:2])).sum() * industry.capital_unit)
    totals = {name: float(value) for name, value in result[0].items()}
    assert totals["producer_surplus"] == pytest.approx(float(result[1]["producer_surplus"][0]) + 0.9 * later, rel=1e-6)
    assert totals["total_surplus"] == pytest.approx(
        totals["consumer_surplus"] + totals["parties_profit"] + totals["rivals_profit"]
    )


def test_a_divestiture_moves_capital_and_the_actual_one_changes_nothing(panel):
    def stocks(**options):
        return np.asarray(industry_under(TRUTH, panel, MergerPolicy(**options)).capital)

    untouched = stocks(merger=True, divest={})
    moved = stocks(merger=True, divest={"Kobe": 0.015, "NKK": 0.003})
    np.testing.assert_array_equal(moved, stocks(merger=True))
    np.testing.assert_allclose(moved - untouched, untouched[0] * np.array([-0.018, 0.003, 0, 0, 0.015]), atol=1e-12)
    np.testing.assert_allclose(stocks()[:2], np.array([0.6, 0.4]) * 1.263)


def test_the_remedies_lower_the_price_and_fade(panel):
    effect = np.asarray(
        outcomes(panel, MERGER)[1]["price"] - outcomes(panel, MergerPolicy(True, divest={}))[1]["price"]
    )
    assert np.all(effect < 0) and np.all(np.diff(effect) > 0)


@pytest.mark.parametrize(("standard", "horizon"), [("consumer", "long"), ("total", "short")])
def test_no_random_divestiture_beats_the_best(panel, standard, horizon):
    best, column = best_remedy(TRUTH, panel, standard, horizon), standard == "total"
    top = surplus(TRUTH, panel, MergerPolicy(True, divest=best.divest), horizon)[int(column)]
    assert best.at_limit == (standard == "consumer")
    for parts in np.random.default_rng(0).dirichlet([1, 1, 1, 3, 1], 10):
        other = MergerPolicy(True, divest=dict(zip(panel.rivals, (0.3 * parts[:4]).tolist(), strict=True)))
        assert surplus(TRUTH, panel, other, horizon)[int(column)] < top


def test_the_smallest_remedy_just_suffices_and_grows_with_the_probability(panel):
    draws = TRUTH | {"efficiency_gain": np.linspace(0.18, 0.22, 10)}
    even, sure = (smallest_remedy(draws, panel, chance, "short", buyers={"Kobe": 1}) for chance in (0.5, 0.9))
    assert even.size < sure.size and sure.probability == 0.9 and not sure.at_limit
    worst_but_one = TRUTH | {"efficiency_gain": float(draws["efficiency_gain"][1])}

    def consumers(policy):
        return surplus(worst_but_one, panel, policy, "short")[0]

    less, enough = (consumers(MergerPolicy(True, divest={"Kobe": sure.size - cut})) for cut in (0.002, 0))
    assert less < consumers(MergerPolicy()) <= enough


def test_a_remedy_that_cannot_suffice_says_so_and_none_is_needed_if_consumers_gain(panel):
    hopeless = smallest_remedy(TRUTH | {"efficiency_gain": 0.0}, panel, 0.9, "short")
    assert hopeless.at_limit and hopeless.probability == 0
    assert smallest_remedy(TRUTH | {"efficiency_gain": 0.4}, panel, 0.9, "short").size == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda panel: best_remedy(TRUTH, panel, size=1.5), "not smaller than the firm"),
        (lambda panel: best_remedy(TRUTH, panel, "consumers"), "Did you mean 'consumer'"),
        (lambda panel: best_remedy(TRUTH, panel, horizon="medium"), "unknown horizon"),
        (lambda panel: smallest_remedy(TRUTH, panel, 90), "at most 1"),
        (lambda panel: smallest_remedy(TRUTH, panel, buyers={"Fuji": 1}), "unknown buyer 'Fuji'"),
    ],
)
def test_a_senseless_remedy_search_is_refused(panel, call, message):
    with pytest.raises(InputError, match=message):
        call(panel)


@pytest.mark.slow
def test_marginal_gains_equal_marginal_costs_and_have_the_sign_of_the_response(panel):
    table = investment.investment_incentives(TRUTH, panel)
    before, after = (outcomes(panel, policy)[1] for policy in (MergerPolicy(), MERGER))
    for group in ("parties", "rivals"):
        total, invested = table.loc[group, "total", "dynamic"], float(before[f"{group}_investment"][0])
        rate = invested / float(before[f"{group}_capital"][0])
        assert total.no_merger == pytest.approx(1000 * (0.363 + 2 * 0.885 * rate))
        assert np.sign(total.change) == np.sign(after[f"{group}_investment"][0] - invested)


@pytest.mark.slow
def test_replicate_computes_every_cell_and_reproduces_the_merged_firms_incentives():
    table = bm.load("steel").replicate().reset_index().astype({"table": str})
    assert not table.computed.isna().any()
    incentives = table[(table.table == "9") & table.cell.str.startswith("total")]
    assert (incentives.gap.abs() <= np.maximum(0.05 * incentives.published.abs(), 10)).all()
