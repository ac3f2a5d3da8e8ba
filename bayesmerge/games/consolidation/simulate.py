"""Histories drawn from the equilibrium."""

from itertools import count

import numpy as np
import pandas as pd

from bayesmerge.games.consolidation.data import History
from bayesmerge.games.consolidation.industry import Industry
from bayesmerge.games.consolidation.lattice import ACTIONS, space_of
from bayesmerge.games.consolidation.policies import MergerPolicy
from bayesmerge.games.consolidation.primitives import synergy_chances
from bayesmerge.games.consolidation.settings import ConsolidationSettings
from bayesmerge.games.consolidation.strategies import Strategies
from bayesmerge.games.protocol import Parameters


def simulate(
    settings: ConsolidationSettings,
    parameters: Parameters,
    history: History,
    policy: MergerPolicy,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """A history as long as the observed one, from its first state."""
    strategies, space = Strategies(settings, parameters, history, policy), space_of(settings)
    jumps = np.asarray(synergy_chances(settings, parameters["synergy_rate"]))
    months = np.asarray(history.market.months)[: len(history.moves)].tolist()
    industry = first_firms(settings, history)
    for index, month in enumerate(months):
        chances = strategies.chances(index, np.array([space.position[industry.state]]), np.array([industry.frontier]))[
            0
        ]
        if (move := rng.choice(len(chances), p=chances)) < len(space.moves.action):
            kind = space.moves.kind[move]
            make_move(industry, month, move, int(rng.choice(jumps.shape[1], p=jumps[kind])) if kind >= 0 else 0, rng)
        exposed = [firm for firm, level in industry.levels.items() if level > 0]
        if rng.random() < settings.depreciation * len(exposed):
            industry.apply(month, "depreciate", str(rng.choice(exposed)))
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
