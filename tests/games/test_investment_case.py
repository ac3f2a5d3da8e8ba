"""The study `case`: closed forms for Cournot, a steady start, the two questions, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import bayesmerge as bm
from bayesmerge.errors import InputError, InputWarning
from bayesmerge.games.investment import MergerPolicy
from bayesmerge.games.investment.case import offsetting_efficiency, safe_divestiture, static_simulation
from bayesmerge.games.investment.path.audit import Audit
from bayesmerge.games.investment.path.primitives import primitives
from bayesmerge.games.investment.path.search import search
from bayesmerge.games.investment.policies import industry_under
from bayesmerge.games.investment.remedies import surplus
from bayesmerge.markets.screens import nocke_whinston

FOUR = {"firm": ["A", "B", "C", "D"], "share": [30, 20, 35, 15]}


def case(table=FOUR, **changes):
    return bm.load("case", pd.DataFrame(table), {"merging": ["A", "B"]} | changes)


def change(study, **values):
    apart, merged = (study.solve(policy, **values) for policy in ("no_merger", "merger"))
    assert apart.converged and merged.converged
    return merged.paths - apart.paths, pd.Series(merged.outcomes) - pd.Series(apart.outcomes)


@pytest.mark.parametrize("elasticity", [0.8, 1.0, 2.5])
def test_without_scale_the_merger_is_the_textbook_one(elasticity):
    study, values = case(), {"market_elasticity": elasticity, "efficiency_gain": 0.02, "scale_economy": 0.0}
    shares = np.array([0.3, 0.2, 0.35, 0.15])
    costs = 1 - shares / elasticity
    after = np.append(np.exp(-0.02) * (0.6 * costs[0] + 0.4 * costs[1]), costs[2:])
    price = after.sum() / (3 - 1 / elasticity)
    consumers = -quad(lambda p: 100 * p**-elasticity, 1, price)[0]
    profits = 100 * (price ** (1 - elasticity) * elasticity * np.sum((1 - after / price) ** 2) - shares @ (1 - costs))
    expected = [100 * (price - 1), consumers, consumers + profits]
    np.testing.assert_allclose(static_simulation(values, study.data).iloc[0], expected)
    yearly, present = change(study, **values)
    np.testing.assert_allclose(yearly.price, price - 1, rtol=1e-3)
    np.testing.assert_allclose(present[["consumer_surplus", "total_surplus"]], 10 * np.array(expected[1:]), rtol=2e-3)
    saving = 1 - np.exp(-offsetting_efficiency(study.values | values, study.data))
    assert saving[0] == pytest.approx(float(nocke_whinston(shares, (0, 1), elasticity)), rel=2e-3)


def test_a_fringe_keeps_its_output_and_shares_may_be_fractions():
    named = case({"firm": [*"ABCD", "Others"], "share": [0.2, 0.2, 0.2, 0.2, 0.2]}, market_elasticity=1.0)
    left_out = case({"firm": list("ABCD"), "share": [20] * 4})
    np.testing.assert_allclose(named.data.shares, left_out.data.shares)
    # Three firms of cost 0.8 facing 1/P - 0.2: 3 (1 - 0.8/P) = 1 - 0.2 P.
    price = np.roots([0.2, 2, -2.4]).max()
    yearly = change(named, efficiency_gain=0.0, scale_economy=0.0)[0]
    np.testing.assert_allclose(yearly.price, price - 1, rtol=1e-3)
    profits = (1 / price - 0.2) * (price - 0.8) - 0.8 * 0.2 + 0.2 * (price - 1)
    np.testing.assert_allclose(yearly.producer_surplus, 100 * profits, rtol=1e-3)


def test_the_industry_starts_steady_at_its_shares_and_a_swing_is_warned_of():
    study = case(FOUR | {"share": [45, 20, 33, 2], "capital": [10, 900, None, 300]}, demand_growth=0.02)
    result = study.solve()
    assert result.paths.parties_share.iloc[0] == pytest.approx(65) and not result.remarks
    capital = result.solution().value.capital
    np.testing.assert_allclose(capital / capital[:, :1] / 1.02 ** np.arange(21), 1, atol=0.07)
    assert result.deviation_gain() < 1e-4 * result.outcomes["producer_surplus"]
    assert "capital would swing" in study.solve(capital_return=0.5).remarks[-1]


def test_selling_one_of_two_equal_parties_to_a_firm_without_capital_restores_its_cost():
    study = case(FOUR | {"share": [30, 30, 35, 5], "capital": [1, 1, 1, 1e-9]}, efficiency_gain=0.0)
    costs = []
    for policy in (MergerPolicy(), MergerPolicy(merger=True, divest={"D": 0.5})):
        industry = industry_under(study.values, study.data, policy)
        costs.append(np.asarray(industry.firm_costs - industry.scale_economy * np.log(industry.capital)))
    np.testing.assert_allclose(costs[1], costs[0][[0, 2, 1]], rtol=1e-6)


def test_the_safe_divestiture_just_suffices_or_none_does():
    study = case(FOUR | {"share": [25, 20, 51, 4]})
    draws = study.values | {"efficiency_gain": np.linspace(0.04, 0.08, 10)}
    remedy = safe_divestiture(draws, study.data)
    worst_but_one = study.values | {"efficiency_gain": draws["efficiency_gain"][1]}
    apart, less, enough = (
        surplus(worst_but_one, study.data, policy, "long")[0]
        for policy in (MergerPolicy(), *(MergerPolicy(True, divest={"D": remedy.size - cut}) for cut in (0.002, 0)))
    )
    assert less < apart <= enough and remedy.divest["C"] == 0
    hopeless = safe_divestiture(study.values | {"efficiency_gain": -0.05}, study.data)
    assert hopeless.at_limit and hopeless.probability == 0


def test_the_findings_state_the_screens_and_what_is_prior():
    study = case()
    draws = {name: np.full(8, value) for name, value in study.values.items()}
    draws["market_elasticity"] = np.linspace(1, 2, 8)
    found = study.game.exhibits(study.values, study.data, draws, {})
    assert "from 2,750 to 3,950, a change of 1,200" in found["Concentration and the static simulation"]
    assert "harmed by the merger of A and B is above 99%" in found["The merger's effect"]
    assert found["Divestiture"].startswith("No divestiture up to 50%")
    assert "no margin was given" in found["How much is prior"]
    assert len(found["Changes year by year"]) == 21


@pytest.mark.parametrize(
    ("columns", "changes", "message"),
    [
        ({}, {"merging": ["A", "Z"]}, "unknown firm 'Z'.*Choose from: A, B, C, D"),
        ({}, {"merging": ["A", "B", "C"]}, "exactly two"),
        ({"share": [40, 30, 35, 15]}, {}, "120% of the market"),
        ({"share": [0.4, 0.3, 0.35, 0.15]}, {}, "120% of the market"),
        ({"share": [40, 30, 0, 15]}, {}, "C has a share of 0"),
        ({"margin": [0.95, None, None, None]}, {}, "margin of A, 95.0%, cannot go.*elasticity of 0.32"),
        ({"margin": [None, 0.01, None, None]}, {}, "margin of B.*towards 20"),
        ({"margin": [20, 0.13, None, None]}, {}, "margin of B.*same unit"),
        ({"margin": [120, None, None, None]}, {}, "A has a margin of 120"),
        ({"capital": [1, 2, -3, 4]}, {}, "C has capital -3"),
        ({"firm": ["A", "B", "Rest", "Others"]}, {}, "no named rival"),
        ({}, {"market_elasticity": 0.3}, "above 0.35"),
        ({}, {"buyer": "A"}, "unknown buyer"),
        ({}, {"years": 1000}, "less than or equal to 60"),
    ],
)
def test_bad_facts_are_refused_with_the_fix(columns, changes, message):
    with pytest.raises(InputError, match=message):
        case(FOUR | columns, **changes)


def test_a_small_firm_is_kept_out_by_a_reply_that_its_rivals_plans_do_not_show():
    shares = [2.12, 10.21, 39.43, 1.16, 2.23, 7.41, 9.16, 26.42, 1.86]
    capital = [358, 4858, 3666, 552, 379, 981, 2039, 3728, 791]
    study = case({"firm": list("ABCDEFGHI"), "share": shares, "capital": capital}, market_elasticity=3.848)
    values = {"efficiency_gain": 0.0278, "scale_economy": 0.107, "adjustment_cost": 3.01}
    result = study.solve("merger", **values)
    assert result.converged and any("rests on that reply" in remark for remark in result.remarks)
    game = primitives(industry_under(study.values | values, study.data, MergerPolicy(merger=True)))
    found = search(game, may_quit=True)
    audit = Audit(game, found.path, *found.firms)
    assert audit.distant(True, reply=False) > 5e-3 * audit.value and audit.distant(True) < 1e-4 * audit.value


def test_a_market_that_shrinks_too_fast_for_any_capital_says_so():
    result = case(depreciation=0, demand_growth=-0.1).solve(adjustment_cost=4)
    assert not result.converged and "Raise demand_growth" in result.remarks[0]


@pytest.mark.parametrize("shares", [[53, 26, 21], [57, 22, 21]], ids=["whole", "short by rounding"])
def test_a_duopoly_with_very_inelastic_demand_fails_and_says_why(shares):
    study = case({"firm": ["A", "B", "C"], "share": shares})
    result = study.solve("merger", market_elasticity=0.62, scale_economy=0.08, adjustment_cost=1.4)
    assert not result.converged and "Raise the elasticity above 1," in result.remarks[0]


def test_a_market_that_is_mostly_fringe_is_warned_of():
    with pytest.warns(InputWarning, match="have 10.0% of the market"):
        case(FOUR | {"share": [3, 2, 3.5, 1.5]})


@pytest.mark.slow
def test_a_handler_edits_the_table_and_the_parties_and_gets_a_healthy_answer(command, tmp_path):
    assert command("init", "case", "mine")[0] == 0
    (tmp_path / "mine/firms.csv").write_text("firm,share\nMüller & Co.,0.7\n3M,0.1\nNA,0.2\n", encoding="utf-8")
    file = tmp_path / "mine/model.toml"
    file.write_text(file.read_text("utf-8").replace('"Alder", "Birch"', '"3M", "NA"'), encoding="utf-8")
    code, output, _ = command("run", "mine", "--out", "out")
    assert code == 0 and "HHI goes from 5,400" in " ".join(output.split())
    assert bm.open_fit("out").warnings == []
