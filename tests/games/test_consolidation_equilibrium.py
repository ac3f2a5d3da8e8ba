"""The consolidation game's solvers, likelihood and welfare, on small games."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayesmerge as bm
from bayesmerge.errors import SolveError
from bayesmerge.games import Table
from bayesmerge.games.consolidation import ConsolidationGame, ConsolidationSettings, MergerPolicy
from bayesmerge.games.consolidation.data import reduce
from bayesmerge.games.consolidation.deviation import BestResponse
from bayesmerge.games.consolidation.kernel import gains, solve
from bayesmerge.games.consolidation.lattice import changed, space_of
from bayesmerge.games.consolidation.policies import permitted
from bayesmerge.games.consolidation.settings import month_number
from bayesmerge.markets.cournot_isoelastic import consumer_surplus, cournot

VALUES = {
    "fixed_cost": 0.05,
    "innovation_cost": 0.3,
    "frontier_innovation_cost": 0.6,
    "merger_cost": 0.4,
    "entry_cost": 0.5,
    "logit_scale": 0.6,
    "synergy_rate": 0.8,
    "elasticity": 1.3,
}
FREE = MergerPolicy()
EVENTS = [
    (0, "innovate", "c", "", np.nan),
    (1, "merge", "a", "b", 1),
    (2, "enter", "d", "", np.nan),
    (3, "exit", "c", "", np.nan),
]
OTHER_READING = {
    "bargaining_power": 0.5,
    "synergy_profile": "falling",
    "merger_shocks": "level",
    "entrant_waits": False,
    "innovate_and_merge": False,
    "recognition": 0.1,
}


FIGURE_3 = {"rivals_keep_level": True, "frontier_trend": True, "depreciation": "estimated"}
FLOORED = {"bargaining_power": 0.5, "premium_floor": True}
RATES = {"depreciation_rate": 0.06, "trend_rate": 0.3, "trend_decay": 0.9}


def build(months=8, **changes):
    """Three firms and four events, in a game that ends in December 2025 and is observed until two months before."""
    small = {"max_firms": 4, "frontier_levels": 4, "first_frontier": 1, "reference_frontier": 2, "depreciation": 0.05}
    game = ConsolidationGame(ConsolidationSettings(**small | {"decline_month": "2025-10", "choke_price": 30} | changes))
    starts = [(0, "start", firm, "", np.nan) for firm in "abc"]
    frame = pd.DataFrame([*starts, *EVENTS, (months - 3, "end", "", "", np.nan)])
    frame.columns = ["month", "event", "firm", "target", "synergy"]
    frame["month"] += month_number("2025-12") + 1 - months
    frame["level"] = pd.Series([2, 2, 1])
    return game, game.prepare({"main": Table(frame)})


@cache
def likelihood(game):
    def total(values, data, policy):
        evidence = game.observe(values, data, policy)
        chances = [site.distribution.probs for site in evidence.sites.values()]
        return sum(terms.sum() for terms in evidence.pointwise().values()), (chances, evidence.converged)

    return jax.jit(jax.value_and_grad(total, has_aux=True))


@pytest.fixture(scope="module")
def small():
    return build(months=26)


@pytest.mark.parametrize(
    ("changes", "policy"),
    [
        ({"backend": "jax", "levels": 3}, MergerPolicy(2)),
        pytest.param({"backend": "jax", "levels": 2, "synergy_profile": "rising"}, FREE, marks=pytest.mark.slow),
        ({"max_firms": 3, "synergy_moves_frontier": False, **OTHER_READING}, FREE),
        ({"max_firms": 3, **FIGURE_3, **FLOORED}, FREE),
        ({"max_firms": 3, "levels": 5, "frontier_levels": 5, "synergy_moves_frontier": False}, FREE),
        pytest.param({"max_firms": 3, "firms_move_frontier": False, **FIGURE_3}, FREE, marks=pytest.mark.slow),
        pytest.param(
            {"backend": "jax", "synergy_moves_frontier": False, **FIGURE_3, **FLOORED}, FREE, marks=pytest.mark.slow
        ),
    ],
)
def test_values_match_a_firm_by_firm_recursion(changes, policy):
    game, data = build(months=7, **changes)
    response, levels = BestResponse(game.settings, VALUES | RATES, data, policy), game.settings.levels

    @cache
    def later_than(month):
        if month == 5:
            return lambda firms, frontier: np.zeros(len(firms) + 1)
        return cache(lambda firms, frontier: response.values(month + 1, firms, frontier, later_than(month + 1)))

    solution = game.equilibrium(VALUES | RATES, data, policy)
    solved = np.asarray(solution.value.values)
    assert solution.residual < 1e-12
    for firms in [(), (0,), (1, 0), (levels - 1, 0, 0), (levels - 1,) * game.settings.max_firms]:
        state = space_of(game.settings).position[changed((0,) * levels, more=firms)]
        np.testing.assert_allclose(solved[0, state, [*firms, levels], 0], later_than(-1)(firms, 1), rtol=0, atol=1e-10)


def test_last_month_has_a_closed_form(small):
    game, data = small
    state = space_of(game.settings).position[1, 0, 0, 0]
    entrant = np.asarray(game.equilibrium(VALUES, data, FREE).value.values)[-2, state, -1]
    stays_out = expit(VALUES["entry_cost"] / VALUES["logit_scale"])
    np.testing.assert_allclose(entrant, VALUES["logit_scale"] * (np.euler_gamma - np.log(stays_out)) / 5)


@pytest.mark.parametrize(
    "reading",
    [
        FIGURE_3 | FLOORED,
        FIGURE_3 | {"frontier_levels": 11, "levels": 2, "synergy_moves_frontier": False},  # banded matrices
        pytest.param({}, marks=pytest.mark.slow),
        pytest.param(FIGURE_3 | {"firms_move_frontier": False}, marks=pytest.mark.slow),
    ],
)
def test_kernel_equals_jax_in_value_and_gradient_when_reduced(reading):
    changes = {"max_firms": 6, "frontier_levels": 32, "levels": 4, "firm_margin": 1, **OTHER_READING, **reading}
    results = []
    for backend in ("kernel", "jax"):
        game, data = build(months=12, backend=backend, **changes)
        # A bound on the firms that falls and leaps, and a moving frontier bring in every step of the reduction.
        states, frontier = data.states, data.frontier + np.arange(12) // 4
        reduction = reduce(game.settings, states, frontier, data.watched)._replace(
            most_firms=np.repeat([6, 4, 5, 3, 6, 4], 2)
        )
        results.append(likelihood(game)(VALUES | RATES, data._replace(reduction=reduction), MergerPolicy(2)))
    jax.tree.map(lambda ours, theirs: np.testing.assert_allclose(ours, theirs, rtol=1e-10), *results)


@pytest.mark.slow
def test_kernel_equals_jax_in_welfare_under_a_surprise_and_an_early_end(small):
    policy = MergerPolicy(threshold=2, promised_threshold=1, end_year=2024)
    game, data = build(months=26, backend="jax")
    results = [one.evaluate(VALUES, data, policy)[:2] for one in (game, small[0])]
    jax.tree.map(lambda ours, theirs: np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-12), *results)


@pytest.mark.parametrize("corner", [{}, {"elasticity": 1.0, "merger_cost": 8.0, "synergy_rate": 1e-3}])
def test_gradient_equals_finite_differences(small, corner):
    game, data = small
    values = VALUES | corner
    _, gradient = likelihood(game)(values, data, FREE)
    for name in values:
        ahead, behind = (
            likelihood(game)(values | {name: values[name] + step}, data, FREE)[0][0] for step in (1e-7, -1e-7)
        )
        assert float(gradient[name]) == pytest.approx(float(ahead - behind) / 2e-7, rel=1e-5, abs=1e-5)


def test_the_adjoint_solves_again_if_its_tape_is_gone(small, monkeypatch):
    game, data = small
    taped = jax.device_get(likelihood(game)(VALUES, data, FREE)[1])
    monkeypatch.setattr(gains._TAPES, "take", lambda ticket: None)
    assert jax.device_get(likelihood(game)(VALUES, data, FREE)[1]) == taped


def test_solves_that_never_ask_for_their_adjoint_do_not_pile_up(small, monkeypatch):
    monkeypatch.setattr(gains._TAPES, "take", lambda ticket: None)
    monkeypatch.setattr(gains._TAPES, "CAPACITY", 2)
    monkeypatch.setattr(gains._TAPES, "_waiting", {})
    for _ in range(5):
        jax.block_until_ready(likelihood(small[0])(VALUES, small[1], FREE))
    assert 1 <= len(gains._TAPES._waiting) <= 2


def test_probabilities_sum_to_one_at_random_parameters(small):
    game, data = small
    rng = np.random.default_rng(0)
    for _ in range(5):
        values = {name: value * rng.uniform(0.5, 2) for name, value in VALUES.items()}
        (_, (chances, _)), _ = jax.device_get(likelihood(game)(values, data, FREE))
        for rows in chances:
            assert rows.min() >= 0
            np.testing.assert_allclose(rows.sum(1), 1, rtol=1e-12)
        assert game.evaluate(values, data, FREE).residual < 1e-12


def test_surplus_and_firms_add_up(small):
    outcomes, paths, *_ = small[0].evaluate(VALUES, small[1], FREE)
    assert outcomes["total_surplus"] == pytest.approx(outcomes["consumer_surplus"] + outcomes["producer_surplus"])
    assert outcomes["total_surplus"] == pytest.approx(outcomes["total_surplus_early"] + outcomes["total_surplus_late"])
    net_entry = paths["entries_to_date"] - paths["exits_to_date"] - paths["mergers_to_date"]
    np.testing.assert_allclose(paths["firms"][1:], 3 + net_entry[:-1], atol=1e-12)


def test_an_industry_that_never_moves_earns_an_annuity():
    game, data = build(months=26, recognition=1e-13, depreciation=0.0, decline_month="2025-12", split_year=2024)
    outcomes = game.evaluate(VALUES, data, FREE).outcomes
    costs, elasticity = np.exp(0.5 + np.array([0.2, 0.2, 0.3])), VALUES["elasticity"]
    price, discount = costs.sum() / (3 - 1 / elasticity), 0.9 ** (np.arange(25) / 12)
    profit = np.sum(elasticity * (1 - costs / price) ** 2) * price ** (1 - elasticity)
    surplus = (price ** (1 - elasticity) - (30 * np.exp(0.5)) ** (1 - elasticity)) / (elasticity - 1)
    fixed = (data.market.accounting_cost[:25, [0, 1, 1]] + VALUES["fixed_cost"]).sum(1) @ discount
    assert outcomes["producer_surplus"] == pytest.approx(profit * discount.sum())
    assert outcomes["consumer_surplus_early"] == pytest.approx(surplus * discount[:14].sum())
    assert outcomes["net_surplus"] == pytest.approx((profit + surplus) * discount.sum() - fixed)
    assert 3 * outcomes["firm_value"] == pytest.approx(profit * discount.sum() - fixed)


def test_simulated_histories_agree_with_the_likelihood_and_the_expected_counts(small):
    game, data = small
    rng, counts, scores = np.random.default_rng(0), [], []
    for _ in range(100):
        table = game.simulate(VALUES, data, FREE, rng)
        counts.append([table["event"].str.contains(word).sum() for word in ("merge", "innovate", "exit", "enter")])
        scores.append(list(likelihood(game)(VALUES, game.prepare({"main": Table(table)}), FREE)[1].values()))
    paths = game.evaluate(VALUES, data, FREE).paths
    expected = [
        paths[f"{name}_to_date"][len(data.moves) - 1] for name in ("mergers", "innovations", "exits", "entries")
    ]
    gaps = np.hstack([np.array(counts) - expected, scores])
    assert np.all(np.abs(gaps.mean(0)) < 3.5 * gaps.std(0) / np.sqrt(len(gaps)))


def test_stricter_thresholds_allow_fewer_mergers(small):
    mergers = [small[0].evaluate(VALUES, small[1], MergerPolicy(n)).outcomes["mergers"] for n in (1, 2, 3, 4)]
    assert mergers[0] > mergers[1] > mergers[2] > mergers[3] == 0


def test_a_promise_that_is_kept_changes_nothing(small):
    game, data = small
    kept, plain = (game.evaluate(VALUES, data, MergerPolicy(2, promised_threshold=n)).outcomes for n in (2, None))
    jax.tree.map(lambda ours, theirs: np.testing.assert_allclose(ours, theirs, rtol=1e-12), kept, plain)


def test_price_and_hhi_rules_match_a_merger_worked_by_hand(small):
    settings = small[0].settings
    _, moves, position = space_of(settings)
    case = position[4, 0, 0, 0], moves.outcome[(moves.mover == 0) & (moves.target == 0)][0]
    rise = (2 + np.exp(-0.1)) / (3 - 1 / 1.3) / (4 / (4 - 1 / 1.3)) - 1

    def allows(**options):
        return bool(jax.jit(permitted, static_argnums=0)(settings, MergerPolicy(**options), 1.3)[case])

    assert allows(price_cap=rise + 1e-6)
    assert not allows(price_cap=rise - 1e-6)
    assert allows(hhi_cap=3751.0)  # four equal firms: 2,500 points, and the merger adds 1,250
    assert not allows(hhi_cap=3749.0)
    assert allows(hhi_cap=0.0, hhi_increase_cap=1251.0)


def test_no_firm_gains_by_deviating_unless_the_values_are_wrong(small):
    game, data = small
    solution = game.equilibrium(VALUES, data, FREE)
    assert game.deviation_gain(VALUES, data, FREE, solution) < 1e-12
    assert game.deviation_gain(VALUES | {"merger_cost": 0.1}, data, FREE, solution) > 1e-3


def test_a_target_is_paid_its_value_and_its_share_of_the_gain():
    game, data = build(months=7, max_firms=3, synergy_moves_frontier=False, **OTHER_READING)
    strategies = game.strategies(VALUES, data, FREE)
    (deal,) = strategies.acquisition_prices().itertuples()
    assert (deal.month, deal.acquirer_level, deal.target_level) == ("2025-07", 2, 2)
    assert deal.price == pytest.approx(deal.target_value + deal.gain / 2)
    first = np.asarray(game.equilibrium(VALUES, data, FREE).value.values)[0, data.states[0], :2, 0]
    np.testing.assert_allclose(strategies.firm_values().iloc[0], [*first, np.nan, np.nan])
    curves = strategies.choice_curves()
    np.testing.assert_allclose(curves.filter(like="buy_level").sum(axis=1), curves["merge"])
    assert (curves.query("firms == 1")["merge"] == 0).all()


def test_the_floor_keeps_a_target_whole_when_the_merger_destroys_value():
    # The merged firm gets one turn to move where its parties had two, and that is worth more than a month's profit.
    game, data = build(months=7, max_firms=3, **FIGURE_3, **FLOORED)
    (deal,) = game.strategies(VALUES | RATES | {"logit_scale": 5.0}, data, FREE).acquisition_prices().itertuples()
    assert deal.gain < 0
    assert deal.price == deal.target_value


def test_events_give_the_rates_of_depreciation_and_of_the_trend():
    game, _ = build(**FIGURE_3)
    rows = [(0, "start", "a", 4), (0, "start", "b", 2), (0, "start", "c", 1), (1, "innovate", "c", np.nan)]
    rows += [(1, "depreciate", "b", np.nan), (2, "trend", "", np.nan), (3, "end", "", np.nan)]
    frame = pd.DataFrame(rows, columns=["month", "event", "firm", "level"])
    data = game.prepare({"main": Table(frame.assign(month=frame["month"] + month_number("2025-06")))})
    terms = jax.jit(lambda: game.observe(VALUES | RATES, data, FREE).pointwise())()
    trend = 0.3 * np.exp(-0.9 * np.arange(4) / 12)
    assert data.frontier[:5].tolist() == [1, 1, 1, 2, 2]
    np.testing.assert_allclose(np.exp(terms["depreciation"]), [1 - 2 * 0.06, 3 * 0.06, 1 - 2 * 0.06, 1 - 2 * 0.06])
    np.testing.assert_allclose(np.exp(terms["trend"]), np.where([0, 0, 1, 0], trend, 1 - trend))


@pytest.mark.slow
@pytest.mark.parametrize(("entry_cost", "error"), [(1.5, 1e-5), (-1.0, 1e-12)])
def test_welfare_extrapolates_to_many_firms_only_while_they_are_unlikely(entry_cost, error):
    game, data = build(months=120, max_firms=11, recognition=1 / 12, **FIGURE_3)
    values, policy = VALUES | RATES | {"entry_cost": entry_cost, "fixed_cost": 0.0}, MergerPolicy(11)
    full, all_data = game.unreduced(data)
    ours, theirs = (one.evaluate(values, own, policy).outcomes for one, own in ((game, data), (full, all_data)))
    assert float(ours["total_surplus"]) == pytest.approx(float(theirs["total_surplus"]), rel=error)


def test_values_too_large_for_their_exponentials_are_solved_from_the_gains():
    game, data = build(months=26, revenue=100.0, level_step=0.02)
    values, policy = VALUES | {"elasticity": 1.01}, MergerPolicy(4)
    solution = game.equilibrium(values, data, policy)
    assert np.max(solution.value.values) / values["logit_scale"] > 1000
    assert game.deviation_gain(values, data, policy, solution) < 1e-9


def test_a_surprise_borrows_only_a_solve_of_the_same_problem(small):
    game, data = small
    surprise, other = MergerPolicy(3, promised_threshold=1), VALUES | {"merger_cost": 0.0}
    for values in (VALUES, other):
        solution = game.equilibrium(values, data, surprise)  # which keeps nothing
        game.evaluate(VALUES, data, FREE)
        assert float(game.evaluate(values, data, surprise).outcomes["mergers"]) == pytest.approx(
            float(game.outcomes(values, data, surprise, solution)["mergers"]), rel=1e-12
        )


def test_firms_add_up_where_crowded_states_are_not_followed(monkeypatch):
    game, data = build(months=120, max_firms=11, recognition=1 / 12, **FIGURE_3)
    values, policy = VALUES | RATES | {"entry_cost": 3.0, "fixed_cost": 0.0}, MergerPolicy(11)
    _, paths, residual, _ = game.evaluate(values, data, policy)
    assert residual < 1e-12  # which also waits for the result
    for name in ("UNLIKELY_STATE", "UNLIKELY_BLOCK"):
        monkeypatch.setattr(solve, name, 0.0)
    followed = game.evaluate(values, data, policy).paths
    np.testing.assert_allclose(paths["firms"][1:], 3 + (paths["entries_to_date"] - paths["exits_to_date"])[:-1])
    assert 0 < np.abs(paths["firms"] - followed["firms"]).max() < 1e-3


def test_overflow_is_a_failed_solve(small):
    game, data = small
    values = VALUES | {"logit_scale": 1e-4}
    assert not game.evaluate(values, data, FREE).converged
    (_, (_, converged)), _ = likelihood(game)(values, data, FREE)
    assert not converged
    with pytest.raises(SolveError, match="logit_scale"):
        game.simulate(values, data, FREE, np.random.default_rng(0))


def test_cournot_meets_each_first_order_condition_and_prices_out_the_rest():
    costs, counts = np.array([3.0, 1.2, 1.0, 0.5]), np.array([1, 2, 1, 0])
    price, shares, _ = cournot(costs, counts, 1.1, 25.0)
    assert shares @ counts == pytest.approx(1)
    np.testing.assert_allclose(price * (1 - shares[1:3] / 1.1), costs[1:3])
    assert price < costs[0]
    assert shares[0] == 0
    assert cournot([2.0], [1], 1.043, 25.0).price == pytest.approx(2 * 1.043 / 0.043)
    assert cournot([2.0], [1], 0.9, 25.0).price == pytest.approx(50)
    assert consumer_surplus(0.0, 2.0, 1.0) == pytest.approx(2.0)


@pytest.mark.slow
def test_welfare_has_a_gradient_behind_the_kernel(small):
    def surplus(cost):
        return small[0].evaluate(VALUES | {"merger_cost": cost}, small[1], FREE).outcomes["total_surplus"]

    assert float(jax.grad(surplus)(0.4)) == pytest.approx(float(surplus(0.4001) - surplus(0.3999)) / 2e-4, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hdd", "hdd/simulated"])
def test_the_reduction_is_accurate_at_the_papers_size(name):
    study = bm.load(name)
    errors = study.game.approximation_errors(study.values, study.data, study.policies["threshold_3"])
    assert errors["log_likelihood"] < 0.01
    assert errors["total_surplus_share"] < 1e-3
