"""The game as the kernel sees it: a layout that is written into the code, and arrays that the code reads.

The kernel's continuation table has the first two blocks of `lattice.py` and no merged rows. A merger *lands* in one
row for each level that synergy can give. Each state lists the rows that its moves lead to, as *destinations*.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from bayesmerge.games.consolidation.lattice import space_of
from bayesmerge.games.consolidation.primitives import Problem
from bayesmerge.games.consolidation.settings import ConsolidationSettings


class Landing(NamedTuple):
    """One way for an outcome to end."""

    destination: int
    slot: int | None  # the mover's there; None if it has left
    synergy: tuple[int, int] | None  # where `Payoffs.synergy` has its chance; None for a weight of one


class Outcome(NamedTuple):
    """As in `lattice.py`. Side 0 is the first party's move, and side 1 the second's."""

    number: int
    sides: tuple[int, ...]
    landings: tuple[Landing, ...]


class Parties(NamedTuple):
    """One mover, or the two parties to a merger, with all that they can do."""

    number: int
    slots: tuple[int, ...]
    outcomes: tuple[Outcome, ...]
    destinations: tuple[int, ...]  # A merger without synergy ends as an exit does, which has that destination.


class Layout(NamedTuple):
    """What is constant in the compiled code."""

    levels: int
    nodes: int
    parties: tuple[Parties, ...]  # each mover after the mergers in which it is the weaker party
    kinds: tuple[tuple[Landing, ...], ...]  # of merger; their destinations are those of `Tables.landings`
    shared_frontier: bool  # whether rivals keep their level as the frontier advances, and so need no further slot
    far_landings: bool  # whether some matrices of `Payoffs.advance` hold the chances of long jumps
    interpolated: bool  # If not, the nodes are levels, and a step of the frontier links only those that are near.
    bargained: bool  # whether targets get a share of the gain
    factored: bool  # whether the exponential of a gain is a product of those of values; see `powers.py`

    @property
    def slots(self) -> range:
        """An incumbent at each level, then the entrant."""
        return range(self.levels + 1)

    @property
    def sides(self) -> list[tuple[int, int]]:
        """Each outcome's number with each of its sides."""
        return [(one.number, side) for parties in self.parties for one in parties.outcomes for side in one.sides]

    @property
    def on_frontier(self) -> int:
        """The slot, in an advanced row, of the firm that advanced the frontier."""
        return self.levels - 1 if self.shared_frontier else self.levels + 1

    @property
    def row_slots(self) -> int:
        """How many slots a row of the table has."""
        return self.levels + 2 - self.shared_frontier


class Tables(NamedTuple):
    """The lattice. A *block* is the states with one number of firms, and the advanced rows that come from them."""

    first_state: Any  # (max_firms + 3,) of each block; the last block is empty
    first_advanced: Any  # likewise
    counts: Any  # (states, slots)
    each: Any  # (states, slots) one over the count, or zero
    lasting: Any  # (states, slots) one where a player has a value
    decayed: Any
    undecayed: Any  # (states, levels) the state from which a fall at each level leads here, or else this one
    fallers: Any  # (states, levels) the firms that could have made that fall, or zero
    nearest: Any  # ((max_firms + 1) * states, slots)
    weakest_exit: Any  # (states,) the outcome in which the weakest firm exits
    advanced: Any
    destinations: Any  # (states, destinations) rows, in bytes; the state's own where the move is impossible
    landings: Any  # (rival sets, near levels and far kinds) likewise
    mover_power: Any  # (states, outcomes) the row of `Work.powers` for the mover's value after the outcome
    first_power: Any  # (3,) the first of those rows for advanced rows, and for merged ones; then their number
    states: Any
    max_firms: Any
    discount: Any
    recognition: Any
    target_share: Any
    least_shared: Any


class Inputs(NamedTuple):
    """A problem. States with the same options share a *pattern*, which keeps the odds in the CPU's cache."""

    pattern: Any  # (states,)
    odds: Any  # (patterns, outcomes, 2) of each side, with its options
    possible: Any  # (patterns, parties)
    profit: Any
    scale: Any
    fixed: Any
    synergy: Any
    advance_rows: Any
    advance_columns: Any
    carry_rows: Any
    carry_columns: Any
    carried: Any
    depreciation: Any
    most_firms: Any
    horizon: Any


@lru_cache(maxsize=8)
def lay_out(settings: ConsolidationSettings) -> tuple[Layout, Tables]:
    """The part that no parameter or policy changes."""
    (lattice, moves, _), levels = space_of(settings), settings.levels
    states, counts = len(lattice.counts), lattice.counts[:, : levels + 1].copy()
    bargained, kinds = bool(lattice.target_share.any()), _kinds(settings)
    parties, destinations = _destinations(settings, kinds)
    shared, far = settings.rivals_keep_level, settings.synergy_passes_frontier
    layout = Layout(
        levels, settings.node_count, parties, kinds, shared, far, settings.interpolated, bargained, not bargained
    )

    by_source = np.argsort(lattice.advanced[:, 0], kind="stable")
    sorted_rows = np.append(np.arange(states), states + np.argsort(by_source))
    in_bytes = (sorted_rows * layout.row_slots * layout.nodes * 8).astype(np.uint32)
    merged_rows = len(sorted_rows) + np.arange(len(lattice.landing) * len(kinds))
    rows, movers = np.append(sorted_rows, merged_rows)[lattice.rows], np.minimum(lattice.parties[:, 2], levels)
    mover_power = np.where(rows < states, rows * (levels + 1) + movers, rows + states * levels)
    own = np.arange(states)[:, None]
    undecayed, (source, level) = np.tile(own, levels), np.nonzero(lattice.decayed != own)
    undecayed[lattice.decayed[source, level], level] = source
    first_state = np.array([0, *lattice.up_to, states], np.int64)
    tables = Tables(
        first_state=first_state,
        first_advanced=np.searchsorted(lattice.advanced[by_source, 0], first_state).astype(np.int64),
        counts=counts,
        each=(counts > 0) / np.maximum(counts, 1),
        lasting=1.0 * ((counts > 0) & ((np.arange(levels + 1) < levels) | lattice.entrant_waits)),
        decayed=lattice.decayed,
        undecayed=undecayed.astype(np.uint32),
        fallers=(undecayed != own) * counts[undecayed, np.arange(levels)],
        nearest=lattice.nearest.reshape(-1, levels + 1),
        weakest_exit=moves.outcome[moves.are("exit")][(counts[:, :levels] > 0).argmax(1)].astype(np.uint32),
        advanced=lattice.advanced[by_source],
        destinations=in_bytes[destinations],
        landings=in_bytes[np.hstack([lattice.landing, lattice.far_landing])],
        mover_power=mover_power.astype(np.uint32),
        first_power=states * levels + np.array([states, len(sorted_rows), merged_rows[-1] + 1], np.int64),
        states=np.int64(states),
        max_firms=np.int64(settings.max_firms),
        discount=lattice.discount,
        recognition=lattice.recognition,
        target_share=lattice.target_share.max(),
        least_shared=lattice.least_shared,
    )
    return layout, tables


def _slot_at(settings: ConsolidationSettings, level: int) -> int:
    """The slot of a mover that reaches a level, which may lie beyond the frontier."""
    return level if level < settings.levels else settings.levels + (-1 if settings.rivals_keep_level else 1)


def _kinds(settings: ConsolidationSettings) -> tuple[tuple[Landing, ...], ...]:
    lattice = space_of(settings).lattice
    near, far = lattice.landing.shape[1], _slot_at(settings, settings.levels)
    kinds = (
        [Landing(level, _slot_at(settings, level), (kind, level)) for level in range(base, near)]
        + [Landing(near + kind, far, None)] * settings.synergy_passes_frontier
        for kind, base in enumerate(lattice.kinds[:, 0].tolist())
    )
    return tuple((kind[0]._replace(synergy=None),) if len(kind) == 1 else tuple(kind) for kind in kinds)


def _destinations(
    settings: ConsolidationSettings, kinds: tuple[tuple[Landing, ...], ...]
) -> tuple[tuple[Parties, ...], np.ndarray]:
    (lattice, moves, _), levels = space_of(settings), settings.levels
    states, nobody = np.arange(len(lattice.counts)), levels + 1
    joined = np.hstack([lattice.landing, lattice.far_landing])
    columns: dict[tuple[int, ...], np.ndarray] = {}  # by the two parties, then whatever tells their rows apart
    outcomes: dict[tuple[int, int], list[Outcome]] = {}

    def destination(key: tuple[int, ...], rows: np.ndarray) -> int:
        columns.setdefault(key, rows)
        return list(columns).index(key)

    for number, (first, second, _) in enumerate(lattice.parties.tolist()):
        own, rows = moves.outcome == number, lattice.rows[:, number].astype(int)
        kind, arrival = int(moves.kind[own][0]), int(moves.arrival[own][0])
        if kind < 0:
            slot = _slot_at(settings, arrival) if arrival >= 0 else None
            landings = [Landing(destination((first, nobody, arrival), rows), slot, None)]
        else:
            possible, landings = rows != states, []
            rivals = possible * (rows - len(states) - len(lattice.advanced)) // len(lattice.kinds)
            for level, slot, synergy in kinds[kind]:
                key = (first, nobody, -1) if level == second else (first, second, level)
                landings.append(
                    Landing(destination(key, np.where(possible, joined[rivals, level], states)), slot, synergy)
                )
        sides = tuple(np.unique(moves.side[own]).tolist())
        outcomes.setdefault((first, second), []).append(Outcome(number, sides, tuple(landings)))
    parties = tuple(
        Parties(
            number,
            pair[: 1 + (pair[1] != nobody)],
            tuple(outcomes[pair]),
            tuple(place for place, key in enumerate(columns) if key[:2] == pair),
        )
        for number, pair in enumerate(sorted(outcomes))
    )
    return parties, np.column_stack(list(columns.values()))


def inputs_of(settings: ConsolidationSettings, layout: Layout, problem: Problem) -> Inputs:
    """`problem` must hold NumPy arrays."""
    payoffs, rules = problem
    pattern, options = _patterns(settings, np.asarray(rules.permitted, bool).tobytes())
    firsts = [parties.outcomes[0].number for parties in layout.parties]
    with np.errstate(invalid="ignore"):  # Odds that have overflowed show up as a failed solve.
        odds = options * payoffs.odds
    return Inputs(
        pattern=pattern,
        odds=odds,
        possible=options[:, firsts].any(-1),
        profit=payoffs.profit,
        scale=payoffs.scale,
        fixed=payoffs.fixed,
        synergy=payoffs.synergy,
        advance_rows=payoffs.advance,
        advance_columns=payoffs.advance.swapaxes(1, 2).copy(),
        carry_rows=payoffs.carry,
        carry_columns=payoffs.carry.swapaxes(1, 2).copy(),
        carried=rules.carried,
        depreciation=payoffs.depreciation,
        most_firms=rules.most_firms.astype(np.int64),
        horizon=np.int64(np.clip(rules.horizon, 0, len(payoffs.scale) - 1)),
    )


@lru_cache(maxsize=32)
def _patterns(settings: ConsolidationSettings, permitted: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Each state's pattern, and each pattern's options (patterns, outcomes, 2)."""
    options = space_of(settings).moves.options
    options = options * np.frombuffer(permitted, bool).reshape(len(options), -1, 1)
    patterns, pattern = np.unique(options.astype(np.uint16), axis=0, return_inverse=True)
    return pattern.ravel().astype(np.uint32), patterns.astype(float)
