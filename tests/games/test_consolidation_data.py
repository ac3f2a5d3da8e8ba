"""Histories that the consolidation game accepts and refuses, and the first steps that make one."""

import io

import jax
import numpy as np
import pandas as pd
import pytest

import bayesmerge as bm
from bayesmerge.errors import InputError
from bayesmerge.games import Table
from bayesmerge.games.consolidation import ConsolidationSettings, first_steps
from bayesmerge.games.consolidation.industry import Industry
from bayesmerge.games.consolidation.lattice import space_of
from bayesmerge.games.consolidation.settings import month_number

SMALL = {"max_firms": 5}
HISTORY = """month,event,firm,level,target,synergy
2000-01,start,a,4,,
2000-01,start,b,3,,
2000-01,start,c,2,,
2000-01,start,d,1,,
2000-02,innovate,a,,,
2000-04,merge,b,,c,1
2000-06,exit,d,,,
2001-12,end,,,,
"""


def load(text, tmp_path, **changes):
    (tmp_path / "history.csv").write_text(text)
    return bm.load("hdd/simulated", tmp_path / "history.csv", SMALL | changes)


def test_the_simulated_history_has_the_published_facts():
    study = bm.load("hdd/simulated")
    table, (lattice, moves, _) = study.table, space_of(study.game.settings)
    totals = table["event"].value_counts()
    assert totals[["start", "innovate", "exit", "enter", "merge"]].tolist() == [13, 61, 5, 1, 6]
    assert len(study.data.moves) == 248
    assert len(study.data.states) == 360
    assert len(lattice.counts) * study.game.settings.frontier_levels == 76_160
    months = np.flatnonzero(np.append(moves.kind, -1)[study.data.moves] >= 0)
    made = study.data.moves[months]
    mergers = np.column_stack([1996 + months // 12, moves.mover[made] + 1, moves.target[made] + 1])
    assert mergers.tolist() == [[2001, 3, 3], [2002, 1, 2], [2006, 4, 1], [2009, 1, 1], [2011, 4, 1], [2012, 1, 1]]


def test_the_first_releases_study_gives_its_likelihood():
    """The variant has that study's settings, values and events, and no setting or parameter that came later."""
    study = bm.load("hdd/simulated")
    terms = jax.jit(lambda data: study.game.observe(study.values, data, study.policies["threshold_3"]).pointwise())
    totals = {site: float(values.sum()) for site, values in terms(study.data).items()}
    assert totals == pytest.approx({"move": -281.76170686707997, "synergy": -7.386294361119892}, rel=1e-11)


def test_events_move_the_state_in_the_next_month(tmp_path):
    study = load(HISTORY, tmp_path)
    states = space_of(study.game.settings).lattice.counts[study.data.states[[1, 2, 4, 6]], :4]
    assert states.tolist() == [[1, 1, 1, 1], [2, 1, 0, 1], [1, 0, 1, 1], [0, 0, 1, 1]]
    assert study.data.frontier[:3].tolist() == [4, 4, 5]


def test_a_jump_past_the_frontier_is_censored_if_synergy_stops_there(tmp_path):
    data = load(HISTORY.replace("c,1\n", "c,5\n"), tmp_path, synergy_moves_frontier=False).data
    assert (data.synergy[3], data.frontier[4]) == (2, 8)


def test_an_event_whose_rate_is_fixed_at_zero_is_not_blamed_on_the_solver(tmp_path):
    study = load(HISTORY, tmp_path, **{"synergy_rate": 0, "synergy_rate.prior": "none"})
    with pytest.raises(bm.SolveError, match="The game solves, but gives no probability to 1 of the data's 'synergy'"):
        study.estimate()


def test_names_and_the_order_of_rows_change_nothing(tmp_path):
    table = pd.read_csv(io.StringIO(HISTORY)).replace({"a": "z", "b": "a"}).sample(frac=1, random_state=0)
    ours, theirs = load(HISTORY, tmp_path).data, bm.load("hdd/simulated", table, SMALL).data
    for name in ("states", "frontier", "moves", "synergy"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2000-02,exit,b,,,", "two firms move in 2000-02, here and in row 6"),
        ("2000-03,innovate,x,,,", "'x' is an unknown firm"),
        ("2000-05,innovate,c,,,", "'c' has already exited or been acquired"),
        ("2000-07,merge,a,,d,0", "'d' has already exited"),
        ("2000-07,merge,a,,b,0", "the observed policy forbids this merger"),
        ("2000-03,merge,a,,a,0", "cannot acquire itself"),
        ("2000-03,merge,a,,b,", "give the levels that the merged firm gained"),
        ("2000-03,merge,a,,,1", "needs a target"),
        ("2000-03,innovate,a,,b,", "only a merger has a target"),
        ("2000-03,innovate,b,3,,", "leave 'b' at level 2"),
        ("2000-03,depreciate,d,,,", "cannot fall"),
        ("2000-08,enter,d,,,", "has appeared before"),
        ("2000-01,start,e,5,,", "a level from 1 to 4"),
        ("2000-01,start,e,,,", "a level from 1 to 4"),
        ("2000-03,start,e,1,,", "start rows share one month"),
        ("2002-01,innovate,a,,,", "span 2000-01 to 2001-12"),
        ("2001-11,end,,,,", "one end row"),
        ("2000-03,,b,,,", "value is missing"),
        ("2000-03,trend,,,,", "Set frontier_trend"),
        ("2000-03,innovate,c,2,,", "set rivals_keep_level = true"),
    ],
)
def test_an_impossible_event_is_refused_with_its_row(tmp_path, row, message):
    with pytest.raises(InputError, match=f"row 10.*{message}"):
        load(f"{HISTORY}{row}\n", tmp_path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"max_firms": 3}, "row 5.*Raise max_firms"),
        ({"max_firms": 40}, "543,004 states"),
        ({"recognition": 0.5}, "at most 1/6"),
        ({"end_month": "2001-06", "decline_month": "2001-01"}, "row 9.*Set end_month"),
        ({"policies.threshold_4.end_year": 2030}, "end_year"),
        ({"policies.threshold_4.promised_threshold": 5}, "only tighten"),
        ({"policies.threshold_3.price_cap": -0.5}, "row 7.*forbids"),
    ],
)
def test_settings_and_policies_that_do_not_fit_are_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        load(HISTORY, tmp_path, **changes)


def test_a_market_table_is_interpolated(tmp_path):
    study = load(HISTORY, tmp_path)
    market = pd.DataFrame({"month": [month_number("2000-01"), month_number("2000-04")], "revenue": [1.0, 4.0]})
    data = study.game.prepare({"main": study._resolved.tables["main"], "market": Table(market)})
    assert data.market.revenue[:5].tolist() == [1, 2, 3, 4, 4]


def test_instruments_recover_the_elasticity():
    rng = np.random.default_rng(0)
    disk, shock, noise = rng.normal(size=(3, 400))
    years = np.arange(400) / 12
    log_price = disk + shock + noise - 0.4 * years
    months = pd.period_range("1990-01", periods=400, freq="M")
    quantity = np.exp(-1.3 * log_price + 0.1 * years + shock)
    sales = pd.DataFrame({"month": months, "quantity": quantity, "price": np.exp(log_price), "disk": disk})
    demand = first_steps.estimate_demand(sales, ["disk"])
    assert demand.standard_errors["log_price"] < 0.07  # least squares is off by a third
    assert demand.coefficients["log_price"] == pytest.approx(-1.3, abs=3 * demand.standard_errors["log_price"])
    moved = sales.assign(price=2 * sales["price"], quantity=2**-1.3 * quantity)  # along the same demand curves
    pd.testing.assert_frame_equal(first_steps.market_table(sales, 1.3, 1.0), first_steps.market_table(moved, 1.3, 1.0))


def test_shares_give_back_the_history_that_made_them():
    settings = ConsolidationSettings(level_step=0.03)  # so small a step leaves every firm a share
    events = {1: ("innovate", "c"), 2: ("innovate", "a"), 4: ("merge", "b", "c", 3), 5: ("enter", "e")}
    events |= {6: ("depreciate", "a"), 7: ("exit", "d")}
    industry, rows = Industry(settings, 4), []
    for firm, level in {"a": 3, "b": 2, "c": 1, "d": 0}.items():
        industry.start(0, firm, level)
    for month in range(9):
        costs = np.exp(-0.5 * industry.frontier - 0.03 * np.array(list(industry.levels.values())))
        price = costs.sum() / (len(costs) - 1 / 1.1)
        shares = zip(industry.levels, 1.1 * (1 - costs / price), strict=True)
        rows += [(f"2000-{month + 1:02d}", firm, share, price) for firm, share in shares]
        if month in events:
            industry.apply(month, *events[month])
    panel = pd.DataFrame(rows, columns=["month", "firm", "share", "price"])
    levels = first_steps.productivity(first_steps.marginal_costs(panel, 1.1), settings)
    mergers = pd.DataFrame({"month": ["2000-05"], "firm": ["b"], "target": ["c"]})
    truth = industry.table(7)
    truth["month"] = [f"2000-{month + 1:02d}" for month in truth["month"]]
    pd.testing.assert_frame_equal(first_steps.history(levels, mergers, settings), truth)

    quarterly = first_steps.history(levels[levels["month"].isin(["2000-01", "2000-04", "2000-07"])], mergers, settings)
    assert bm.load("hdd/simulated", quarterly, SMALL).data.frontier[-1] == industry.frontier


def test_the_fixed_cost_regression_gives_the_settings():
    accounts = pd.DataFrame({"year": [2000, 2001, 2002, 2003, 2004], "level": [1, 3, 2, 4, 4]})
    accounts["fixed_cost"] = 12 * (0.1 + 0.02 * (accounts["year"] - 2000) + 0.03 * (accounts["level"] - 1))
    found = first_steps.fixed_cost_regression(accounts, 2000).coefficients
    assert found.to_dict() == pytest.approx(
        {"accounting_cost_trend": 0.02, "accounting_cost_step": 0.03, "constant": 0.1}
    )


def test_shares_in_percent_are_refused():
    with pytest.raises(InputError, match=r"row 1.*Divide percentages"):
        first_steps.marginal_costs(pd.DataFrame({"month": ["2000-01"], "firm": "a", "share": 40.0, "price": 1.0}), 1.1)


def test_first_steps_read_numbers_held_as_text_and_name_a_cell_that_is_none():
    panel = pd.DataFrame({"month": "2000-01", "firm": ["a", "b"], "share": ["0.6", "0.4"], "price": "2"})
    assert first_steps.marginal_costs(panel, 2.0)["cost"].tolist() == pytest.approx([1.4, 1.6])
    with pytest.raises(InputError, match=r"row 2, column 'share': 40% is not a number"):
        first_steps.marginal_costs(panel.assign(share=["0.6", "40%"]), 2.0)


def states(year, firms=3):
    return pd.DataFrame({"month": [f"{year}-01", f"{year}-02"], "level1": 0, "level2": firms, "frontier": 1})


def test_a_history_inside_the_decline_of_demand_is_pointed_out(recwarn):
    small = {"max_firms": 4, "levels": 2}
    bm.load("hdd", states(2024), small | {"decline_month": "2040-01", "end_month": "2050-12"})
    assert not recwarn.list
    with pytest.warns(bm.InputWarning, match="runs past decline_month.* only 21% is left"):
        bm.load("hdd", states(2024), small)


@pytest.mark.parametrize(("choke_price", "warned"), [(1.2, True), (1.6, False)])
def test_a_price_above_the_choke_price_is_pointed_out(choke_price, warned):
    study = bm.load("hdd", states(2001), {"max_firms": 4, "levels": 2, "choke_price": choke_price})
    # Three equal firms at an elasticity of 1 charge one and a half times their cost.
    cautions = study.game.cautions(study.values | {"elasticity": 1.0}, study.data)
    assert [text.endswith("Set choke_price above 1.5.") for text in cautions] == [True] * warned


def test_the_disk_drive_history_gets_no_caution():
    study = bm.load("hdd")
    assert study.game.cautions(study.values, study.data) == []


def test_an_option_that_does_nothing_alone_is_pointed_out():
    with pytest.warns(bm.InputWarning, match="hhi_increase_cap, which does nothing without hhi_cap"):
        bm.load("hdd", set={"policies.threshold_1.hhi_increase_cap": 200})


def test_events_that_pass_the_highest_frontier_are_pointed_out():
    events = HISTORY.replace("2000-04,", "2000-03,innovate,a,,,\n2000-04,")
    with pytest.warns(bm.InputWarning, match="take it 1 steps further"):
        bm.load("hdd/simulated", io.StringIO(events), SMALL | {"frontier_levels": 5})


def test_first_steps_say_what_does_not_fit_a_history():
    def history(*firms, frontier=4):
        rows = [(f"2000-0{month}", firm, 4, frontier) for month, seen in enumerate(firms, 1) for firm in seen]
        levels = pd.DataFrame(rows, columns=["month", "firm", "level", "frontier"])
        return first_steps.history(levels, pd.DataFrame(columns=["month", "firm", "target"]), ConsolidationSettings())

    with pytest.raises(InputError, match="b returns after a gap"):
        history("ab", "a", "ab")
    with pytest.raises(InputError, match="first_frontier = 7"):
        history("ab", "ab", frontier=7)
    with pytest.warns(bm.InputWarning, match="exit of c, d does not fit"):
        history("abcd", "a")


def test_monthly_sales_are_not_taken_for_quarterly_ones_in_silence(recwarn):
    sales = pd.DataFrame({"month": ["2000-01", "2000-02"], "quantity": 3.0, "price": 1.0})
    assert first_steps.market_table(sales, 1.0, 1.0, months_a_row=1)["revenue"].tolist() == [3, 3]
    assert not recwarn.list
    with pytest.warns(bm.InputWarning, match="give months_a_row=1"):
        first_steps.market_table(sales, 1.0, 1.0)
