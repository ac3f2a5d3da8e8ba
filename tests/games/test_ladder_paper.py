"""The quality ladder against Hollenbeck's equations and figures."""

import jax
import numpy as np
import pandas as pd
import pytest

import bayesmerge as bm
from bayesmerge.games.ladder import LadderSettings, MergerPolicy, deviation
from bayesmerge.games.ladder.equilibrium import priced
from bayesmerge.games.ladder.mergers import merger_stage
from bayesmerge.games.ladder.paper.replicate import _product_market
from bayesmerge.games.ladder.paper.sweeps import steady_state
from bayesmerge.games.ladder.system import System
from bayesmerge.studies.bundled import locate
from bayesmerge.studies.published import read_published

DUOPOLY = LadderSettings(max_firms=2, levels=3, cost_types=16)
LADDER = DUOPOLY.ladder
UNEQUAL, EQUAL = (int(LADDER.index(np.array(state))) for state in [(3, 1), (3, 3)])


@pytest.fixture(scope="module")
def study():
    return bm.load("buyouts")


@pytest.fixture(scope="module")
def bargain(study):
    """A monopoly is worth 32, and its two parts 20 and 4, or 12 each. The merger cost is U(0, 10).

    By equations 4, 5 and 7, a proposal with surplus S succeeds with chance S / 20, at a mean cost of S / 4:

    | Proposal | S   | Chance | Price     | Buyer's value        | Seller's value       |
    | second   | 8   | 0.4    | 4 + 4     | 20 + 0.4 (4 - 2)     | 4 + 0.4 x 4          |
    | first    | 5.6 | 0.28   | 5.6 + 2.8 | 20.8 + 0.28 x 1.4    | 5.6 + 0.28 x 2.8     |
    """
    point = study.values | {"merger_cost": 5.0, "synergy": 0.0, "logit_scale": 0.05}
    worth = np.zeros(len(LADDER.view_state))
    for state, each in {(3, 0): (32, 0), (3, 1): (20, 4), (3, 3): (12, 12)}.items():
        worth[LADDER.views_of(np.array(state))] = each
    return priced(DUOPOLY, point, MergerPolicy()), worth


def test_the_seller_gets_half_the_gross_surplus_and_the_buyer_pays_the_cost(bargain):
    primitives, worth = bargain
    stage = jax.jit(merger_stage, static_argnums=0)(LADDER, primitives.rules, worth)
    assert stage.probability[0, UNEQUAL] == pytest.approx(0.28 + 0.72 * 0.4, abs=1e-3)
    assert stage.payment[0, UNEQUAL] == pytest.approx(0.28 * 8.4 + 0.72 * 0.4 * 8, abs=1e-3)
    assert stage.cost[UNEQUAL] == pytest.approx(0.28 * 1.4 + 0.72 * 0.4 * 2, abs=2e-3)


@pytest.mark.parametrize("code", ["likelihood", "search", "deviation check"])
def test_every_version_of_the_merger_stage_gives_the_values_worked_out_on_paper(bargain, code):
    primitives, worth = bargain
    if code == "likelihood":
        value = jax.jit(merger_stage, static_argnums=0)(LADDER, primitives.rules, worth).value.T
    elif code == "search":
        system = System(LADDER, primitives)
        value = system.merger_values((system.after_deals @ worth).reshape(-1, 2, 2))[..., 0]
    else:
        value = deviation._bargain(LADDER, primitives, 0.0, worth)[LADDER.view]
    np.testing.assert_allclose(value[UNEQUAL], [21.192, 6.384], atol=2e-3)
    # Of two equal firms the proposer buys, so each gets half of the same joint gain.
    np.testing.assert_allclose(value[EQUAL], (21.192 + 6.384) / 2, atol=2e-3)


@pytest.fixture(scope="module")
def published():
    return read_published(locate("buyouts").parent).set_index(["table", "cell"])["published"]


def test_demand_meets_figure_1(study, published):
    computed = pd.Series(_product_market(study.game.settings, study.values))["Figure 1"]
    gap = (computed - published["Figure 1"]).dropna().abs()
    assert len(gap) == 36
    assert gap.max() < 0.015


def test_mergers_do_what_table_3_says_of_them(study, published):
    """Nothing is fitted to the merger column."""
    point = study.values | {"synergy": 0.0}
    solution, means = steady_state(study.game.settings, point, MergerPolicy())
    assert study.game.deviation_gain(point, None, MergerPolicy(), solution) < 1e-6
    for name, gap in {"merger_rate": 0.03, "innovation_rate": 0.1, "mean_consumer_surplus": 0.25}.items():
        assert means[name] == pytest.approx(published["3", f"{name} mergers"], abs=gap)


@pytest.mark.parametrize(
    "costs", [(4.66, 0.51, 3.33, 0.24), (1.58, 0.44, 7.26, 0.43), (3.36, 0.73, 7.49, 0.18)], ids=str
)
def test_contests_that_damped_induction_circles_are_solved(study, costs):
    point = study.values | dict(
        zip(["entry_cost", "step_cost_low", "step_cost_high", "logit_scale"], costs, strict=True)
    )
    assert study.game.compiled_solve(point, None, MergerPolicy(allow_mergers=False)).converged
