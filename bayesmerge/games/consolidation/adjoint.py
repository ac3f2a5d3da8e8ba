"""The transpose of `kernel.py`, which runs forward in time. It gives the gradient.

The *pull* on a quantity is the derivative of the final result with respect to it; `on_x` is the pull on `x`.
"""

from typing import NamedTuple

import numpy as np

from bayesmerge.games.consolidation.kernel import CHUNK, Inputs, Scratch, fill_table, reach, times, view_after, weigh
from bayesmerge.games.consolidation.lanes import compiled, filled, if_at_least, inner, lane, lanes, on_stack, width
from bayesmerge.games.consolidation.lattice import Lattice


class Pulls(NamedTuple):
    """The pulls on the payoffs, not yet summed over lanes, then those that last a month. All start at zero."""

    profit: np.ndarray
    scale: np.ndarray
    fixed: np.ndarray
    log_odds: np.ndarray
    synergy: np.ndarray
    advance_rows: np.ndarray
    carry_rows: np.ndarray
    depreciation: np.ndarray  # (1,)
    values: np.ndarray
    table: np.ndarray
    log_weights: np.ndarray  # (edges of a chunk, 3) on each side's log weight; then the edge's chance, kept for later


@inner
def pull_choices(
    lattice: Lattice, inputs: Inputs, scratch: Scratch, pulls: Pulls, start: int, stop: int, month: int
) -> None:
    """Transpose `settle` and `weigh`: move the pull on some states' values to the table and the payoffs."""
    slots, months = len(lattice.slots), len(inputs.scale)
    table, on_table = lanes(scratch.table, slots + 1), lanes(pulls.table, slots + 1)
    weights, on_weights = lanes(scratch.weights, 3), lanes(pulls.log_weights, 3)
    totals, idle = lanes(scratch.totals, slots + 1), lanes(scratch.idle, slots + 1)
    on_values, on_profit, on_fixed = lanes(pulls.values, slots), lanes(pulls.profit, slots), lanes(pulls.fixed, slots)
    scale, on_scale, on_odds = lanes(inputs.scale, months)[month], lanes(pulls.scale, months), lanes(pulls.log_odds, 2)
    on_value, on_party = on_stack(table, lattice.slots), on_stack(table, lattice.slots)
    on_total, on_idling = on_stack(table, lattice.slots), on_stack(table, lattice.slots)
    edges, counts, zero = inputs.edges[inputs.first_edge[start] :], lattice.counts, filled(table, 0.0)
    for local in range(stop - start):
        state, active, on_active = np.uint64(start + local), zero, zero
        low = np.uint64(inputs.first_edge[start + local] - inputs.first_edge[start])
        high = np.uint64(inputs.first_edge[start + local + 1] - inputs.first_edge[start])
        on_party[slots] = on_total[slots] = on_idling[slots] = zero
        for slot in range(slots):
            lasting = counts[state, slot] > 0 and (slot < slots - 1 or lattice.entrant_waits)
            pull = on_values[state, slot] if lasting else zero
            on_profit[state, slot] += pull * scale
            on_scale[month] += pull * inputs.profit[state, slot]
            on_fixed[month, slot] -= pull
            on_active -= pull * table[state, slot]
            on_value[slot], on_party[slot] = pull, pull * (1 / max(counts[state, slot], 1.0))
            on_total[slot], on_idling[slot] = lattice.recognition * pull, zero

        for held in range(low, high):
            row, first, second = edges[held].row, edges[held].first, edges[held].second
            by_first, by_second = weights[held, 0] * idle[local, first], weights[held, 1] * idle[local, second]
            chance, on_chance = by_first + by_second, on_active
            active += chance
            on_chance += on_party[first] * (table[state, first] - table[row, first])
            on_chance += on_party[second] * (table[state, second] - table[row, second])
            for slot in range(slots):
                on_chance += on_value[slot] * table[row, slot]
                on_table[row, slot] += chance * on_value[slot]
            on_first, on_second = on_chance * by_first, on_chance * by_second
            if inputs.bargained:
                gain = weights[held, 2]
                premium = gain * if_at_least(gain, lattice.least_shared, lattice.target_share[edges[held].outcome])
                on_first += by_first * on_party[second] * premium
                on_second += by_second * on_party[first] * premium
            on_weights[held, 0], on_weights[held, 1], on_weights[held, 2] = on_first, on_second, chance
            on_total[first] -= on_first
            on_total[second] -= on_second

        for slot in range(slots):
            on_total[slot] = on_total[slot] / totals[local, slot]  # so far it was the pull on its logarithm
        for held in range(low, high):
            edge = edges[held]
            row, outcome, first, second, mover = edge.row, edge.outcome, edge.first, edge.second, edge.mover
            on_first = on_weights[held, 0] + on_total[first] * weights[held, 0]
            on_second = on_weights[held, 1] + on_total[second] * weights[held, 1]
            on_gain, chance = on_first + on_second, on_weights[held, 2]
            if inputs.bargained:
                on_premium = weights[held, 0] * idle[local, first] * on_party[second] - on_gain
                on_premium += weights[held, 1] * idle[local, second] * on_party[first]
                on_gain += on_premium * if_at_least(
                    weights[held, 2], lattice.least_shared, lattice.target_share[outcome]
                )
            on_odds[outcome, 0] += on_first
            on_odds[outcome, 1] += on_second
            on_table[row, mover] += on_gain
            on_table[row, first] -= chance * on_party[first]
            on_table[row, second] -= chance * on_party[second]
            on_idling[first] += chance * on_party[first] - on_gain
            on_idling[second] += chance * on_party[second] - on_gain
        for slot in range(slots):
            on_table[state, slot] += (1 - active) * on_value[slot] + on_idling[slot]


@inner
def pull_table(
    lattice: Lattice, inputs: Inputs, scratch: Scratch, pulls: Pulls, later: np.ndarray, month: int, most_firms: int
) -> None:
    """Transpose `fill_table`: move the pull on the table, which is cleared, to next month's values and the payoffs."""
    slots, levels, nodes = len(lattice.slots), len(lattice.slots) - 1, inputs.advance_rows.shape[1]
    table, on_table = lanes(scratch.table, slots + 1), lanes(pulls.table, slots + 1)
    values, on_values = lanes(later, slots), lanes(pulls.values, slots)
    advance, on_advance = lanes(inputs.advance_rows, nodes), lanes(pulls.advance_rows, nodes)
    carry, on_carry = lanes(inputs.carry_rows, nodes), lanes(pulls.carry_rows, nodes)
    counts, decayed, advanced = lattice.counts, lattice.decayed, lattice.advanced
    landing, far_landing, synergy, kinds = lattice.landing, lattice.far_landing, inputs.synergy, lattice.kinds
    on_synergy, on_row = lanes(pulls.synergy, landing.shape[1]), on_stack(table, lattice.slots)
    zero, states, fall = filled(table, 0.0), reach(lattice.up_to, most_firms), on_stack(table, lattice.slots)

    row = np.uint64(len(counts) + len(advanced))
    for rivals in range(lattice.up_to[most_firms - 2]):
        for kind in range(len(kinds)):
            for slot in range(slots + 1):
                on_row[slot], on_table[row, slot] = on_table[row, slot], zero
                if far_landing.size:
                    on_table[far_landing[rivals, kind], slot] += on_row[slot]
            for level in range(np.int64(kinds[kind, 0]), landing.shape[1]):
                source, chance, total = landing[rivals, level], synergy[kind, level], zero
                for slot in range(slots + 1):
                    view = level if slot == slots and level < levels else slot
                    total += on_row[slot] * table[source, view]
                    on_table[source, view] += chance * on_row[slot]
                on_synergy[kind, level] += total
            row += np.uint64(1)

    for index in range(len(advanced)):
        source, drop, matrix = advanced[index, 0], np.int64(advanced[index, 1]), np.int64(advanced[index, 2])
        if source < states:
            for slot in range(slots + 1):
                pull, view = on_table[len(counts) + index, slot], view_after(slot, drop, levels)
                value = table[source, view]
                for node in range(width(pull)):
                    on_advance[matrix, node] += value * lane(pull, node)
                on_table[source, view] += times(advance, matrix, pull)
                on_table[len(counts) + index, slot] = zero

    rate, on_rate = inputs.depreciation, zero
    for state in range(states):
        for slot in range(slots):
            on_values[state, slot] = zero
    for state in range(states):
        exposed = 0.0
        for level in range(1, levels):
            exposed += counts[state, level]
        for slot in range(slots):  # what depreciation adds to each value, at a rate of one
            fall[slot] = -exposed * values[state, slot]
        for level in range(1, levels):
            after = decayed[state, level]
            for slot in range(slots):
                fall[slot] += counts[state, level] * values[after, slot]
            fall[level] += values[after, level - 1] - values[after, level]
        for slot in range(slots):
            pull, on_table[state, slot] = lattice.discount * on_table[state, slot], zero
            if inputs.carried[month]:
                value = values[state, slot] + rate * fall[slot]
                for node in range(width(pull)):
                    on_carry[month, node] += value * lane(pull, node)
                pull = times(carry, month, pull)
            on_rate += pull * fall[slot]
            on_values[state, slot] += (1 - rate * exposed) * pull
            on_row[slot] = rate * pull
        for level in range(1, levels):
            after = decayed[state, level]
            for slot in range(slots):
                on_values[after, slot] += counts[state, level] * on_row[slot]
            on_values[after, level - 1] += on_row[level]
            on_values[after, level] -= on_row[level]
    lanes(pulls.depreciation, 1)[0] += on_rate


@compiled
def gradient(
    lattice: Lattice, inputs: Inputs, scratch: Scratch, pulls: Pulls, tape: np.ndarray, seed: np.ndarray
) -> None:
    """Transpose `backward_induction`: fill `pulls` from `seed`, the pull on the watched gains."""
    slots, parties, up_to = len(lattice.slots), lattice.parties, lattice.up_to
    on_gains, on_table, on_values = lanes(seed, len(parties)), lanes(pulls.table, slots + 1), lanes(pulls.values, slots)
    for month in range(inputs.horizon):
        most_firms = inputs.most_firms[month]
        fill_table(lattice, inputs, tape[month + 1], scratch.table, month, most_firms)
        for start in range(0, up_to[most_firms], CHUNK):
            stop = min(start + CHUNK, up_to[most_firms])
            weigh(lattice, inputs, scratch, start, stop)
            pull_choices(lattice, inputs, scratch, pulls, start, stop, month)
        for point in range(inputs.first_watched[month], inputs.first_watched[month + 1]):
            state = inputs.watched[point]
            for outcome in range(len(parties)):
                on_table[lattice.rows[state, outcome], parties[outcome, 2]] += on_gains[point, outcome]
                on_table[state, parties[outcome, 0]] -= on_gains[point, outcome]
                on_table[state, parties[outcome, 1]] -= on_gains[point, outcome]
        pull_table(lattice, inputs, scratch, pulls, tape[month + 1], month, most_firms)
        solved, nearest = inputs.most_firms[month + 1], lattice.nearest
        for firms in range(solved + 1, min(most_firms + 2, len(up_to))):
            for beyond in range(up_to[firms - 1], up_to[firms]):
                for slot in range(slots):
                    on_values[nearest[solved, beyond, slot], slot] += (firms - solved + 1) * on_values[beyond, slot]
                    on_values[nearest[solved - 1, beyond, slot], slot] -= (firms - solved) * on_values[beyond, slot]
