"""The solver along the path: against the grid, closed forms and a check of its own, with firms that may quit."""

import json
import re
import runpy
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import bayesmerge as bm
from bayesmerge.games.investment import MergerPolicy, boxes
from bayesmerge.games.investment.deviation import deviation_gain
from bayesmerge.games.investment.equilibrium import Equilibrium
from bayesmerge.games.investment.model import predicted_rates
from bayesmerge.games.investment.paper import steel
from bayesmerge.games.investment.path.audit import Audit, exact_profits
from bayesmerge.games.investment.path.explain import explain_failure
from bayesmerge.games.investment.path.primitives import primitives
from bayesmerge.games.investment.path.search import profits, search, stayers
from bayesmerge.games.investment.policies import industry_under

random_industry = runpy.run_path(Path(__file__).parents[2] / "benchmarks/random_industries.py")["random_industry"]


def floor(capital, years, price, adjustment, depreciation, discount=0.9):
    """What selling up and never producing brings, by a search over the rate of investment."""
    rates, worth = np.linspace(depreciation - 1, 0, 20_001), 0.0
    for _ in range(years - 1):
        worth = np.max(-price * rates - adjustment * rates**2 + discount * worth * (1 - depreciation + rates))
    return worth * capital


def gain(industry, path, may_quit):
    return deviation_gain(industry, 0, Equilibrium(None, np.exp(path.T)), may_quit)


@pytest.fixture(scope="module")
def merged():
    return industry_under(steel.PUBLISHED, steel.calibration(), MergerPolicy(merger=True))


@pytest.fixture
def three_firms(tmp_path):
    """A study of the released format, in which B and C cannot both stay."""
    firms = {"firm": list("ABC"), "capital": [450.7, 273.0, 270.2], "output": [484.2, 285.1, 230.7]}
    pd.DataFrame(firms).assign(year=2025, price=1, fringe_price=1, fringe_output=2332.3).to_csv(tmp_path / "firms.csv")
    (tmp_path / "moments.csv").write_text("moment,value,standard_error\nrivals_capital,60,10\nprice,1.05,0.01\n")
    (tmp_path / "model.toml").write_text(
        'game = "investment"\nbaseline = "apart"\nlikelihood = "moments"\n'
        '[tables]\nmain = "firms.csv"\nmoments = "moments.csv"\n'
        '[settings]\nmerging = ["A", "B"]\nfinal_year = 2029\ndepreciation = 0.0619\nfirst_steps = false\n'
        "[parameters]\ninvestment_price = 1\nadjustment_cost = 0.6416\nquadratic_cost = 0\nsubstitution = 3.519\n"
        "efficiency_gain = 0.02\nscale_economy = 0.1457\n[policies.apart]\n[policies.merger]\nmerger = true\n"
    )
    return tmp_path


@pytest.mark.parametrize(("quadratic", "depreciation", "upkeep"), [(0.0, 0.0, 0.0), (0.1, 0.02, 0.02)])
def test_the_path_agrees_with_the_grid(merged, quadratic, depreciation, upkeep):
    changes = {"quadratic": quadratic, "depreciation": depreciation, "upkeep": upkeep}
    industry = merged._replace(technology=merged.technology._replace(**jax.tree.map(jax.numpy.float64, changes)))
    found, grid = search(primitives(industry), may_quit=False), boxes.solve(industry)
    assert grid.converged and not found.cause
    np.testing.assert_allclose(np.exp(found.path.T), grid.value.capital, rtol=0.015)  # Kobe is 1.1% off.


def test_the_three_statements_of_the_market_agree(merged):
    game = primitives(merged)
    path = game.start + np.linspace(0, 1, 21)[:, None] * [1, 0, -1, 0.5, -4]
    expected = jax.jit(type(merged).market)(merged, np.exp(path.T)).value.profits.T / 1000
    assert (expected == 0).any()
    np.testing.assert_allclose(profits(game, path), expected, rtol=1e-9)
    np.testing.assert_allclose(exact_profits(game, path), expected, rtol=1e-9)


def test_the_check_sees_that_kobe_would_quit_and_that_it_would_stay_where_that_pays(merged):
    game = primitives(merged)
    held, free = search(game, may_quit=False).path, search(game, may_quit=True).path
    kobe = 1000 * game.present_value(profits(game, held) - game.spending(held))[-1]
    assert gain(merged, held, may_quit=False) < 1e-3
    assert gain(merged, held, may_quit=True) > 1000 * floor(0.159, 21, 0.363, 0.885, 0) - kobe > 1
    assert stayers(game, free).tolist() == [True] * 4 + [False] and gain(merged, free, may_quit=True) < 0.01
    # Selling up is a local best reply for NKK too, once it has gone far enough.
    wrong = np.column_stack([held[:, 0], game.run_down()[:, 1], held[:, 2:]])
    assert gain(merged, wrong, may_quit=True) > 100


def test_steel_says_that_holding_kobe_is_a_restriction_and_lets_it_quit(command):
    held, free = (json.loads(command("solve", "steel", "--json", "--policy", "merger", *more)[1]) for more in
                  ((), ("--specification", "firms_may_quit")))  # fmt: skip
    assert held["converged"] and "restriction binds on Kobe" in held["remarks"][0] and "NKK" not in held["remarks"][0]
    assert held["firms"]["Kobe"]["quits"] is None and 1970 < free["firms"]["Kobe"]["quits"] < 1980
    assert held["firms"]["Kobe"]["value"] < floor(159, 21, 0.363, 0.885, 0) < free["firms"]["Kobe"]["value"]
    assert sum(firm["value"] for firm in free["firms"].values()) == pytest.approx(free["outcomes"]["producer_surplus"])


def test_the_weaker_firm_quits_and_failures_name_their_cause(three_firms):
    held, free = (bm.load(three_firms, set={"firms_may_quit": may}) for may in (False, True))
    result = free.solve()
    assert [firm["quits"] for firm in result.details["firms"].values()] == [None, None, 2027]
    assert any("second equilibrium, in which B would quit" in remark for remark in result.remarks)
    for failed, cause in ((held.solve(), "C would run capital down"), (free.solve("merger"), "whether C should stay")):
        assert not failed.converged and cause in failed.remarks[0]
    assert "too inelastic" in free.solve(substitution=0.05).remarks[0]


def test_the_gradient_with_a_quitter_equals_differences_of_whole_solves(three_firms):
    study = bm.load(three_firms, set={"firms_may_quit": True})

    @jax.jit
    def moments(values):
        return study.game.model_moments(values, study.data, study.policies["apart"]).value

    slopes = jax.jit(jax.jacrev(moments))(study.values)
    for name, value in study.values.items():
        more, less = (moments(study.values | {name: value + step}) for step in (1e-6, -1e-6))
        np.testing.assert_allclose(slopes[name], (more - less) / 2e-6, rtol=1e-3, atol=1e-4)
    assert abs(slopes["scale_economy"][0]) > 0.1


def test_random_industries_are_solved_and_no_firm_is_worth_less_than_its_sales():
    rng, solved = np.random.default_rng(7), 0
    for number in range(30):
        industry = random_industry(rng)
        game = primitives(industry)
        if not (found := search(game, may_quit=True)).cause:
            solved += 1
            values = game.present_value(exact_profits(game, found.path) - game.spending(found.path))
            least = floor(industry.capital, industry.years, 1.0, game.adjustment[0], game.depreciation)
            assert np.all(values > 0.9999 * least)
            assert number % 10 or gain(industry, found.path, may_quit=True) < 1e-3 * values.sum()
    assert solved >= 27


def test_capital_that_must_be_maintained_has_no_closing_boom():
    industry = random_industry(np.random.default_rng(1), 3, 60)._replace(scale_economy=0.03)
    game = primitives(industry)._replace(depreciation=0.08, firm_costs=np.zeros(3), start=np.full(3, 3.5))
    booms = {}
    for upkeep in (0.0, 0.08):
        relative = search(game._replace(upkeep=upkeep), may_quit=True).path[:, 0] - np.log(game.revenue)
        booms[upkeep] = relative[-1] - relative[-11]
    assert booms[0.0] > 0.2 and abs(booms[0.08]) < 0.03


KOBE = pytest.mark.xfail(strict=True, reason="the path misses Kobe's first two rates, by 0.006 and 0.0034")


@pytest.mark.slow
@pytest.mark.parametrize("firms", [slice(4), pytest.param(slice(4, None), marks=KOBE)], ids=["others", "Kobe"])
def test_investment_rates_along_the_path_are_those_of_the_grid(firms):
    study = bm.load("steel", set={"solver": "path"})
    path, grid = (predicted_rates(study.values, study.data, level) for level in (None, 3))
    assert path.converged and grid.converged
    np.testing.assert_allclose(path.value[firms], grid.value[firms], atol=0.003)


@pytest.mark.slow
def test_a_panel_can_be_drawn_along_the_path():
    study = bm.load("steel", set={"solver": "path"})
    drawn = study.simulate(0, investment_noise=0.005)
    np.testing.assert_allclose(drawn.capital, bm.load("steel").simulate(0, investment_noise=0.005).capital, rtol=0.03)


@pytest.mark.parametrize("point", [(0.3533, 0.7872, 1.1061, 0.1049, 0.1892), (0.3367, 0.8609, 0.9926, 0.1052, 0.2024)])
def test_kobe_is_held_where_its_branch_is_about_to_end(point):
    names = ("investment_price", "adjustment_cost", "substitution", "scale_economy", "efficiency_gain")
    result = bm.load("steel").solve(**dict(zip(names, point, strict=True)))
    assert result.converged and result.details["firms"]["Kobe"]["quits"] is None


def nth_industry(seed, position):
    rng = np.random.default_rng(seed)
    return [random_industry(rng) for _ in range(position + 1)][-1]


@pytest.mark.parametrize(
    ("seed", "position"),
    [(2718, 97), (2718, 99), (0, 51), (2718, 120)],
    ids=["comeback", "late exit", "growth", "duopoly"],
)
def test_no_winding_path_pays_in_a_reported_equilibrium(seed, position):
    game = primitives(nth_industry(seed, position))
    found = search(game, may_quit=True)
    assert not found.cause
    for audit in (Audit(game, found.path, firm) for firm in range(len(game.start))):
        assert audit.distant(True, reply=False) < 5e-4 * (audit.value + np.exp(game.start[audit.firm]))


def test_a_large_gain_from_staying_is_a_failure_that_says_how_large():
    industry = nth_industry(2718, 26)
    game = primitives(industry)
    found = search(game, may_quit=True)
    assert found.cause == "cycle"
    whole = game.present_value(exact_profits(game, found.path) - game.spending(found.path)).sum()
    message = explain_failure(game, True, list("ABCDEFG"), 0)
    stated = re.search(r"whether E should .* it quits, .* gain ([\d.]+)% of the industry's value by staying", message)
    assert float(stated[1]) == pytest.approx(100 * Audit(game, found.path, 4).distant(True, False) / whole, rel=0.1)
