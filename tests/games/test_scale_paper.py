"""The published numbers of Mermelstein, Nocke, Satterthwaite and Whinston, on their own grid."""

import numpy as np
import pytest

import bayesmerge as bm
from bayesmerge.games.scale import search_commitments
from bayesmerge.inference.multiplicity import find_equilibria


@pytest.fixture(scope="module")
def study():
    return bm.load("duopoly")


@pytest.mark.parametrize(
    ("policy", "size", "consumer", "aggregate", "monopoly"),
    [("none", 22, 31.8, 89.6, 0.582), ("all", 26, 35.8, 105.8, 0.860), ("herfindahl_225", 26, 49.3, 118.1, 0.143)],
)
def test_tables_2_and_5(study, policy, size, consumer, aggregate, monopoly):
    outcomes = study.solve(policy, market_size=size).outcomes
    assert outcomes["consumer_surplus"] == pytest.approx(consumer, abs=0.15)
    assert outcomes["total_surplus"] == pytest.approx(aggregate, abs=0.2)
    assert outcomes["monopoly_rate"] == pytest.approx(monopoly, abs=0.01)
    assert outcomes["grid_limit_rate"] < 1e-6


def test_mergers_and_investment_by_state_are_those_of_section_4(study):
    states = study.game.states(study.values, study.policies["all"])
    assert states["probability"].sum() == pytest.approx(1)
    np.testing.assert_allclose(states.loc[[(3, 3), (2, 2), (2, 3)], "merger"], [1, 0, 0.59], atol=0.03)
    banned = study.game.states(study.values, study.policies["none"])
    np.testing.assert_allclose(banned.loc[[(0, 5), (5, 0)], "investment1"], [0.04, 2.19], atol=0.03)  # Table 3


@pytest.mark.parametrize("routes", [{"starts": 8}, {"starts": 0, "ranges": {"market_size": (22, 30)}}])
def test_the_search_finds_both_equilibria_of_table_10(study, routes):
    values = study.values | {"augment_cost_low": 4.8, "augment_cost_high": 6.2, "greenfield_cost_high": 6.7}
    found = find_equilibria(study.game, values, study.data, study.policies["none"], **routes)
    np.testing.assert_allclose(sorted(found.summary()["total_surplus"]), [74.2, 76.8], atol=0.2)
    assert all(study.game.deviation_gain(values, None, study.policies["none"], f.solution) < 1e-6 for f in found)


def test_the_search_finds_one_equilibrium_at_the_baseline(study):
    ranges = {"market_size": (22, 30)}
    assert len(find_equilibria(study.game, study.values, study.data, study.policies["none"], ranges=ranges)) == 1


@pytest.mark.slow
def test_every_published_cell_reproduces_but_the_misprints_and_table_9s_split(study):
    table = study.replicate()
    assert table["computed"].notna().all()
    # Tighter than the stated tolerances for most rows, which allow for the paper's own simulation error.
    bounds = {"total_surplus": 0.2, "price": 0.01, "quantity": 0.1, "capital": 0.06, "merger_rate": 0.3}
    bounds |= {"monopoly_rate": 1.0, "duopoly_rate": 1.0, "merger_spurs_investment": 0.3}
    bounds |= {"entrant_value": 0.1, "blocking_cost": 0.06}
    bound = table["cell"].str.rpartition(": ")[2].map(bounds).fillna(0.15)
    assert (table["gap"].abs() <= table["tolerance"])[table["table"] == "Table 1"].all()
    differing = table[(table["gap"].abs() > bound) & (table["status"] != "misprint")]
    assert set(differing["table"]) == {"Table 9"}
    assert differing["cell"].str.endswith(("incumbent_value", "entrant_value")).all()
    tally = table.attrs["tally"]
    assert tally["tests"]["cells"] - tally["tests"]["within_tolerance"] == len(differing) + 2  # two in Figure 31
    assert tally["effects"]["right_sign"] == tally["effects"]["signed"] > 150


@pytest.mark.slow
@pytest.mark.parametrize(("size", "best"), [(22, "capital_2_8_min_3"), (26, "herfindahl_0.225")])
def test_the_search_finds_the_papers_best_commitment(study, size, best):
    assert search_commitments(study.game, study.values | {"market_size": size}).index[0] == best


@pytest.mark.slow
def test_the_limit_on_investment_does_not_bind(study):
    unlimited = bm.load("duopoly", set={"max_investment": 20})
    assert unlimited.solve("all").outcomes == pytest.approx(study.solve("all").outcomes, abs=1e-6)
