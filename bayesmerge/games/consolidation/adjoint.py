"""The transpose of `kernel.py`, which runs forward in time. It gives the gradient, and the law of motion.

The *pull* on a quantity is the derivative of the final result with respect to it; `on_x` is the pull on `x`.
"""

from typing import NamedTuple

import numpy as np

from bayesmerge.games.consolidation.kernel import (
    CHUNK,
    Inputs,
    Scratch,
    fill_table,
    reach,
    transform,
    view_after,
    weigh,
)
from bayesmerge.games.consolidation.lanes import compiled, filled, lane, lanes, on_stack, width
from bayesmerge.games.consolidation.lattice import Lattice


class Pulls(NamedTuple):
    """The pulls on the payoffs, not yet summed over lanes, then those that last a month. All start at zero."""

    profit: np.ndarray
    scale: np.ndarray
    fixed: np.ndarray
    log_odds: np.ndarray
    synergy: np.ndarray
    advance_columns: np.ndarray
    values: np.ndarray
    table: np.ndarray
    log_weights: np.ndarray  # shaped like Scratch.weights


@compiled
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
    edges, power, counts, zero = (
        inputs.edges[inputs.first_edge[start] :],
        lattice.power,
        lattice.counts,
        filled(table, 0.0),
    )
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
            on_first, on_second, on_gain = on_chance * by_first, on_chance * by_second, zero
            if inputs.bargained:
                from_first = (1 - power[edges[held].outcome]) * by_first * on_party[second]
                from_second = (1 - power[edges[held].outcome]) * by_second * on_party[first]
                on_first += from_first * weights[held, 2]
                on_second += from_second * weights[held, 2]
                on_gain = from_first + from_second
            on_weights[held, 0], on_weights[held, 1], on_weights[held, 2] = on_first, on_second, on_gain
            on_total[first] -= on_first
            on_total[second] -= on_second
            weights[held, 2] = chance  # the gain is not needed again

        for slot in range(slots):
            on_total[slot] = on_total[slot] / totals[local, slot]  # so far it was the pull on its logarithm
        for held in range(low, high):
            edge = edges[held]
            row, outcome, first, second, mover = edge.row, edge.outcome, edge.first, edge.second, edge.mover
            on_first = on_weights[held, 0] + on_total[first] * weights[held, 0]
            on_second = on_weights[held, 1] + on_total[second] * weights[held, 1]
            on_gain, chance = on_weights[held, 2] + power[outcome] * (on_first + on_second), weights[held, 2]
            on_odds[outcome, 0] += on_first
            on_odds[outcome, 1] += on_second
            on_table[row, mover] += on_gain
            on_table[row, first] -= chance * on_party[first]
            on_table[row, second] -= chance * on_party[second]
            on_idling[first] += chance * on_party[first] - on_gain
            on_idling[second] += chance * on_party[second] - on_gain
        for slot in range(slots):
            on_table[state, slot] += (1 - active) * on_value[slot] + on_idling[slot]


@compiled
def pull_table(
    lattice: Lattice, inputs: Inputs, scratch: Scratch, pulls: Pulls, most_firms: int, views: tuple[int, ...]
) -> None:
    """Transpose `fill_table`: move the pull on the table, which is cleared, to the values.

    `views` is all the slots, or the entrant's alone.
    """
    slots, levels, nodes = len(lattice.slots), len(lattice.slots) - 1, inputs.advance_rows.shape[1]
    lowest, highest = (levels, slots) if len(views) == 1 else (0, slots + 1)
    table, on_table, on_values = (
        lanes(scratch.table, slots + 1),
        lanes(pulls.table, slots + 1),
        lanes(pulls.values, slots),
    )
    rows, on_columns = lanes(inputs.advance_rows, nodes), lanes(pulls.advance_columns, nodes)
    on_synergy, on_row = lanes(pulls.synergy, levels + max(levels - 2, 1)), on_stack(table, lattice.slots)
    counts, decayed, advanced = lattice.counts, lattice.decayed, lattice.advanced
    landing, far_landing, synergy, kinds = lattice.landing, lattice.far_landing, inputs.synergy, lattice.kinds
    zero, states = filled(table, 0.0), reach(lattice.up_to, most_firms)

    row = np.uint64(len(counts) + len(advanced))
    for rivals in range(lattice.up_to[most_firms - 2]):
        for kind in range(len(kinds)):
            for slot in range(lowest, highest):
                on_row[slot], on_table[row, slot] = on_table[row, slot], zero
                on_table[far_landing[rivals, kind], slot] += on_row[slot]
            for level in range(on_synergy.shape[1]):
                if level >= kinds[kind, 0]:
                    source, chance, total = landing[rivals, level], synergy[kind, level], zero
                    for slot in range(lowest, highest):
                        view = level if slot == slots and level < levels else slot
                        total += on_row[slot] * table[source, view]
                        on_table[source, view] += chance * on_row[slot]
                    on_synergy[kind, level] += total
            row += np.uint64(1)

    for index in range(len(advanced)):
        source, drop, matrix = advanced[index, 0], np.int64(advanced[index, 1]), advanced[index, 2]
        if source < states:
            for slot in range(lowest, highest):
                pull, view, total = on_table[len(counts) + index, slot], view_after(slot, drop, levels), zero
                value = table[source, view]
                for node in range(width(pull)):
                    total += rows[matrix, node] * lane(pull, node)
                    on_columns[matrix, node] += pull * lane(value, node)
                on_table[source, view] += total
                on_table[len(counts) + index, slot] = zero

    decay = lattice.discount * lattice.depreciation
    for state in range(states):
        for slot in range(lowest, slots):
            on_values[state, slot] = zero
    for state in range(states):
        stay = lattice.discount
        for slot in range(lowest, slots):
            on_row[slot], on_table[state, slot] = on_table[state, slot], zero
        for level in range(1, levels):
            after, rate = decayed[state, level], decay * counts[state, level]
            stay -= rate
            for slot in range(lowest, slots):
                on_values[after, slot] += rate * on_row[slot]
            if level >= lowest:
                on_values[after, level - 1] += decay * on_row[level]
                on_values[after, level] -= decay * on_row[level]
        for slot in range(lowest, slots):
            on_values[state, slot] += stay * on_row[slot]


@compiled
def gradient(
    lattice: Lattice,
    inputs: Inputs,
    scratch: Scratch,
    pulls: Pulls,
    tape: np.ndarray,
    watched: np.ndarray,
    seed: np.ndarray,
) -> None:
    """Transpose `backward_induction`: fill `pulls` from `seed`, the pull on the watched gains."""
    slots, parties, up_to = len(lattice.slots), lattice.parties, lattice.up_to
    on_gains, on_table, on_values = lanes(seed, len(parties)), lanes(pulls.table, slots + 1), lanes(pulls.values, slots)
    for month in range(inputs.horizon):
        most_firms, state = inputs.most_firms[month], watched[month]
        fill_table(lattice, inputs, tape[month + 1], scratch.table, most_firms)
        for start in range(0, up_to[most_firms], CHUNK):
            stop = min(start + CHUNK, up_to[most_firms])
            weigh(lattice, inputs, scratch, start, stop)
            pull_choices(lattice, inputs, scratch, pulls, start, stop, month)
        for outcome in range(len(parties)):
            on_table[lattice.rows[state, outcome], parties[outcome, 2]] += on_gains[month, outcome]
            on_table[state, parties[outcome, 0]] -= on_gains[month, outcome]
            on_table[state, parties[outcome, 1]] -= on_gains[month, outcome]
        pull_table(lattice, inputs, scratch, pulls, most_firms, lattice.slots)
        if inputs.regridded[month]:
            transform(pulls.values, inputs.regrid_rows[month], reach(up_to, most_firms))
        solved, nearest = inputs.most_firms[month + 1], lattice.nearest
        for firms in range(solved + 1, min(most_firms + 2, len(up_to))):
            for beyond in range(up_to[firms - 1], up_to[firms]):
                for slot in range(slots):
                    on_values[nearest[solved, beyond, slot], slot] += (firms - solved + 1) * on_values[beyond, slot]
                    on_values[nearest[solved - 1, beyond, slot], slot] -= (firms - solved) * on_values[beyond, slot]


@compiled
def propagate(
    lattice: Lattice,
    inputs: Inputs,
    scratch: Scratch,
    pulls: Pulls,
    tape: np.ndarray,
    first_state: int,
    mass_records: np.ndarray,
    flow_records: np.ndarray,
) -> None:
    """`recursion.propagate`. The masses hold the inflow on entry."""
    slots, counts, most_firms = len(lattice.slots), lattice.counts, len(lattice.up_to) - 1
    weights, idle, entrant = lanes(scratch.weights, 3), lanes(scratch.idle, slots + 1), slots - 1
    mass, flows = lanes(mass_records, len(counts)), lanes(flow_records, 2)
    moved, arrived = lanes(pulls.table, slots + 1), lanes(pulls.values, slots)
    for month in range(inputs.horizon):
        fill_table(lattice, inputs, tape[month + 1], scratch.table, most_firms)
        for start in range(first_state, len(counts), CHUNK):
            stop = min(start + CHUNK, len(counts))
            weigh(lattice, inputs, scratch, start, stop)
            for local in range(stop - start):
                here, quiet = mass[month, start + local], filled(mass, 1.0)
                for slot in range(slots):
                    quiet += idle[local, slot] - lattice.recognition * counts[start + local, slot]
                    idle[local, slot] = idle[local, slot] * here
                moved[start + local, entrant] += quiet * here
            edges = inputs.edges[inputs.first_edge[start] : inputs.first_edge[stop]]
            for held in range(len(edges)):
                edge, place = edges[held], np.uint64(edges[held].state - start)
                by_first, by_second = (
                    weights[held, 0] * idle[place, edge.first],
                    weights[held, 1] * idle[place, edge.second],
                )
                flows[month, edge.outcome, 0] += by_first
                flows[month, edge.outcome, 1] += by_second
                moved[edge.row, entrant] += by_first + by_second
        pull_table(lattice, inputs, scratch, pulls, most_firms, (entrant,))
        for state in range(len(counts)):
            mass[month + 1, state] += arrived[state, entrant] * (1 / lattice.discount)
