"""The consolidation game's shortcuts, on inputs that strain them. The truth is the game at every level and month."""

import jax
import numpy as np
import pandas as pd
import pytest

import bayesmerge as bm
from bayesmerge.errors import SolveError
from bayesmerge.games import Table
from bayesmerge.games.consolidation import ConsolidationGame, MergerPolicy, equilibrium, resolution, welfare
from bayesmerge.games.consolidation.settings import month_number

STUDY = bm.load("hdd")
FREE = MergerPolicy()


def build(firms=(2, 2), **changes):
    """A few months of firms at level 1, on a frontier that has not yet moved, with 25 years to go."""
    game = ConsolidationGame(STUDY.game.settings.model_copy(update={"max_firms": 4, "levels": 2} | changes))
    rows = {"month": month_number("2001-01") + np.arange(len(firms)), "level1": firms, "frontier": 1}
    rows |= {f"level{level}": 0 for level in range(2, game.settings.levels + 1)}
    return game, game.prepare({"main": Table(pd.DataFrame(rows))})


def surplus(evaluation):
    return float(evaluation.outcomes["total_surplus"])


RUNAWAY = {"elasticity": 0.9, "logit_scale": 2.0, "trend_rate": 0.12}  # the frontier outruns the nodes
SHARP = {"elasticity": 1.1, "logit_scale": 0.3, "frontier_innovation_cost": 3.0}  # choices turn between them


@pytest.mark.parametrize(("strain", "top"), [(RUNAWAY, 64), (SHARP, 32), (SHARP | {"logit_scale": 0.12}, 32)])
def test_welfare_takes_more_nodes_where_the_studys_are_too_few(strain, top):
    (game, data), values = build(frontier_levels=top), STUDY.values | strain
    full, all_data = game.unreduced(data)
    truth, coarse = full.evaluate(values, all_data, FREE), welfare.evaluate(game.settings, values, data, FREE)
    assert not coarse.converged
    found = game.evaluate(values, data, FREE)
    assert found.converged
    error, coarse_error = (abs(surplus(one) / surplus(truth) - 1) for one in (found, coarse))
    assert error < 2e-3
    assert not coarse_error < 10 * error  # NaN, if its values overflowed
    ours, theirs = (one.strategies(values, own, FREE).firm_values() for one, own in ((game, data), (full, all_data)))
    np.testing.assert_allclose(ours, theirs, rtol=5e-3)


def test_a_rare_race_to_a_high_frontier_is_not_left_out():
    game, data = build((5, 5), max_firms=9, levels=3, revenue=2.0)
    race = {"elasticity": 1.22, "logit_scale": 0.19, "innovation_cost": 0.23, "frontier_innovation_cost": 1.3}
    values = STUDY.values | race | {"fixed_cost": 0.028, "merger_cost": 0.85, "entry_cost": 0.37, "trend_rate": 0.007}
    full, all_data = game.unreduced(data)
    found, truth = game.evaluate(values, data, MergerPolicy(3)), full.evaluate(values, all_data, MergerPolicy(3))
    assert found.converged
    assert truth.paths["frontier"][-1] < 10
    assert surplus(found) == pytest.approx(surplus(truth), rel=1e-3)


def test_profits_that_grow_far_beyond_the_nodes_are_not_left_to_a_cubic():
    game, data = build((4, 4), revenue=0.5)
    race = {"elasticity": 1.23, "logit_scale": 0.5, "innovation_cost": 0.23, "frontier_innovation_cost": 1.5}
    values = STUDY.values | race | {"fixed_cost": 0.038, "merger_cost": 2.8, "entry_cost": 0.18, "trend_rate": 0.011}
    full, all_data = game.unreduced(data)
    truth = surplus(full.evaluate(values, all_data, FREE))
    assert surplus(welfare.evaluate(game.settings, values, data, FREE)) != pytest.approx(truth, rel=0.02)
    assert surplus(game.evaluate(values, data, FREE)) == pytest.approx(truth, rel=2e-3)


def test_a_smooth_game_keeps_its_own_nodes():
    (game, data), values = build(), STUDY.values | {"trend_rate": 0.01, "frontier_innovation_cost": 2.0}
    assert resolution.resolve(game.settings, values, data, MergerPolicy(4)).history is data


def test_a_game_that_no_affordable_grid_serves_is_a_failed_solve(monkeypatch):
    (game, data), values = build(), STUDY.values | SHARP
    monkeypatch.setattr(resolution, "LARGEST_SOLVE", resolution.solve_bytes(game.settings, data))
    assert not game.evaluate(values, data, FREE).converged
    with pytest.raises(SolveError, match="too sharply with the frontier"):
        game.simulate(values, data, FREE, np.random.default_rng(0))


def test_traced_code_is_told_that_the_nodes_are_too_few():
    (game, data), values = build(), STUDY.values | SHARP
    assert not jax.jit(game.evaluate)(values, data, FREE).converged


def test_the_likelihoods_error_is_measured_against_every_level():
    (game, data), values = build((2, 1, 1, 2, 1)), STUDY.values | SHARP
    used, truth = (
        float(jax.jit(lambda one=one, own=own: one.observe(values, own, FREE).pointwise()["state"].sum())())
        for one, own in ((game, data), game.unreduced(data))
    )
    assert abs(used - truth) > 0.2
    assert game.approximation_errors(values, data, FREE)["log_likelihood"] == pytest.approx(abs(used - truth))


def test_twice_the_nodes_are_no_witness_to_profits_far_beyond_them():
    game, data = build((4, 3, 3, 2), revenue=0.5)
    values = STUDY.values | {"elasticity": 1.1, "logit_scale": 2.0, "frontier_innovation_cost": 3.0, "trend_rate": 0.01}
    used, finer, truth = (
        float(jax.jit(lambda one=one, own=own: one.observe(values, own, FREE).pointwise()["state"].sum())())
        for one, own in ((game, data), game.unreduced(data, 8), game.unreduced(data))
    )
    assert abs(used - finer) < 0.02  # Close enough to pass for the truth,
    assert abs(finer - truth) > 0.005  # which it is not.
    assert game.approximation_errors(values, data, FREE)["log_likelihood"] == pytest.approx(abs(used - truth))


@pytest.mark.parametrize("policy", [MergerPolicy(3), MergerPolicy(3, promised_threshold=1)])
def test_choices_are_held_for_some_months_unless_they_move_fast(policy, monkeypatch):
    game, data = build((5, 5), max_firms=9)
    values = STUDY.values | {"trend_rate": 0.01, "frontier_innovation_cost": 2.0, "entry_cost": -1.0}
    full, all_data = game.unreduced(data, 4)
    held, truth = game.evaluate(values, data, policy), full.evaluate(values, all_data, policy)
    assert 1e-7 < abs(surplus(held) / surplus(truth) - 1) < 3e-4
    np.testing.assert_allclose(held.paths["firms"], truth.paths["firms"], atol=0.01)

    # Demand that comes all at once in every seventh month makes choices swing from one month to the next.
    market = data.market._replace(revenue=20.0 * (data.market.months % 7 == 0))
    swinging = (values | {"elasticity": 1.0, "logit_scale": 0.3}, data._replace(market=market), policy)
    truth = surplus(full.evaluate(swinging[0], all_data._replace(market=market), policy))
    assert surplus(game.evaluate(*swinging)) == pytest.approx(truth, rel=1e-4)
    monkeypatch.setattr(equilibrium, "MOST_DRIFT", np.inf)
    assert surplus(game.evaluate(*swinging)) != pytest.approx(truth, rel=1e-3)


def test_a_margin_of_firms_shrinks_with_the_months_since_they_were_seen():
    firms = (8, 7, 6, 5, 4, 3, 2, 2, 2, 3)
    shrinking = build(firms, max_firms=9, margin_months=3)[1].reduction.most_firms
    assert shrinking[:22].tolist() == [9] * 6 + [8] * 3 + [7] * 3 + [6] * 3 + [5] * 7
    assert build(firms, max_firms=9, margin_months=None)[1].reduction.most_firms[:22].tolist() == [9] * 22
    assert (build(firms, max_firms=9, margin_months=3, firm_margin=9)[1].reduction.most_firms == 9).all()


def test_a_frontier_that_runs_to_the_top_is_simulated_but_gives_no_welfare_to_compare():
    (game, data), values = build(), STUDY.values | {"elasticity": 1.1, "trend_rate": 0.5, "trend_decay": 0.0}
    full, all_data = game.unreduced(data)
    assert full.evaluate(values, all_data, FREE).paths["frontier"][-1] == pytest.approx(32)
    assert not game.evaluate(values, data, FREE).converged
    ours, theirs = (one.strategies(values, own, FREE).firm_values() for one, own in ((game, data), (full, all_data)))
    np.testing.assert_allclose(ours, theirs)


def test_a_failed_solve_names_its_causes_and_a_good_one_says_nothing():
    table = pd.DataFrame({"month": ["2001-01", "2001-02"], "level1": 2, "level2": 0, "frontier": 1})
    study = bm.load("hdd", table, {"max_firms": 4, "levels": 2})
    failed = study.solve("threshold_1", elasticity=1.1, trend_rate=0.5, trend_decay=0.0)
    assert not failed.converged
    assert "frontier runs to level 64" in failed.remarks[0]
    assert study.solve("threshold_1").remarks == ()


def test_a_frontier_near_the_top_gives_welfare_if_a_polynomial_agrees(monkeypatch):
    game, data = build()
    values = STUDY.values | {"elasticity": 0.9, "trend_rate": 0.18, "trend_decay": 0.0, "frontier_innovation_cost": 2.0}
    settings, _, found = resolution.resolve(game.settings, values, data, FREE)
    assert (found.converged, settings.node_count) == (True, 64)
    assert found.paths["frontier"][-1] > 55
    higher, own = ConsolidationGame(game.settings.model_copy(update={"frontier_levels": 128})).unreduced(data, 128)
    assert surplus(found) == pytest.approx(surplus(higher.evaluate(values, own, FREE)), rel=1e-3)
    monkeypatch.setattr(resolution, "MOST_DISAGREEMENT", 0.0)
    assert not game.evaluate(values, data, FREE).converged
