import numpy as np
import pandas as pd
import pytest

import bayesmerge as bm
from bayesmerge.errors import InputError
from bayesmerge.games.lifecycle import LifecycleSettings
from bayesmerge.games.lifecycle.compiled import life_at
from bayesmerge.games.lifecycle.data import prepare
from bayesmerge.games.lifecycle.paper.two_step import two_step
from bayesmerge.games.lifecycle.paper.two_step.estimator import from_policies
from bayesmerge.games.lifecycle.paper.two_step.first_stage import FirstStage, first_stage
from bayesmerge.games.lifecycle.paper.two_step.forward import Industries
from bayesmerge.games.lifecycle.paper.two_step.second_stage import Design, baseline, incumbent_parameters, value_terms
from bayesmerge.tables.spec import Table

# Many firms and little noise, so that one history pins the policies down; and no private learning or cost shock,
# which the two methods model differently.
SHARES = {"entry_cost_decline": 0.015, "entry_shock": 0.17, "scrap_value": 0.2, "exit_shock": 0.15}
WORLD = SHARES | {"pool": 2000, "firm_panel": True, "entry_cost": 2e-5, "cost_shock": 1e-5, "spillover": 1}
WORLD |= {"output_noise": 0.005, "price_noise": 0.002, "firm_noise": 0.05}
TRUTH = {"entry_cost": 2e-5 * 3 * 250_000, **SHARES, "elasticity": 3.345}


@pytest.fixture(scope="module")
def world():
    return bm.load("sram", set=WORLD)


@pytest.fixture(scope="module")
def panel(world):
    return bm.load("sram", world.simulate(0), WORLD).data


@pytest.fixture(scope="module")
def estimate(world, panel):
    return two_step(panel, world.game.settings, industries=6)


@pytest.fixture(scope="module")
def given_true_policies(world, panel):
    life = life_at(world.game.settings, world.values, world.policies["free_entry"], world.solve().solution().value)[1]
    log_output = np.log(250_000 * life.industry.output)
    paths = {
        "demand": log_output + 3.345 * np.log(3 * life.industry.price),
        "at_cost": log_output + 3.345 * np.log(life.industry.price / life.industry.cost),
        "entry": life.turnover.entry_score,
        "exit": -life.turnover.stay_score[:, 1],
    }
    equations = (
        {"log_price": -3.345, "demand": 1.0},
        {"at_cost": 1.0, "log_cournot_output": 1.0},
        {"entry": 1.0},
        {"exit": 1.0},
    )
    policies = FirstStage(*map(pd.Series, equations), np.zeros(1), pd.DataFrame(paths))
    return from_policies(policies, Design(world.game.settings, True, 22, 2, 2000, 0), panel), life


def test_the_second_stage_recovers_the_parameters_from_the_true_policies(given_true_policies):
    assert given_true_policies[0].estimates.to_dict() == pytest.approx(TRUTH, rel=0.05)


def test_both_steps_recover_the_parameters_from_a_large_panel(estimate):
    # The exit shock is left out: one history's exit rates vary too little to pin it down.
    assert estimate.estimates.drop("exit_shock").to_dict() == pytest.approx(
        {name: value for name, value in TRUTH.items() if name != "exit_shock"}, rel=0.3
    )


def test_simulated_free_entry_surplus_is_that_of_the_solved_game(given_true_policies):
    result, life = given_true_policies
    revenue = 3 * 250_000 * life.industry.price * life.industry.output
    assert result.welfare()["consumer_surplus"] == pytest.approx(0.9 ** np.arange(30) @ revenue / 2.345, rel=0.002)


def test_fixed_policy_regulation_moves_entry_and_consumers_as_it_should(estimate):
    free, protected, taxed = estimate.welfare(), estimate.welfare(24), estimate.welfare(entry_multiplier=0.5)
    assert protected["consumer_surplus"] < taxed["consumer_surplus"] < free["consumer_surplus"]
    assert taxed["entrants"] < free["entrants"]
    assert estimate.welfare(120)["entrants"] == 1
    constant = estimate.welfare(constant_entry_cost=True)
    assert constant["entry_cost_savings"] < free["entry_cost_savings"]
    assert constant["consumer_surplus"] == free["consumer_surplus"]


def test_the_papers_inequalities_recover_the_marginal_cost_of_a_cournot_market():
    # Five firms with cost 2 face demand 1000 / price^3, so the price is 2 / (1 - 1/15).
    output = 1000 / (2 * 15 / 14) ** 3 / 5
    equations = (
        {"log_price": -3.0, "constant": np.log(1000)},
        {"constant": np.log(output)},
        {"constant": 9.0},
        {"constant": -9.0},
    )
    policies = FirstStage(*map(pd.Series, equations), np.zeros(1), pd.DataFrame(index=range(6)))
    design = Design(LifecycleSettings(horizon=6, pool=5), False, 6, 1, 600, 0)
    terms = [value_terms(policies, design, baseline(policies, design), year) for year in range(3)]
    costs = incumbent_parameters(terms)[["cost_constant", "cost_experience", "cost_rival_experience"]]
    np.testing.assert_allclose(costs, [2, 0, 0], atol=0.005)


def test_the_papers_first_stage_recovers_the_policies_that_made_a_panel():
    production = {"constant": 5.0, "log_firms": -0.8, "log_experience": 0.3, "time": 0.1}
    equations = {}, production, {"constant": -1.5, "time": 0.05}, {"constant": -1.0, "log_experience": -0.15}
    policies = FirstStage(*map(pd.Series, equations), np.array([-1.0, 0, 1]), pd.DataFrame(index=range(15)))
    industries = Industries(policies._replace(demand=pd.Series({"log_price": -3.0})), 3000, 1, 0)
    output = pd.DataFrame([industries.advance().output[0] for _ in range(15)])
    frame = output.rename_axis(index="year", columns="firm").stack().rename("q").reset_index().query("q > 0")
    frame["price"] = (frame.groupby("year")["q"].transform("sum") / 1e5) ** (-1 / 3)
    data = prepare(Table(frame), LifecycleSettings(pool=3000, output_scale=1e4))
    found = first_stage(data, 3000, policies.shifters, matched=False)
    assert found.demand["log_price"] == pytest.approx(-3)
    assert found.production[list(production)[1:]].to_dict() == pytest.approx(
        {k: production[k] for k in list(production)[1:]}
    )
    assert found.exit["log_experience"] == pytest.approx(-0.15, abs=0.05)


def test_the_bootstrap_scatters_the_estimates(world, panel):
    samples = two_step(panel, world.game.settings, industries=1, alternatives=600).bootstrap(2)
    assert samples.notna().all(axis=None)
    assert (samples.std() > 0).all()


@pytest.mark.slow
def test_the_command_line_gives_the_two_step_estimate(command):
    assert command("simulate", "sram", "--set", "firm_panel=true", "--out", "panel.csv")[0] == 0
    status, output, _ = command("estimate", "sram", "--data", "panel.csv", "--method", "two-step")
    assert status == 0
    assert "entry_cost_in_money" in output


def test_a_yearly_table_is_refused(world):
    with pytest.raises(InputError, match="firm panel with prices"):
        world.estimate("two-step")


def test_a_panel_without_exits_is_refused():
    panel = bm.load("sram", set={"firm_panel": True}).simulate(0).astype({"year": int}).query("year <= 1993")
    survivors = panel[panel.groupby("firm")["year"].transform("max") == 1993]
    study = bm.load("sram", survivors, {"firm_panel": True})
    with pytest.raises(InputError, match="both entries and exits"):
        two_step(study.data, study.game.settings, industries=2, alternatives=300)
