"""The exponentials of the table's values, from which a factored layout builds those of the gains.

A state has 19 outcomes at four levels, but needs only 8 new exponentials this way. Values overflow sooner than gains
do, so a solve that is not finite is repeated without factoring.
"""

from collections.abc import Sequence
from typing import Any

from bayesmerge.games.consolidation.kernel.elementary import OVERFLOWING, exp
from bayesmerge.games.consolidation.kernel.lanes import Value, at_most, each_group, loop, when
from bayesmerge.games.consolidation.kernel.layout import Landing, Layout
from bayesmerge.games.consolidation.kernel.table import Work, block


def weighted(work: Work, landing: Landing, value: Value) -> Value:
    """`value` times the landing's chance."""
    return value if landing.synergy is None else work.inputs.synergy[landing.synergy] * value


def fill_powers(layout: Layout, work: Work, firms: Value, most_firms: Value) -> None:
    """Those of one block of the table, and of the mergers that land in it, in a month with up to `most_firms`."""
    tables, table = work.tables, work.table

    def write(first_row: Value, values: Sequence[Value]) -> None:
        for place, power in enumerate(exp([at_most(value, OVERFLOWING) for value in values])):
            work.powers[first_row + place] = power + 0.0 * power  # NaN if infinite, whose inverse would pass for zero

    with when(firms > most_firms):  # only an entrant gets here
        for state in block(work, firms):
            for _ in each_group(layout.nodes):
                write(state * len(layout.slots), [table[state, 0]])
    with when(firms < most_firms + 1):
        for state in block(work, firms):
            for _ in each_group(layout.nodes):
                write(state * len(layout.slots), [table[state, slot] for slot in layout.slots])
        for index in loop(tables.first_advanced[firms], tables.first_advanced[firms + 1]):
            for _ in each_group(layout.nodes):
                write(tables.first_power[0] + index, [table[tables.states + index, layout.on_frontier]])
    with when(firms > 0), when(firms < most_firms):
        for rivals in block(work, firms - 1):
            for _ in each_group(layout.nodes):
                merged: list[Any] = [
                    sum(
                        weighted(work, one, table.shifted(tables.landings[rivals, one.destination])[0, one.slot])
                        for one in kind
                    )
                    for kind in layout.kinds
                ]
                write(tables.first_power[1] + rivals * len(layout.kinds), merged)
