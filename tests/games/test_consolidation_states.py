"""The consolidation game on tables of states: the sum over events, gaps, known events and the real history."""

import tempfile
from functools import cache
from itertools import pairwise, product
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import bayesmerge as bm
from bayesmerge.errors import InputError, InputWarning
from bayesmerge.games import Table
from bayesmerge.games.consolidation import ConsolidationGame, ConsolidationSettings, MergerPolicy
from bayesmerge.games.consolidation.exhibits import predictive_exhibits
from bayesmerge.games.consolidation.kernel.solve import CompiledSolve
from bayesmerge.games.consolidation.lattice import space_of
from bayesmerge.games.consolidation.primitives import pose, synergy_chances
from bayesmerge.games.consolidation.settings import month_number
from bayesmerge.games.consolidation.simulate import draw_paths
from bayesmerge.games.consolidation.transitions import Ways
from bayesmerge.runs.policies import _exhibits
from bayesmerge.tasks.runner import Runner

VALUES = {
    "fixed_cost": 0.05,
    "innovation_cost": 0.3,
    "frontier_innovation_cost": 0.6,
    "merger_cost": 0.4,
    "entry_cost": 0.5,
    "logit_scale": 0.6,
    "synergy_rate": 0.8,
    "depreciation_rate": 0.06,
    "trend_rate": 0.2,
    "trend_decay": 0.9,
    "elasticity": 1.3,
}
SMALL = {"max_firms": 4, "frontier_levels": 4, "reference_frontier": 2, "decline_month": "2025-10"}
READING = {"rivals_keep_level": True, "frontier_trend": True, "depreciation": "estimated"}
GAME = ConsolidationGame(ConsolidationSettings(**SMALL, **READING, bargaining_power=0.5, premium_floor=True))
FREE, FIRST = MergerPolicy(), month_number("2025-01")
COLUMNS = ["month", "level1", "level2", "level3", "level4", "frontier", "event", "level", "target_level"]
STATES = """month,level1,level2,level3,level4,frontier,event,level,target_level
2000-01,2,1,1,1,1,,,
2000-02,1,2,1,1,1,merge,4,1
2000-03,0,2,1,1,2,,,
2000-04,0,2,1,1,2,,,
"""


def prepare(*rows, game=GAME):
    """Rows count their months from January 2025, and may stop after the frontier or the event."""
    frame = pd.DataFrame([(*row, *("", np.nan, np.nan)[len(row) - 6 :]) for row in rows], columns=COLUMNS)
    return game.prepare({"main": Table(frame.assign(month=frame["month"] + FIRST))})


@cache
def likelihood(game):
    def total(values, data):
        terms = game.observe(values, data, FREE).pointwise()["state"]
        return terms.sum(), terms

    return jax.jit(jax.value_and_grad(total, has_aux=True))


def load(text, **changes):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "states.csv").write_text(text)
        return bm.load("hdd", Path(folder, "states.csv"), {"max_firms": 5} | changes)


def law_of_motion(game, data, month, state, frontier):
    """The distribution (months, states, frontiers) that follows a state. It does not use the sum over events."""
    problem = jax.jit(pose, static_argnums=0)(game.settings, VALUES, data.market, FREE, data.reduction.wide)
    inflow = np.zeros((month + 1, state + 1, 4))
    inflow[month, state, frontier - 1] = 1
    return CompiledSolve(game.settings, problem).propagate(inflow, 0)[0]


@pytest.fixture(scope="module")
def history():
    """An innovation, a gap that may hide an entrant, a firm that goes, and a gap that ends at the top frontier."""
    rows = [(0, 1, 1, 0, 1, 1), (1, 0, 2, 0, 1, 1), (4, 1, 0, 1, 1, 2), (5, 0, 0, 1, 1, 3), (7, 1, 0, 1, 1, 4)]
    return prepare(*rows, (8, 1, 1, 0, 1, 4))


def test_each_span_has_the_chance_that_the_law_of_motion_gives(history):
    (_, terms), _ = likelihood(GAME)(VALUES, history)
    seen, states, frontier = np.flatnonzero(history.transitions.seen), history.states, history.frontier
    expected = [
        law_of_motion(GAME, history, start, states[start], frontier[start])[end, states[end], frontier[end] - 1]
        for start, end in pairwise(seen)
    ]
    np.testing.assert_allclose(np.exp(terms), expected, rtol=1e-10)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        pytest.param({"rivals_keep_level": False}, marks=pytest.mark.slow),
        pytest.param({"synergy_moves_frontier": False}, marks=pytest.mark.slow),
        pytest.param({"firms_move_frontier": False}, marks=pytest.mark.slow),
    ],
)
def test_the_ways_to_every_next_state_are_complete(changes):
    game = ConsolidationGame(GAME.settings.model_copy(update=changes))
    data, moves = prepare((0, 1, 1, 0, 1, 1), (1, 1, 1, 0, 1, 1), game=game), space_of(game.settings).moves
    chances = game.strategies(VALUES, data, FREE).chances(0, data.states[:1], data.frontier[:1])[0]
    jumps, kinds = np.asarray(synergy_chances(game.settings, VALUES["synergy_rate"])), np.append(moves.kind, -1)
    mass, ways = law_of_motion(game, data, 0, data.states[0], 1)[1], Ways(game.settings, most_steps=24)
    summed = np.zeros_like(mass)
    for state, frontier in product(range(len(mass)), range(4)):
        for _, links in ways.between((data.states[0], 1), (state, frontier + 1), np.ones((1, len(ways.move)), bool)):
            for _, _, move, jump, fell, firms, trend in zip(*links, strict=True):
                chance = chances[move] * (jumps[kinds[move], jump] if kinds[move] >= 0 else 1)
                summed[state, frontier] += (
                    chance * (0.06 * firms if fell else 1 - 0.06 * firms) * (0.2 if trend else 0.8)
                )
    np.testing.assert_allclose(summed, mass, rtol=1e-9, atol=1e-15)


def test_gradient_equals_finite_differences(history):
    _, gradient = likelihood(GAME)(VALUES, history)
    for name, value in VALUES.items():
        ahead, behind = (likelihood(GAME)(VALUES | {name: value + step}, history)[0][0] for step in (1e-7, -1e-7))
        assert float(gradient[name]) == pytest.approx(float(ahead - behind) / 2e-7, rel=1e-5, abs=1e-6)


def test_monthly_histories_of_one_length_have_one_shape_and_so_share_compiled_code():
    still, moving = (prepare((0, 2, 1, 0, 1, 1), last) for last in ((1, 2, 1, 0, 1, 1), (1, 1, 1, 0, 1, 2)))
    assert jax.tree.map(np.shape, still) == jax.tree.map(np.shape, moving)


def test_a_known_event_narrows_the_sum_and_its_kind_is_listed_in_full():
    moves = space_of(GAME.settings).moves

    def actions(*event):
        """Those that can explain the first and the second firm to go."""
        links = prepare((0, 2, 1, 0, 1, 1, *event), (1, 1, 1, 0, 1, 1), (2, 0, 1, 0, 1, 1)).transitions.links
        return [links.move[links.source == point] for point in (0, 1)]

    assert all(moves.are("exit")[made].any() and moves.are("merge")[made].any() for made in actions())
    first, second = actions("merge", 4, 1)
    assert {(moves.mover[move], moves.target[move]) for move in first} == {(3, 0)}
    assert moves.are("exit")[second].all()


def test_simulated_paths_follow_the_law_of_motion(history):
    paths = draw_paths(GAME.settings, VALUES, history, FREE, np.random.default_rng(0), 20_000)
    mass = law_of_motion(GAME, history, 0, history.states[0], 1)[8]
    drawn = np.zeros_like(mass)
    np.add.at(drawn, (paths.states[8], paths.frontier[8] - 1), 1 / 20_000)
    assert np.all(np.abs(drawn - mass) < 4.5 * np.sqrt(mass / 20_000) + 1e-4)


def test_a_simulated_table_has_the_same_gaps_and_lists_its_mergers():
    data = prepare((0, 2, 1, 0, 1, 1), (1, *[np.nan] * 5, "merge"), (3, 1, 1, 0, 1, 1), (6, 1, 1, 0, 1, 1))
    rng = np.random.default_rng(0)
    tables = [GAME.simulate(VALUES, data, FREE, rng) for _ in range(12)]
    for table in tables:
        assert (table.dropna(subset="frontier")["month"] - FIRST).tolist() == [0, 3, 6]
        GAME.prepare({"main": Table(table)})  # which refuses a merger that the states contradict
    assert any("merge" in set(table["event"]) for table in tables)


def test_the_fan_shows_the_data_and_the_expected_path(history):
    draws = {name: np.full(30, value) for name, value in VALUES.items()}
    chart, gaps, finding = predictive_exhibits(GAME.settings, draws, history, FREE).values()
    model, data = chart.panels[1].lines
    expected = law_of_motion(GAME, history, 0, history.states[0], 1)[:9].sum(1) @ np.arange(1, 5)
    assert (data.x[0], data.y) == (2025, [1, 1, 2, 3, 4, 4])
    np.testing.assert_allclose(model.y, expected, atol=0.12)
    assert gaps["mean_to_data"][1] == pytest.approx(
        np.sqrt(np.mean((expected[[0, 1, 4, 5, 7, 8]] - data.y) ** 2)), abs=0.1
    )
    assert "trend" in finding


def test_the_fan_is_drawn_under_the_rule_in_force_and_not_the_baseline(monkeypatch):
    def refuse(settings, draws, history, policy):
        raise InputError(repr(policy))

    monkeypatch.setattr("bayesmerge.games.consolidation.game.predictive_exhibits", refuse)
    study = bm.load("hdd", set={"observed_policy": "threshold_2"})._resolved
    made = _exhibits(study, pd.DataFrame([study.values]), study.start, Runner())["exhibits"]
    assert repr(study.scenarios["threshold_2"].policy) in str(made["Not computed"])


def test_the_real_history_has_the_published_facts():
    """Table 1 has 248 months, 6 mergers, 5 exits and 1 entry."""
    study = bm.load("hdd")
    data, (lattice, moves, _) = study.data, space_of(study.game.settings)
    change = np.diff(lattice.counts[data.states[:249], :4].sum(1))
    counts = [int(np.append(moves.are(action), False)[data.moves].sum()) for action in ("merge", "exit", "enter")]
    assert (study.data_kind, len(data.transitions.months), counts) == ("real", 248, [6, 5, 1])
    assert ((change < 0).sum(), (change > 0).sum()) == (11, 1)
    assert "by a model" in data.source.label


def test_a_table_of_events_works_in_the_study_of_states():
    study = load("month,event,firm,level\n2000-01,start,a,4\n2000-01,start,b,2\n2000-02,innovate,a,\n2000-09,end,,")
    assert space_of(study.game.settings).lattice.counts[study.data.states[2], :4].tolist() == [0, 1, 0, 1]
    assert study.data.frontier[2] == 2


def test_a_long_gap_is_left_out_with_a_warning():
    with pytest.warns(InputWarning, match="row 6: the state before is over 3 months earlier"):
        data = load(f"{STATES}2001-01,3,0,0,1,5,,,\n2001-02,3,0,0,1,5,,,").data
    assert data.transitions.months.tolist() == [0, 1, 2, 12]


def test_two_moves_in_a_month_are_refused_and_the_remedy_works():
    crowded, later = "2000-05,0,0,3,1,2,,,\n", "2000-06,0,0,3,1,2,,,\n"
    with pytest.raises(InputError, match=r"row 6: the game cannot go from \(0, 2, 1, 1\).*remove it"):
        load(STATES + crowded + later)
    assert load(STATES + later).data.transitions.months.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("2000-05,0,2,1,1,1,,,", "row 6.*cannot fall"),
        ("2000-04,0,2,1,1,2,,,", "row 6.*one row a month"),
        ("2000-05,0,2,,1,2,,,", "row 6, column 'level3'.*missing"),
        ("2000-05,2,2,1,1,2,,,", "row 6.*Raise max_firms"),
        ("2000-05,0,2,1,1,40,,,", "row 6.*frontier_levels"),
        ("2000-05,0,2,1,1,2,exit,,", "row 6.*none follows"),
        ("2000-05,,,,,,,,", "row 6.*last month needs counts"),
        ("2026-01,0,2,1,1,2,,,", "row 6.*Set end_month"),
        ("2000-05,0,2,1,1,2,innovate,,\n2000-06,0,1,2,1,2,,,", "row 6.*can know the events merge, exit, enter"),
        ("2000-05,0,2,1,1,2,exit,2,2\n2000-06,0,1,1,1,2,,,", "row 6, column 'target_level'"),
        ("2000-05,0,2,1,1,2,merge,4,3\n2000-06,0,1,1,1,2,,,", "row 6.*this event cannot lead"),
        ("2000-05,0,0,1,2,2,,,", "row 5.*must list in full"),
    ],
)
def test_an_impossible_state_is_refused_with_its_row(rows, message):
    with pytest.raises(InputError, match=message):
        load(STATES + rows)


@pytest.mark.parametrize(
    ("text", "changes", "message"),
    [
        (STATES, {"levels": 3}, "the game has 3 levels"),
        (STATES.replace("frontier", "best"), {}, "'frontier' is missing"),
        ("month,firms\n2000-01,3\n2000-02,3", {}, "table of states.*table of events"),
        (STATES[: STATES.index("2000-02")], {}, "has one state"),
        (STATES[: STATES.index("2000-02")] + "2001-01,2,1,1,1,1,,,", {}, "row 3.*a month or a quarter"),
        (STATES, {"frontier_trend": False}, "row 4.*set frontier_trend"),
        (STATES, {"baseline": "threshold_5"}, "row 4.*forbids the merger"),
        (STATES, {"trend_rate": 0, "trend_rate.prior": "none"}, "row 4.*rate is zero"),
        (STATES, {"trend_rate": 0, "trend_rate.update": False}, "row 4.*rate is zero"),
        (STATES, {"depreciation_rate": 0.3}, "at most 1/5"),
    ],
)
def test_a_table_that_does_not_fit_the_study_is_refused(text, changes, message):
    with pytest.raises(InputError, match=message):
        load(text, **changes)


def test_a_rate_with_a_prior_may_have_a_point_value_of_zero():
    study = load(STATES, trend_rate=0)
    assert study.values["trend_rate"] == 0
    assert study.solve().converged
