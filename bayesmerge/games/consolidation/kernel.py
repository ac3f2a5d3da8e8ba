"""`recursion.py` in compiled loops. Each function here has its transpose in `adjoint.py`."""

from typing import Any, NamedTuple

import numpy as np

from bayesmerge.games.consolidation.lanes import (
    compiled,
    exp,
    filled,
    if_at_least,
    inner,
    lane,
    lanes,
    log,
    on_stack,
    width,
)
from bayesmerge.games.consolidation.lattice import Lattice

CHUNK = 16  # states whose choice weights are held at once; they then stay in the first-level cache

# An outcome that is possible and permitted in a state. `first`, `second` and `mover` are as in `Lattice.parties`.
EDGE = np.dtype(
    [
        ("first_odds", np.float64),
        ("second_odds", np.float64),
        ("state", np.uint32),
        ("row", np.uint32),
        ("outcome", np.uint16),
        ("first", np.uint8),
        ("second", np.uint8),
        ("mover", np.uint8),
    ],
    align=True,
)


class Inputs(NamedTuple):
    """A problem as the kernel reads it."""

    profit: np.ndarray
    scale: np.ndarray  # lanes
    fixed: np.ndarray
    synergy: np.ndarray
    advance_columns: np.ndarray  # lanes (matrices, nodes)
    advance_rows: np.ndarray  # lanes
    carry_columns: np.ndarray  # lanes (months, nodes)
    carry_rows: np.ndarray  # lanes
    carried: np.ndarray
    depreciation: float
    most_firms: np.ndarray
    horizon: int
    first_edge: np.ndarray  # (states + 1,)
    edges: np.ndarray  # of EDGE, by state
    bargained: bool  # whether targets get a share of the gain
    first_watched: np.ndarray  # (months + 1,)
    watched: np.ndarray  # states, by month


class Scratch(NamedTuple):
    """Working memory, all in lanes."""

    table: np.ndarray  # (rows, slots + 1) the continuation table
    weights: np.ndarray  # (edges of a chunk, 3) each side's weight in its mover's choice; the gain
    totals: np.ndarray  # (CHUNK, slots + 1) each slot's sum of weights, idling included
    idle: np.ndarray  # (CHUNK, slots + 1) the chance that a player in the slot is picked and idles


@inner
def reach(up_to: np.ndarray, most_firms: int) -> int:
    """How many states a month can end in, if it starts with at most so many firms."""
    return up_to[min(most_firms + 1, len(up_to) - 1)]


@inner
def view_after(slot: int, drop: int, levels: int) -> int:
    """The slot of a player after the frontier advances; the mover is then on it."""
    return max(slot - drop, 0) if slot < levels else levels if slot == levels else levels - 1


@inner
def times(columns: np.ndarray, matrix: int, value: Any) -> Any:
    """One of the matrices in `columns` times a vector. Given rows, it is the transpose."""
    total = columns[matrix, 0] * lane(value, 0)
    for node in range(1, width(value)):
        total += columns[matrix, node] * lane(value, node)
    return total


@inner
def extend(lattice: Lattice, records: np.ndarray, solved: int, most_firms: int) -> None:
    """Extrapolate values beyond `solved` firms, to all states that a month with `most_firms` can end in."""
    slots, up_to, nearest = len(lattice.slots), lattice.up_to, lattice.nearest
    values = lanes(records, slots)
    for firms in range(solved + 1, min(most_firms + 2, len(up_to))):
        for state in range(up_to[firms - 1], up_to[firms]):
            for slot in range(slots):
                edge, inside = (
                    values[nearest[solved, state, slot], slot],
                    values[nearest[solved - 1, state, slot], slot],
                )
                values[state, slot] = edge + (firms - solved) * (edge - inside)


@compiled
def fill_table(
    lattice: Lattice, inputs: Inputs, later: np.ndarray, records: np.ndarray, month: int, most_firms: int
) -> None:
    """The discounted continuation table, from next month's values."""
    slots, levels, nodes = len(lattice.slots), len(lattice.slots) - 1, inputs.advance_columns.shape[1]
    values, table, total = lanes(later, slots), lanes(records, slots + 1), on_stack(lanes(later, slots), lattice.slots)
    advance, carry = lanes(inputs.advance_columns, nodes), lanes(inputs.carry_columns, nodes)
    counts, decayed, states = lattice.counts, lattice.decayed, reach(lattice.up_to, most_firms)
    decay, carried = lattice.discount * inputs.depreciation, inputs.carried[month]
    for state in range(states):
        stay = lattice.discount
        for level in range(1, levels):
            stay -= decay * counts[state, level]
        for slot in range(slots):
            total[slot] = stay * values[state, slot]
        for level in range(1, levels):
            after = decayed[state, level]
            for slot in range(slots):
                total[slot] += decay * counts[state, level] * values[after, slot]
            total[level] += decay * (values[after, level - 1] - values[after, level])
        for slot in range(slots):
            table[state, slot] = times(carry, month, total[slot]) if carried else total[slot]

    advanced = lattice.advanced
    for index in range(len(advanced)):
        source, drop, matrix = advanced[index, 0], np.int64(advanced[index, 1]), np.int64(advanced[index, 2])
        if source < states:
            for slot in range(slots + 1):
                table[len(counts) + index, slot] = times(advance, matrix, table[source, view_after(slot, drop, levels)])

    landing, far_landing, synergy, kinds = lattice.landing, lattice.far_landing, inputs.synergy, lattice.kinds
    row = np.uint64(len(counts) + len(advanced))
    for rivals in range(lattice.up_to[most_firms - 2]):
        for kind in range(len(kinds)):
            for slot in range(slots + 1):
                total[slot] = table[far_landing[rivals, kind], slot] if far_landing.size else filled(table, 0.0)
            for level in range(np.int64(kinds[kind, 0]), landing.shape[1]):
                source, chance = landing[rivals, level], synergy[kind, level]
                for slot in range(slots):
                    total[slot] += chance * table[source, slot]
                total[slots] += chance * table[source, level if level < levels else slots]
            for slot in range(slots + 1):
                table[row, slot] = total[slot]
            row += np.uint64(1)


@inner
def weigh(lattice: Lattice, inputs: Inputs, scratch: Scratch, start: int, stop: int) -> None:
    """The choice weights in the states from `start` to `stop`."""
    slots = len(lattice.slots)
    table, weights = lanes(scratch.table, slots + 1), lanes(scratch.weights, 3)
    totals, idle = lanes(scratch.totals, slots + 1), lanes(scratch.idle, slots + 1)
    edges = inputs.edges[inputs.first_edge[start] : inputs.first_edge[stop]]
    for local in range(stop - start):
        for slot in range(slots + 1):
            totals[local, slot] = filled(totals, 1.0)
    for held in range(len(edges)):  # one loop over all the states, so that their exponentials overlap
        edge = edges[held]
        gain = table[edge.row, edge.mover] - table[edge.state, edge.first] - table[edge.state, edge.second]
        kept = gain
        if inputs.bargained:
            kept -= gain * if_at_least(gain, lattice.least_shared, lattice.target_share[edge.outcome])
        appeal = exp(kept)
        by_first, by_second, place = edge.first_odds * appeal, edge.second_odds * appeal, np.uint64(edge.state - start)
        first, second = edge.first, edge.second
        weights[held, 0], weights[held, 1], weights[held, 2] = by_first, by_second, gain
        totals[place, first] += by_first
        totals[place, second] += by_second
    counts = lattice.counts[start:stop]
    for local in range(stop - start):
        for slot in range(slots):
            idle[local, slot] = lattice.recognition * counts[local, slot] / totals[local, slot]


@inner
def settle(
    lattice: Lattice, inputs: Inputs, scratch: Scratch, start: int, stop: int, month: int, out: np.ndarray
) -> None:
    """The values of the states that `weigh` has just weighed.

    Every player is first counted as a bystander to every outcome; the two parties are then set right.
    """
    slots = len(lattice.slots)
    table, weights, values = lanes(scratch.table, slots + 1), lanes(scratch.weights, 3), lanes(out, slots)
    totals, idle = lanes(scratch.totals, slots + 1), lanes(scratch.idle, slots + 1)
    onlooking, as_party = on_stack(table, lattice.slots), on_stack(table, lattice.slots)
    edges, counts = inputs.edges[inputs.first_edge[start] :], lattice.counts
    scale, zero, held = lanes(inputs.scale, len(inputs.scale))[month], filled(table, 0.0), np.uint64(0)
    for local in range(stop - start):
        state, active = np.uint64(start + local), zero
        for slot in range(slots + 1):
            onlooking[slot] = as_party[slot] = zero
        while held < np.uint64(inputs.first_edge[start + local + 1] - inputs.first_edge[start]):
            edge = edges[held]
            by_first, by_second = (
                weights[held, 0] * idle[local, edge.first],
                weights[held, 1] * idle[local, edge.second],
            )
            chance = by_first + by_second
            active += chance
            for slot in range(slots):
                onlooking[slot] += chance * table[edge.row, slot]
            as_party[edge.first] += chance * (table[state, edge.first] - table[edge.row, edge.first])
            as_party[edge.second] += chance * (table[state, edge.second] - table[edge.row, edge.second])
            if inputs.bargained:
                gain = weights[held, 2]
                premium = gain * if_at_least(gain, lattice.least_shared, lattice.target_share[edge.outcome])
                as_party[edge.second] += by_first * premium
                as_party[edge.first] += by_second * premium
            held += np.uint64(1)
        for slot in range(slots):
            value = zero
            if counts[state, slot] > 0 and (slot < slots - 1 or lattice.entrant_waits):
                own_move = lattice.recognition * (np.euler_gamma + log(totals[local, slot]))
                flow = inputs.profit[state, slot] * scale - inputs.fixed[month, slot]
                later = (1 - active) * table[state, slot] + onlooking[slot] + as_party[slot] * (1 / counts[state, slot])
                value = flow + own_move + later
            values[state, slot] = value


@compiled
def backward_induction(lattice: Lattice, inputs: Inputs, scratch: Scratch, tape: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with the watched gains, and `tape` with each month's values.

    The tape must be zero at the horizon. A tape of two months is reused in turn, where no one will read it back.
    """
    slots, parties, up_to = len(lattice.slots), lattice.parties, lattice.up_to
    table, gains = lanes(scratch.table, slots + 1), lanes(out, len(parties))
    for month in range(inputs.horizon - 1, -1, -1):
        most_firms, later, now = inputs.most_firms[month], tape[(month + 1) % len(tape)], tape[month % len(tape)]
        extend(lattice, later, inputs.most_firms[month + 1], most_firms)
        fill_table(lattice, inputs, later, scratch.table, month, most_firms)
        for point in range(inputs.first_watched[month], inputs.first_watched[month + 1]):
            seen = inputs.watched[point]
            for outcome in range(len(parties)):
                before = table[seen, parties[outcome, 0]] + table[seen, parties[outcome, 1]]
                gains[point, outcome] = table[lattice.rows[seen, outcome], parties[outcome, 2]] - before
        for start in range(0, up_to[most_firms], CHUNK):
            stop = min(start + CHUNK, up_to[most_firms])
            weigh(lattice, inputs, scratch, start, stop)
            settle(lattice, inputs, scratch, start, stop, month, now)
