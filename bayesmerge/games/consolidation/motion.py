"""`recursion.propagate` in compiled loops: the industry's distribution, month by month."""

import numpy as np

from bayesmerge.games.consolidation.kernel import CHUNK, Inputs, Scratch, extend, fill_table, reach, times, weigh
from bayesmerge.games.consolidation.lanes import compiled, filled, inner, lane, lanes, width
from bayesmerge.games.consolidation.lattice import Lattice

NEGLIGIBLE = 1e-7  # while so many firms are less likely than this, their states stand still


@inner
def occupied(lattice: Lattice, mass: np.ndarray) -> int:
    """The most firms that have a chance worth following, and at least two."""
    total = filled(mass, 0.0)
    for firms in range(len(lattice.up_to) - 1, 2, -1):
        for state in range(lattice.up_to[firms - 1], lattice.up_to[firms]):
            total += mass[state]
        for node in range(width(total)):
            if not abs(lane(total, node)) < NEGLIGIBLE:
                return firms
    return 2


@inner
def land(lattice: Lattice, inputs: Inputs, moved: np.ndarray, arrived: np.ndarray, month: int, most_firms: int) -> None:
    """Take the mass in the table's rows, which is cleared, through synergy, the frontier's steps and depreciation."""
    counts, advanced, landing, far_landing = lattice.counts, lattice.advanced, lattice.landing, lattice.far_landing
    nodes, states, zero = inputs.advance_rows.shape[1], reach(lattice.up_to, most_firms), filled(moved, 0.0)
    advance, carry = lanes(inputs.advance_rows, nodes), lanes(inputs.carry_rows, nodes)
    row = len(counts) + len(advanced)
    for rivals in range(lattice.up_to[most_firms - 2]):
        for kind in range(len(lattice.kinds)):
            mass, moved[row] = moved[row], zero
            if far_landing.size:
                moved[far_landing[rivals, kind]] += mass
            for level in range(np.int64(lattice.kinds[kind, 0]), landing.shape[1]):
                moved[landing[rivals, level]] += inputs.synergy[kind, level] * mass
            row += 1
    for index in range(len(advanced)):
        if advanced[index, 0] < states:
            moved[advanced[index, 0]] += times(advance, np.int64(advanced[index, 2]), moved[len(counts) + index])
            moved[len(counts) + index] = zero
    for state in range(states):
        mass, moved[state], stay = moved[state], zero, 1.0
        if inputs.carried[month]:
            mass = times(carry, month, mass)
        for level in range(1, len(lattice.slots) - 1):
            stay -= inputs.depreciation * counts[state, level]
            arrived[lattice.decayed[state, level]] += inputs.depreciation * counts[state, level] * mass
        arrived[state] += stay * mass


@compiled
def propagate(
    lattice: Lattice,
    inputs: Inputs,
    scratch: Scratch,
    tape: np.ndarray,
    first_state: int,
    mass_records: np.ndarray,
    flow_records: np.ndarray,
    row_records: np.ndarray,
) -> None:
    """Fill the masses, which hold the inflow on entry, and the flows. `row_records` has a zero for each row."""
    slots, counts = len(lattice.slots), lattice.counts
    weights, idle = lanes(scratch.weights, 3), lanes(scratch.idle, slots + 1)
    mass, flows, moved = lanes(mass_records, len(counts)), lanes(flow_records, 2), lanes(row_records, len(row_records))
    for month in range(inputs.horizon):
        most_firms = occupied(lattice, mass[month])
        for state in range(max(first_state, lattice.up_to[most_firms]), len(counts)):
            mass[month + 1, state] += mass[month, state]
        extend(lattice, tape[month + 1], inputs.most_firms[month + 1], most_firms)
        fill_table(lattice, inputs, tape[month + 1], scratch.table, month, most_firms)
        for start in range(first_state, lattice.up_to[most_firms], CHUNK):
            stop = min(start + CHUNK, lattice.up_to[most_firms])
            weigh(lattice, inputs, scratch, start, stop)
            for local in range(stop - start):
                here, quiet = mass[month, start + local], filled(mass, 1.0)
                for slot in range(slots):
                    quiet += idle[local, slot] - lattice.recognition * counts[start + local, slot]
                    idle[local, slot] = idle[local, slot] * here
                moved[start + local] += quiet * here
            edges = inputs.edges[inputs.first_edge[start] : inputs.first_edge[stop]]
            for held in range(len(edges)):
                edge, place = edges[held], np.uint64(edges[held].state - start)
                by_first = weights[held, 0] * idle[place, edge.first]
                by_second = weights[held, 1] * idle[place, edge.second]
                flows[month, edge.outcome, 0] += by_first
                flows[month, edge.outcome, 1] += by_second
                moved[edge.row] += by_first + by_second
        land(lattice, inputs, moved, mass[month + 1], month, most_firms)
