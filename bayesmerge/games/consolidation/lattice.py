"""The index tables that say where each move leads. They hold no parameter.

A *state* is a count of firms by level (levels count from 0 here); states are sorted by the number of firms. A state
has a *slot* for each point of view: an incumbent at each level, then the waiting entrant. The frontier is not part of
the state but a further axis of every value.

Each month the solvers fill a *continuation table* with the discounted value of every situation that a move can
leave behind. Its rows have one more slot, the mover's own, which is zero in the first block:

1. a row a state;
2. *advanced* rows: a state reached by pushing the frontier, with rivals still listed at their old levels;
3. *merged* rows: the average over synergy, for each set of remaining rivals and each *kind* of merger.

Moves that lead to one row share an *outcome*, and so one exponential. An outcome has two *sides*, because either
party to a merger may be the acquirer.
"""

from functools import lru_cache
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np

from bayesmerge.games.consolidation.settings import ConsolidationSettings

ACTIONS = ("exit", "innovate", "merge", "innovate_merge", "enter")
State = tuple[int, ...]


class Lattice(NamedTuple):
    """Everything that the solvers read but parameters and policy. `L` is the number of levels."""

    slots: tuple[int, ...]  # 0 to L
    counts: np.ndarray  # (states, L + 2) players in each slot: one entrant, and none in the mover's own
    up_to: np.ndarray  # (max_firms + 1,) states with at most so many firms
    decayed: np.ndarray  # (states, L) the state after a firm at each level depreciates
    nearest: np.ndarray  # (max_firms + 1, states, L + 1) the state cut to so many firms, keeping the slot's own
    advanced: np.ndarray  # (advanced rows, 3) state, levels that rivals drop, matrix in `Payoffs.advance`
    landing: np.ndarray  # (rival sets, near levels) the row in which a firm joins them at each level
    far_landing: np.ndarray  # (rival sets, kinds or 0) one row for all longer jumps, which end in the same state
    kinds: np.ndarray  # (kinds, 2) level before synergy; the acquirer's level where the rate depends on it
    parties: np.ndarray  # (outcomes, 3) slots of the two parties, and of the mover in the outcome's row
    involved: np.ndarray  # (outcomes, L + 1) parties in each slot
    target_share: np.ndarray  # (outcomes,) of the gain
    rows: np.ndarray  # (states, outcomes) the outcome's row; the state's own where it cannot happen
    discount: float
    least_shared: float  # a target has no share in a gain below this: zero, or minus infinity
    recognition: float
    entrant_waits: bool


class Moves(NamedTuple):
    """The moves that can be told apart in data, other than doing nothing; each field is (moves,) but the last."""

    action: np.ndarray  # position in ACTIONS
    mover: np.ndarray  # slot
    target: np.ndarray  # slot; that of the mover's own value if there is no target
    outcome: np.ndarray
    side: np.ndarray
    kind: np.ndarray  # -1 unless it is a merger
    arrival: np.ndarray  # the mover's level after it and before synergy; -1 for an exit
    options: np.ndarray  # (states, outcomes, 2) the shocks that one mover draws for each side; 0 if impossible

    def are(self, *actions: str) -> np.ndarray:
        """Which moves are among `actions`."""
        return np.isin(self.action, [ACTIONS.index(action) for action in actions])


class Space(NamedTuple):
    """The tables of one game, and each state's position."""

    lattice: Lattice
    moves: Moves
    position: dict[State, int]


def changed(state: State, *, less: tuple[int, ...] = (), more: tuple[int, ...] = ()) -> State:
    """The state without a firm at each level of `less`, and with one at each of `more`."""
    return tuple(count - less.count(level) + more.count(level) for level, count in enumerate(state))


def joined(rivals: State, level: int, keep_level: bool) -> State:
    """The state after a firm joins `rivals`. Above the top level it pushes the frontier, and they may fall behind."""
    level = min(level, len(rivals) - 1) if keep_level else level
    drop = max(level - len(rivals) + 1, 0)
    lowered = (sum(rivals[: drop + 1]), *rivals[drop + 1 :])
    return changed(lowered + (0,) * (len(rivals) - len(lowered)), more=(level - drop,))


@lru_cache(maxsize=8)
def space_of(settings: ConsolidationSettings) -> Space:
    """Build the tables."""
    levels, most = settings.levels, settings.max_firms
    entrant, own = levels, levels + 1
    states = [
        changed((0,) * levels, more=firms)
        for size in range(most + 1)
        for firms in combinations_with_replacement(range(levels), size)
    ]
    position = {state: index for index, state in enumerate(states)}
    counts = np.column_stack([states, np.ones(len(states)), np.zeros(len(states))])
    up_to = np.cumsum(np.bincount([sum(state) for state in states]))
    moves, outcomes, kinds = _list_moves(settings)
    near_steps, keep_level = _near_steps(settings), settings.rivals_keep_level
    advanced: dict[tuple[int, int, int], int] = {}

    def row_of(rivals: State, level: int, matrix: int | None = None) -> int:
        state, steps = position[joined(rivals, level, keep_level)], level - levels + 1
        if steps <= 0:
            return state
        row = (state, 0 if keep_level else steps, steps - 1 if matrix is None else matrix)
        return len(states) + advanced.setdefault(row, len(advanced))

    for rivals in states[: up_to[most - 1] * settings.firms_move_frontier]:
        row_of(rivals, levels)  # numbers every advanced row before the merged rows begin
    rival_sets = states[: up_to[most - 2]]
    landing = [[row_of(rivals, level) for level in range(levels + near_steps)] for rivals in rival_sets]
    far_matrices = range(max(near_steps, 1), max(near_steps, 1) + len(kinds) * settings.synergy_passes_frontier)
    far = [[row_of(rivals, 2 * levels, matrix) for matrix in far_matrices] for rivals in rival_sets]

    rows = np.tile(np.arange(len(states))[:, None], len(outcomes))
    options = np.zeros((*rows.shape, 2))
    for (index, state), (outcome, (first, second, arrival, kind)) in product(enumerate(states), enumerate(outcomes)):
        rivals = changed(state, less=(first, second))
        if min(rivals) < 0 or (first == entrant and sum(state) == most):
            continue
        if kind >= 0:
            rows[index, outcome] = len(states) + len(advanced) + position[rivals] * len(kinds) + kind
            by_rival = settings.merger_shocks == "rival"
            options[index, outcome] = (rivals[second] + 1, rivals[first] + 1) if by_rival else 1
        else:
            rows[index, outcome] = position[rivals] if arrival < 0 else row_of(rivals, arrival)
            options[index, outcome, 0] = 1

    parties = np.array([(one, other, level if 0 <= level < levels else own) for one, other, level, _ in outcomes])
    decayed = [
        [position.get(changed(state, less=(level,), more=(max(level - 1, 0),)), index) for level in range(levels)]
        for index, state in enumerate(states)
    ]
    lattice = Lattice(
        slots=tuple(range(levels + 1)),
        counts=counts,
        up_to=up_to,
        decayed=_indices(decayed),
        nearest=_indices(_nearest(states, position, most)),
        advanced=_indices(list(advanced)).reshape(-1, 3),
        landing=_indices(landing),
        far_landing=_indices(far),
        kinds=_indices(kinds),
        parties=_indices(parties),
        involved=np.eye(levels + 2)[parties[:, :2]].sum(1)[:, :own].copy(),
        target_share=np.where(parties[:, 1] == own, 0.0, 1 - settings.bargaining_power),
        rows=_indices(rows),
        discount=settings.monthly_discount,
        least_shared=0.0 if settings.premium_floor else -np.inf,
        recognition=float(settings.move_chance),
        entrant_waits=settings.entrant_waits,
    )
    return Space(lattice, Moves._make([*np.array(moves).T, options]), position)


def _near_steps(settings: ConsolidationSettings) -> int:
    """How many advances of the frontier a merger's landing rows list one by one."""
    if not settings.synergy_passes_frontier:
        return int(settings.innovate_and_merge and settings.firms_move_frontier)
    return 0 if settings.rivals_keep_level else max(settings.levels - 2, 1)


def _list_moves(settings: ConsolidationSettings) -> tuple[list[State], list[State], list[State]]:
    """The columns of `Moves`; outcomes as (party, party, the mover's new level or -1, kind or -1); and kinds."""
    levels = settings.levels
    entrant, nobody = levels, levels + 1
    moves: list[State] = []
    outcomes: dict[State, int] = {}
    kinds: dict[State, int] = {}

    def add(action: str, mover: int, target: int, arrival: int = -1) -> None:
        if arrival == levels and not settings.firms_move_frontier:
            return
        rate = 0 if settings.synergy_profile == "constant" else mover
        kind = -1 if target == nobody else kinds.setdefault((arrival, rate), len(kinds))
        key = (min(mover, target), max(mover, target), arrival if kind < 0 else -1, kind)
        outcome = outcomes.setdefault(key, len(outcomes))
        moves.append((ACTIONS.index(action), mover, target, outcome, int(mover > target), kind, arrival))

    for level in range(levels):
        add("exit", level, nobody)
        add("innovate", level, nobody, arrival=level + 1)
    add("enter", entrant, nobody, arrival=0)
    for mover, target, innovates in product(range(levels), range(levels), range(1 + settings.innovate_and_merge)):
        add("innovate_merge" if innovates else "merge", mover, target, arrival=max(mover + innovates, target))
    return moves, list(outcomes), list(kinds)


def _nearest(states: list[State], position: dict[State, int], most: int) -> np.ndarray:
    """Cut states down by dropping the least productive rivals, who matter least to the others."""
    levels = len(states[0])

    def without_weakest_rival(state: State, slot: int) -> int:
        rivals = changed(state, less=(slot,))
        weakest = tuple(level for level in range(levels) if rivals[level] > 0)[:1]
        return position[changed(state, less=weakest)]

    smaller = np.array([[without_weakest_rival(state, slot) for slot in range(levels + 1)] for state in states])
    sizes = np.sum(states, axis=1)
    nearest = np.tile(np.arange(len(states))[:, None], (most + 1, 1, levels + 1))
    for size in reversed(range(most)):
        larger = nearest[size + 1]
        nearest[size] = np.where(sizes[larger] > size, np.take_along_axis(smaller, larger, axis=0), larger)
    return nearest


def _indices(values: object) -> np.ndarray:
    """As the kernel reads them."""
    return np.ascontiguousarray(values, np.uint32)
