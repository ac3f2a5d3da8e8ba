"""Histories drawn from the equilibrium."""

from functools import partial
from itertools import count
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from bayesmerge.games.consolidation.data import History
from bayesmerge.games.consolidation.industry import MERGERS, Industry
from bayesmerge.games.consolidation.lattice import ACTIONS, space_of
from bayesmerge.games.consolidation.policies import MergerPolicy
from bayesmerge.games.consolidation.primitives import depreciation_rate, synergy_chances, trend_chances
from bayesmerge.games.consolidation.settings import ConsolidationSettings
from bayesmerge.games.consolidation.states import level_columns
from bayesmerge.games.consolidation.strategies import Strategies
from bayesmerge.games.consolidation.transitions import after_move
from bayesmerge.games.protocol import Parameters


class Paths(NamedTuple):
    """Histories of states. Each field is (observed months + 1, paths); nothing happens in the last month."""

    states: np.ndarray
    frontier: np.ndarray
    moves: np.ndarray
    trend: np.ndarray


def simulate(
    settings: ConsolidationSettings,
    parameters: Parameters,
    history: History,
    policy: MergerPolicy,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """A table of the observed one's kind and months, from its first state."""
    if history.transitions is None:
        return _events(settings, parameters, history, policy, rng)
    (lattice, moves, _), seen = space_of(settings), np.asarray(history.transitions.seen)
    state, frontier, move, _ = (field[:, 0] for field in draw_paths(settings, parameters, history, policy, rng, 1))
    table = pd.DataFrame(lattice.counts[state, : settings.levels], columns=level_columns(settings))
    table = table.assign(frontier=frontier).mul(np.where(seen, 1.0, np.nan), axis=0)
    table.insert(0, "month", np.asarray(history.market.months)[: len(seen)])
    listed, merging = np.array(history.transitions.listed), np.append(moves.are(*MERGERS), False)
    if (listed & merging).any() and not merging[move].any():
        listed |= np.append(moves.are("exit"), False)  # the way for a table to say that no firm was bought
    known, names = listed[move], np.array([*(ACTIONS[action].removeprefix("innovate_") for action in moves.action), ""])
    if listed.any():
        table["event"] = np.where(known, names[move], "")
        for name, slots in (("level", moves.mover), ("target_level", moves.target)):
            table[name] = np.where(known & merging[move], np.append(slots, 0)[move] + 1, np.nan)
    return table[seen | known]


def draw_paths(
    settings: ConsolidationSettings,
    parameters: Parameters,
    history: History,
    policy: MergerPolicy,
    rng: np.random.Generator,
    paths: int,
) -> Paths:
    """Many histories from one solve, over the observed months."""
    strategies, (lattice, moves, _) = Strategies(settings, parameters, history, policy), space_of(settings)
    jumps, rate, trend = _rates(settings, parameters, history)
    drawn = Paths(*np.zeros((4, len(trend) + 1, paths), int))
    drawn.states[0], drawn.frontier[0], drawn.moves[-1] = history.states[0], history.frontier[0], len(moves.action)

    def pick(chances: np.ndarray) -> np.ndarray:
        totals = chances.cumsum(1)
        return (totals <= rng.random((paths, 1)) * totals[:, -1:]).sum(1)

    for month in range(len(trend)):
        drawn.moves[month] = move = pick(strategies.chances(month, drawn.states[month], drawn.frontier[month]))
        kind = np.append(moves.kind, -1)[move]
        state, steps = after_move(settings, drawn.states[month], move, pick(jumps[kind]) * (kind >= 0))
        risks = rate * lattice.counts[state, 1 : settings.levels]
        drawn.states[month + 1] = lattice.decayed[state, pick(np.column_stack([1 - risks.sum(1), risks]))]
        drawn.trend[month] = rng.random(paths) < trend[month]
        drawn.frontier[month + 1] = (drawn.frontier[month] + steps + drawn.trend[month]).clip(
            1, settings.frontier_levels
        )
    return drawn


def _rates(settings: ConsolidationSettings, parameters: Parameters, history: History) -> tuple[np.ndarray, ...]:
    """The chances of each jump, of a firm's fall, and of the trend's step in each observed month."""
    months = np.arange(len(history.moves))
    return tuple(map(np.asarray, _compiled_rates(settings, dict(parameters), months)))


@partial(jax.jit, static_argnums=0)
def _compiled_rates(settings: ConsolidationSettings, parameters: Parameters, months: np.ndarray) -> tuple[Any, ...]:
    jumps = synergy_chances(settings, parameters["synergy_rate"])
    return jumps, depreciation_rate(settings, parameters), trend_chances(settings, parameters, months)


def _events(
    settings: ConsolidationSettings,
    parameters: Parameters,
    history: History,
    policy: MergerPolicy,
    rng: np.random.Generator,
) -> pd.DataFrame:
    strategies, space = Strategies(settings, parameters, history, policy), space_of(settings)
    jumps, rate, trend = _rates(settings, parameters, history)
    months = np.asarray(history.market.months)[: len(history.moves)].tolist()
    industry = first_firms(settings, history)
    for index, month in enumerate(months):
        (chances,) = strategies.chances(
            index, np.array([space.position[industry.state]]), np.array([industry.frontier])
        )
        if (move := rng.choice(len(chances), p=chances)) < len(space.moves.action):
            kind = space.moves.kind[move]
            make_move(industry, month, move, int(rng.choice(jumps.shape[1], p=jumps[kind])) if kind >= 0 else 0, rng)
        exposed = [firm for firm, level in industry.levels.items() if level > 0]
        if rng.random() < rate * len(exposed):
            industry.apply(month, "depreciate", str(rng.choice(exposed)))
        if settings.frontier_trend and rng.random() < trend[index]:
            industry.apply(month, "trend", "")
    return industry.table(months[-1])


def first_firms(settings: ConsolidationSettings, history: History) -> Industry:
    """The observed first state, with firms named from the most productive down."""
    industry = Industry(settings, settings.first_frontier)
    counts = space_of(settings).lattice.counts[int(history.states[0]), : settings.levels].astype(int)
    for level in np.repeat(np.arange(settings.levels), counts)[::-1].tolist():
        industry.start(int(history.market.months[0]), _new_name(industry), level)
    return industry


def make_move(industry: Industry, month: int, move: int, synergy: int, rng: np.random.Generator) -> None:
    """Carry out a move with firms drawn from its levels."""
    moves = space_of(industry.settings).moves
    action = ACTIONS[moves.action[move]]
    firm = _new_name(industry) if action == "enter" else str(rng.choice(industry.firms_at(moves.mover[move])))
    targets = [name for name in industry.firms_at(moves.target[move]) if name != firm]
    industry.apply(month, action, firm, str(rng.choice(targets)) if targets else "", synergy)


def _new_name(industry: Industry) -> str:
    taken = {event.firm for event in industry.events}
    return next(name for number in count(1) if (name := f"firm_{number:02d}") not in taken)
