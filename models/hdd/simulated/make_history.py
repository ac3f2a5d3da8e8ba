"""Draw history_simulated.csv: a history from the game at the published estimates, given the published facts.

The facts are 248 months, 13 firms at the start, 61 innovations, 5 exits and 1 entry (Table 1); six mergers with
their years (Table 11) and levels (footnote 49); a mean synergy of one level (section 4.3); the entry in the late 1990s
(footnote 15); and 10 firms in 2000 (Appendix C.2). Particles are steered towards them and weighted, and one is drawn.
The first state and the months come from the file that this replaces.

    python models/hdd/simulated/make_history.py
"""

from functools import cache
from pathlib import Path

import numpy as np
from scipy.stats import poisson

import bayesmerge as bm
from bayesmerge.games.consolidation.lattice import changed, joined, space_of
from bayesmerge.games.consolidation.primitives import synergy_chances
from bayesmerge.games.consolidation.simulate import first_firms, make_move
from bayesmerge.tables.writing import as_written

MERGERS = ((2001, 3, 3), (2002, 1, 2), (2006, 4, 1), (2009, 1, 1), (2011, 4, 1), (2012, 1, 1))  # year, acquirer, target
TOTALS = (("innovate", 1996, 2016, 61), ("exit", 1996, 2000, 4), ("exit", 2001, 2016, 1), ("enter", 1997, 1999, 1))
TOTAL_SYNERGY = 6
PARTICLES = 5_000

FOLDER = Path(__file__).parent
STUDY = bm.load(FOLDER)
SETTINGS, DATA = STUDY.game.settings, STUDY.data
LATTICE, MOVES, POSITION = space_of(SETTINGS)
STATES, QUIET = list(POSITION), len(MOVES.action)


@cache
def after(state: int, move: int, jump: int) -> tuple[int, int]:
    """The state that a move leaves, and the steps that the frontier advances."""
    if move == QUIET:
        return state, 0
    mover, rivals = MOVES.mover[move], changed(STATES[state], less=(MOVES.mover[move], MOVES.target[move]))
    if MOVES.are("exit")[move]:
        return POSITION[rivals], 0
    level = 0 if MOVES.are("enter")[move] else mover + 1
    if MOVES.kind[move] >= 0:
        level = int(LATTICE.kinds[MOVES.kind[move], 0]) + jump
    return POSITION[joined(rivals, level, SETTINGS.rivals_keep_level)], max(level - SETTINGS.levels + 1, 0)


def draw_from(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A column for each row, in proportion to its weights."""
    totals = weights.cumsum(1)
    return (totals < rng.random((len(weights), 1)) * totals[:, -1:]).sum(1)


def draw_path(rng: np.random.Generator) -> np.ndarray:
    """Each month's move, synergy and depreciating level (0 for none)."""
    strategies = STUDY.game.strategies(STUDY.values, DATA, STUDY.policies["threshold_3"])
    jumps = np.asarray(synergy_chances(SETTINGS, STUDY.values["synergy_rate"]))[0]
    months, plain = len(DATA.moves), MOVES.are("merge")
    due = {
        12 * year + rng.integers(12) - DATA.market.months[0]: plain
        & (MOVES.mover == one - 1)
        & (MOVES.target == other - 1)
        for year, one, other in MERGERS
    }
    counted = np.array([np.append(MOVES.are(action), False) for action, *_ in TOTALS]).T
    years = DATA.market.months[:months] // 12
    windows = np.array([(first <= years) & (years <= last) for _, first, last, _ in TOTALS]).T
    goal = np.array([*(total for *_, total in TOTALS), TOTAL_SYNERGY])
    state, frontier = np.full(PARTICLES, DATA.states[0]), np.full(PARTICLES, DATA.frontier[0])
    left, promise, steps = np.tile(goal, (PARTICLES, 1)), np.ones(PARTICLES), []
    for month in range(months):
        allowed = (
            np.append(due[month], False)
            if month in due
            else (counted @ windows[month]) | (np.arange(QUIET + 1) == QUIET)
        )
        chances = strategies.chances(month, state, frontier) * allowed
        move = np.where(chances.any(1), draw_from(chances, rng), QUIET)
        jump = rng.choice(len(jumps), PARTICLES, p=jumps) * (month in due)
        left = left - np.column_stack([counted[move] & windows[month], jump])
        # A rough chance of meeting the totals steers the particles. It cancels, and in the last month it is exact.
        share = [*(windows[month + 1 :].sum(0) / windows.sum(0)) ** 1.5, sum(later > month for later in due) / len(due)]
        before, promise = promise, poisson.pmf(left, goal * share).prod(1)
        weight = np.cumsum(chances.sum(1) * promise / before)
        if not weight[-1] > 0:
            raise SystemExit(f"No particle can meet the facts in month {month}. Raise PARTICLES.")
        parent = np.searchsorted(weight / weight[-1], (np.arange(PARTICLES) + rng.random()) / PARTICLES)
        move, jump, left, promise = move[parent], jump[parent], left[parent], promise[parent]
        state, advance = np.array(list(map(after, state[parent].tolist(), move.tolist(), jump.tolist()))).T
        risks = SETTINGS.depreciation * LATTICE.counts[state, 1 : SETTINGS.levels]
        falling = draw_from(np.column_stack([1 - risks.sum(1), risks]), rng)
        state, frontier = LATTICE.decayed[state, falling].astype(int), frontier[parent] + advance
        steps.append((parent, np.column_stack([move, jump, falling]).astype(np.int8)))

    path, particle = [], rng.integers(PARTICLES)
    for parent, choices in reversed(steps):
        path.append(choices[particle])
        particle = parent[particle]
    return np.array(path[::-1])


if __name__ == "__main__":
    generator, industry = np.random.default_rng(0), first_firms(SETTINGS, DATA)
    observed = DATA.market.months[: len(DATA.moves)].tolist()
    for month, (move, jump, falling) in zip(observed, draw_path(generator).tolist(), strict=True):
        if move != QUIET:
            make_move(industry, month, move, jump, generator)
        if falling:
            industry.apply(month, "depreciate", str(generator.choice(industry.firms_at(falling))))
    table = as_written(industry.table(observed[-1]), STUDY.game.tables["main"]).assign(data_kind="simulated")
    table.to_csv(FOLDER / "history_simulated.csv", index=False)
