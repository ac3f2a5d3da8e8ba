"""Economic properties of the quality ladder, on three firms and four levels."""

from itertools import product

import jax
import numpy as np
import pandas as pd
import pytest

import bayesmerge as bm
from bayesmerge.errors import InputError
from bayesmerge.games.ladder import LadderGame, LadderSettings, MergerPolicy, Schedule, learn_equilibrium, sweep
from bayesmerge.games.ladder.data import Routes, _routes
from bayesmerge.games.ladder.equilibrium import priced
from bayesmerge.games.ladder.investment import action_menu, choose, cost_ranges, feasible_actions
from bayesmerge.games.ladder.model import move_probabilities
from bayesmerge.games.ladder.paper.stochastic import relative_bias
from bayesmerge.games.ladder.paper.sweeps import REGIMES, steady_state
from bayesmerge.games.ladder.system import Factors, System
from bayesmerge.games.ladder.welfare import measure
from bayesmerge.markets.unit_investment import invest
from bayesmerge.numerics.homotopy import paths_from, trace
from bayesmerge.tables.spec import Table

SETTINGS = LadderSettings(levels=4, cost_types=64, fixed_cost_on_staying=True)
GAME, LADDER = LadderGame(SETTINGS), SETTINGS.ladder
MERGERS, NO_MERGERS = REGIMES["mergers"], REGIMES["no_mergers"]
COLUMNS = ["market", "period", "firm", "quality", "acquired_by"]


@pytest.fixture(scope="module")
def values():
    lively = {"quality_step": 1.0, "synergy": 0.3, "scrap_value": 3.0, "scrap_value_spread": 3.0, "entry_cost": 6.0}
    return {name: np.asarray(value, float) for name, value in (bm.load("buyouts").values | lively).items()}


@pytest.fixture(scope="module")
def solution(values):
    return steady_state(SETTINGS, values, MERGERS)[0]


def described(values, policy, action_value):
    primitives = priced(SETTINGS, values, policy)
    found = jax.device_get(measure(SETTINGS, values, primitives, action_value))
    return primitives, jax.jit(choose)(primitives.menu, action_value), found.chain, (found.means, found.mass)


def panel(rows):
    frame = pd.DataFrame(rows, columns=COLUMNS).astype({"market": str, "firm": str})
    return {"main": Table(frame.set_axis(frame.index + 2).sort_values(COLUMNS[:3]))}


@pytest.fixture(scope="module")
def simulated(values):
    outline = GAME.prepare(panel([("m", period, "a", 4, "") for period in (1, 4000)]))
    return GAME.simulate(values, outline, MERGERS, np.random.default_rng(0))


@pytest.mark.parametrize(
    "policy", [MERGERS, NO_MERGERS, MergerPolicy(min_firms=2), MergerPolicy(protected_quality=2)], ids=str
)
def test_no_firm_gains_by_deviating_and_probabilities_add_up(values, policy):
    found, _ = steady_state(SETTINGS, values, policy)
    assert found.converged
    assert GAME.deviation_gain(values, None, policy, found) < 1e-6
    _, choice, chain, _ = described(values, policy, found.value)
    np.testing.assert_allclose(choice.probability.sum(axis=1), 1, atol=1e-12)
    np.testing.assert_allclose(chain.transition.sum(axis=1), 1, atol=1e-12)
    assert chain.transition.min() > -1e-15


def test_an_anchor_predicts_nearby_equilibria_and_leads_to_the_one_found_from_nothing(values):
    anchor, nearby = GAME.anchor(values, None, MERGERS), values | {"step_cost_high": 5.005, "synergy": 0.3005}
    cold, warm = (GAME.equilibrium(nearby, None, MERGERS, start).value for start in (None, anchor))
    np.testing.assert_allclose(warm, cold, atol=1e-5)
    predicted = anchor.action_value + 0.005 * anchor.slopes["step_cost_high"] + 0.0005 * anchor.slopes["synergy"]
    assert np.abs(predicted - cold).max() < np.abs(anchor.action_value - cold).max() / 10


def test_the_deviation_check_rejects_another_policys_equilibrium(values, solution):
    assert GAME.deviation_gain(values, None, NO_MERGERS, solution) > 0.1


@pytest.mark.parametrize(
    ("policy", "state", "possible"),
    [
        (MERGERS, (4, 2, 0), [True, False, False]),
        (NO_MERGERS, (4, 3, 1), [False, False, False]),
        (MergerPolicy(min_firms=2), (4, 2, 0), [False, False, False]),
        (MergerPolicy(min_firms=2), (4, 2, 1), [True, True, True]),
        (MergerPolicy(protected_quality=2), (4, 3, 2), [True, False, True]),
    ],
)
def test_a_policy_blocks_exactly_its_mergers(values, solution, policy, state, possible):
    chain = described(values, policy, solution.value)[2]
    assert (chain.mergers.probability[:, LADDER.index(np.array(state))] > 0).tolist() == possible


def test_equal_firms_fare_alike_in_the_merger_stage(values, solution):
    stage = described(values, MERGERS, solution.value)[2].mergers
    np.testing.assert_allclose(stage.value.T, np.take_along_axis(np.asarray(stage.value.T), LADDER.seat, 1), atol=1e-10)


def test_transfers_cancel_in_the_merger_stage(values, solution):
    point = values | {"logit_scale": np.asarray(0.03)}
    primitives, choice, chain, _ = jax.device_get(described(point, MERGERS, solution.value))
    worth, stage = np.append(primitives.flow + primitives.discount * choice.value, 0), chain.mergers
    apart = (worth[LADDER.view] * (LADDER.quality > 0)).sum(axis=1)
    merged = (primitives.rules.carried * worth[LADDER.after_merger.view].sum(axis=-1)).sum(axis=1)
    total = stage.no_merger * apart + (stage.probability * merged).sum(axis=0) - stage.cost
    # All that is left over is the logit shock to the choice between two partners.
    np.testing.assert_allclose(stage.value.sum(axis=0), total, atol=0.03 * np.log(2) + 1e-9)


def test_firms_that_enter_are_those_that_leave_or_are_bought(values, solution):
    primitives, choice, chain, (means, mass) = jax.device_get(described(values, MERGERS, solution.value))
    leaving = (choice.probability[LADDER.view, 0] * (LADDER.quality > 0)).sum(axis=1)
    after_deal = (primitives.rules.carried * leaving[LADDER.after_merger.state]).sum(axis=1)
    exits = mass @ (chain.mergers.no_merger * leaving + (chain.mergers.probability * after_deal).sum(axis=0))
    assert min(exits, means["merger_rate"]) > 0.01
    assert means["entry_rate"] == pytest.approx(exits + means["merger_rate"], abs=1e-9)


@pytest.mark.parametrize("on_staying", [True, False])
def test_the_fixed_cost_falls_on_entrants_only_if_it_is_paid_in_the_product_market(values, on_staying):
    settings = SETTINGS.model_copy(update={"fixed_cost_on_staying": on_staying})
    free, dear = (priced(settings, values | {"fixed_cost": cost}, MERGERS) for cost in (0.0, 1.0))
    np.testing.assert_allclose(free.flow - dear.flow, not on_staying, atol=1e-12)
    np.testing.assert_allclose((dear.menu.cost - free.menu.cost)[1:, :, 1:], on_staying, atol=1e-12)
    np.testing.assert_allclose((dear.menu.cost - free.menu.cost)[0], 0, atol=1e-12)


def test_investment_agrees_with_the_closed_form_where_value_is_concave(values):
    point = values | {"logit_scale": 0.03, "scrap_value": -10.0, "scrap_value_spread": 0.0}
    gross = np.tile(np.cumsum([0.0, 7.0, 4.0, 2.0, 1.0]), (5, 1))
    menu = jax.jit(lambda: action_menu(LadderSettings(levels=4, cost_types=4096), point))()
    choice = jax.jit(choose)(menu, np.pad(gross, ((0, 0), (1, 0))))
    exact = jax.jit(lambda: invest(gross, np.arange(5), 4, cost_ranges(point), max_draws=4))()
    np.testing.assert_allclose(choice.probability[1:, 1:], exact.probability[1:], atol=0.005)
    np.testing.assert_allclose(choice.outlay[1:], exact.outlay[1:], atol=0.01)


def test_a_sweep_of_the_stage_games_leaves_an_equilibrium_in_place_and_returns_to_it(values, solution):
    play = System(LADDER, priced(SETTINGS, values, MERGERS)).at(solution.value)
    paths = paths_from(
        solution.value + np.random.default_rng(0).normal(0, 0.01, solution.value.shape), len(LADDER.view)
    )
    for _ in range(4):
        trace(play.system.players, play.stage_games(play.value, 0.0), paths, 50)
    np.testing.assert_allclose(paths.point, solution.value, atol=1e-5)


def test_a_states_feedback_is_the_slope_of_its_payoffs_in_its_own_values(values, solution):
    play = System(LADDER, priced(SETTINGS, values, NO_MERGERS)).at(solution.value)
    feedback = play.stage_games(play.value, np.inf).feedback
    assert feedback.max() > 0.5
    for view in range(0, len(solution.value), 4):
        nudged = play.system.at(solution.value)
        nudged.value = play.value + (np.arange(len(play.value)) == view)
        state, slot = LADDER.view_state[view], LADDER.view_slot[view]
        change = (nudged.error - play.error)[LADDER.view[state]]
        acts = LADDER.acts[state]
        np.testing.assert_allclose(feedback[state, acts, :, LADDER.player[state, slot]], change[acts], atol=1e-9)


@pytest.mark.parametrize("policy", [MERGERS, NO_MERGERS, MergerPolicy(protected_quality=2)], ids=str)
def test_the_factors_invert_the_whole_jacobian_and_its_transpose(values, solution, policy):
    system = System(LADDER, priced(SETTINGS, values, policy))
    factors = Factors(system.at(solution.value))
    target, other = np.random.default_rng(0).normal(size=(2, *solution.value.shape))
    step = 1e-6 * factors.solve(target)
    change = (system.at(solution.value - step).error - system.at(solution.value + step).error) / 2e-6
    np.testing.assert_allclose(change, target, atol=1e-5)
    assert np.vdot(factors.solve_transposed(other), target) == pytest.approx(np.vdot(other, step) / 1e-6, rel=1e-9)


@pytest.fixture(scope="module")
def capped(values):
    point = values | {"synergy": 0.0, "innovation_cap": 1, "entry_cost": 3.0}
    return sweep(SETTINGS, point, "entrant_quality_cap", [1]).set_index("policy")


@pytest.mark.parametrize("regime", REGIMES)
def test_caps_bind(values, capped, regime):
    assert capped.loc[regime, "entrant_quality"] == pytest.approx(1)
    assert capped.loc[regime, "leader_investment"] <= 1 + 1e-9
    assert capped.loc[regime, "innovation_rate"] <= 1 - values["depreciation"] + 1e-9


@pytest.mark.parametrize(("binds", "highest"), [(True, 2), (False, 4)])
def test_the_cap_on_innovation_binds_entrants_only_if_asked(values, binds, highest):
    feasible = feasible_actions(LadderSettings(levels=4, cap_binds_entrants=binds), values | {"innovation_cap": 2})
    assert np.flatnonzero(feasible[0]).max() - 1 == highest


def test_one_step_races_are_solved(capped):
    assert capped["converged"].all()


@pytest.mark.parametrize("policy", [NO_MERGERS, MERGERS], ids=str)
def test_firms_that_learn_the_unsmoothed_game_stay_near_the_smoothed_equilibrium(values, policy):
    point = values | {"synergy": 0.0, "logit_scale": 0.05}
    # With 64 cost types, the mean number of firms is 0.06 too high.
    found, smoothed = steady_state(SETTINGS.model_copy(update={"cost_types": 1024}), point, policy)
    schedule = Schedule(4_000_000, 400_000, exploration=0.02, memory=500, every_action=True)
    learned = learn_equilibrium(SETTINGS, point, policy, schedule, start=found.value)
    assert learned.passed
    for name in ("firms", "innovation_rate", "entry_rate", "merger_rate", "exit_rate"):
        assert learned.outcomes[name] == pytest.approx(smoothed[name], abs=0.05), name


def test_the_equilibrium_test_rejects_unlearned_values_and_allows_for_noise(values):
    assert not learn_equilibrium(SETTINGS, values, MERGERS, Schedule(10, 20_000)).passed
    outcomes = np.random.default_rng(0).normal(1.0, 1.0, (20_000, 10))
    record = np.stack([np.full(20_000, 10), outcomes.sum(axis=1), (outcomes**2).sum(axis=1)], axis=1)
    assert abs(relative_bias(np.ones(20_000), record)) < 0.005


@pytest.mark.parametrize(("before", "pair"), [((4, 2, 0), 3), ((4, 3, 1), 0), ((3, 3, 2), 2), ((1, 0, 0), 3)])
def test_the_likelihoods_of_all_possible_moves_add_up_to_one(values, solution, before, pair):
    primitives, choice, _, _ = described(values, MERGERS, solution.value)
    absent = [slot for slot in range(3) if not before[slot] or (pair < 3 and slot == LADDER.pairs[pair, 1])]
    moves = [after for after in product(range(5), repeat=3) if not any(after[slot] for slot in absent[1:])]
    flat = np.array([(move, *way) for move, after in enumerate(moves) for way in _routes(LADDER, before, pair, after)])
    routes = Routes(flat[:, 0], flat[:, 1], flat[:, 2], flat[:, 3:])
    chances = jax.jit(move_probabilities, static_argnums=3)(primitives, choice.probability, routes, len(moves))
    assert chances.sum() == pytest.approx(1, abs=1e-12)


def test_a_long_simulation_has_the_exact_long_run_means(values, solution, simulated):
    means = jax.device_get(described(values, MERGERS, solution.value)[3][0])
    series = {name: each.mean() for name, each in GAME.summaries(simulated).items()}
    assert series["entries"] == pytest.approx(means["entry_rate"], abs=0.025)
    assert series["acquisitions"] == pytest.approx(means["merger_rate"], abs=0.025)
    assert series["firms"] - series["acquisitions"] == pytest.approx(means["firms"], abs=0.06)


def test_likelihood_peaks_near_the_truth_and_its_gradient_matches_finite_differences(values, solution, simulated):
    data = GAME.prepare(panel(simulated))
    names = ["entry_cost", "merger_cost", "step_cost_low", "step_cost_high", "synergy", "logit_scale"]

    @jax.jit
    @jax.value_and_grad
    def log_likelihood(theta):
        evidence = GAME.observe(values | dict(zip(names, theta, strict=True)), data, MERGERS, solution.value)
        return sum(terms.sum() for terms in evidence.pointwise().values())

    truth, steps = np.array([values[name] for name in names]), 1e-4 * np.eye(len(names))
    _, score = log_likelihood(truth)
    pairs = [(log_likelihood(truth + step), log_likelihood(truth - step)) for step in steps]
    np.testing.assert_allclose(score, [(up[0] - down[0]) / 2e-4 for up, down in pairs], rtol=1e-3, atol=0.02)
    information = np.array([(down[1] - up[1]) / 2e-4 for up, down in pairs])
    assert 0 < score @ np.linalg.solve(information, score) < 22.5  # chi-squared(6) at 0.999
    assert np.isfinite(log_likelihood(truth * (np.array(names) != "synergy"))[1]).all()


def test_renaming_firms_changes_nothing(simulated):
    renamed = simulated.assign(
        firm=9999 - simulated["firm"], acquired_by=[name and str(9999 - int(name)) for name in simulated["acquired_by"]]
    )
    untied = ~simulated.duplicated(["period", "quality"], keep=False).groupby(simulated["period"]).transform("any")
    first, second = (GAME.prepare(panel(each[untied])) for each in (simulated, renamed))
    jax.tree.map(np.testing.assert_array_equal, first, second)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(1, "b", 5, "")], "row 3, column 'quality': quality 5 is off the ladder"),
        ([(1, "b", 0, "")], "row 3, column 'quality': quality 0 is off the ladder"),
        ([(1, "b", 2, "z")], "row 3, column 'acquired_by': z is not a rival"),
        ([(1, "b", 2, "b")], "row 3, column 'acquired_by': b is not a rival"),
        ([(1, "b", 4, ""), (1, "c", 4, "a")], "row 4, column 'acquired_by': c is better than its buyer"),
        ([(1, "b", 2, "a"), (1, "c", 1, "a")], "row 4, column 'acquired_by': .* second acquisition"),
        ([(1, "b", 2, "a"), (2, "b", 2, "a")], "row 4, column 'firm': firm b was bought earlier"),
        ([(2, "b", 2, ""), (2, "c", 1, "")], "row 4, column 'firm': firm c cannot enter"),
        ([(2, "a", 1, "")], "row 3, column 'quality': market m cannot move"),
        ([(1, name, 1, "") for name in "bcd"], "row 5, column 'firm': .* more than `max_firms`"),
    ],
)
def test_an_impossible_history_is_refused_with_its_row(rows, message):
    with pytest.raises(InputError, match=message):
        GAME.prepare(panel([("m", 1, "a", 3, ""), *(("m", *row) for row in rows)]))


def test_an_acquisition_that_the_policy_in_force_forbids_is_refused(values):
    tables = panel([("m", 1, "a", 3, ""), ("m", 1, "b", 1, "a")])
    with pytest.raises(InputError, match=r"row 3.*forbids"):
        GAME.check_observed(tables, values, GAME.prepare(tables), MergerPolicy(min_firms=2))


@pytest.mark.parametrize("change", [{"logit_scale": 0.001}, {"step_cost_low": 6.0}, {"marginal_cost": 20.0}])
def test_parameters_that_leave_the_game_undefined_are_refused(values, change):
    with pytest.raises(InputError, match=next(iter(change))):
        GAME.check_parameters(values | change, None)


def test_an_endless_horizon_is_refused():
    with pytest.raises(InputError, match=r"horizon.*10,?000"):
        bm.load("buyouts", set={"horizon": 1_000_000_000})


def test_costs_out_of_order_fail_without_a_search(values):
    assert not GAME.compiled_solve(values | {"step_cost_low": 6.0}, None, MERGERS).converged


@pytest.mark.parametrize(("firms", "frontier_first"), [(2, True), (4, False)])
def test_two_and_four_firms_are_in_equilibrium(values, firms, frontier_first):
    settings = LadderSettings(max_firms=firms, levels=4, cost_types=64, frontier_first=frontier_first)
    found = LadderGame(settings).compiled_solve(values, None, MERGERS)
    assert found.converged
    assert LadderGame(settings).deviation_gain(values, None, MERGERS, found) < 1e-6


def test_moves_that_a_cap_rules_out_are_counted(recwarn):
    rows = [
        ("m", 1, "a", 9, ""),
        ("m", 2, "a", 9, ""),
        ("m", 2, "b", 5, ""),
        ("m", 3, "a", 9, ""),
        ("m", 3, "b", 5, ""),
    ]
    table = pd.DataFrame(rows, columns=COLUMNS)
    bm.load("buyouts", table, {"entrant_quality_cap": 5})
    assert not recwarn.list
    with pytest.warns(bm.InputWarning, match="rules out 1 of the moves, the first at row 2"):
        bm.load("buyouts", table, {"entrant_quality_cap": 4})


def test_periods_that_never_follow_each_other_are_pointed_out():
    with pytest.warns(bm.InputWarning, match="no market has two consecutive periods"):
        bm.load("buyouts", pd.DataFrame([("m", 1965, "a", 9, ""), ("m", 1970, "a", 9, "")], columns=COLUMNS))


@pytest.mark.parametrize(("name", "value"), [("synergy", 1.5), ("merger_cost", 0.0)])
def test_a_sweep_refuses_a_value_outside_the_game(values, name, value):
    with pytest.raises(InputError, match=name):
        sweep(SETTINGS, values, name, [0.5, value])
