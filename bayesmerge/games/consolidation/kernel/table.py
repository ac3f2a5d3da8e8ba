"""The discounted continuation table, from next month's values, and its transposes.

The *pull* on a quantity is the derivative of the final result with respect to it; `on_x` is the pull on `x`.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from bayesmerge.games.consolidation.kernel.lanes import (
    Array,
    Cell,
    Value,
    at_least,
    at_most,
    each_group,
    each_node,
    loop,
    when,
)
from bayesmerge.games.consolidation.kernel.layout import Inputs, Layout, Tables


class Work(NamedTuple):
    """A problem with its working memory."""

    tables: Tables
    inputs: Inputs
    table: Any  # (rows, slots of a row, nodes)
    powers: Any  # (rows, nodes) exponentials of values
    fallen: Any  # (states, slots, nodes) discounted values after depreciation, before the frontier's step
    gains: Any  # (CHUNK, outcomes, WIDTH) this and the rest are as `Choices` reads them
    weights: Any  # (CHUNK, outcomes, 2, WIDTH)
    totals: Any  # (CHUNK + 1, slots, WIDTH)
    idle: Any


class Pulls(NamedTuple):
    """The pulls on the payoffs, not yet summed over lanes, then those that last a month. All start at zero."""

    profit: Any
    scale: Any
    fixed: Any
    log_odds: Any
    synergy: Any
    advance_rows: Any
    carry_rows: Any
    depreciation: Any  # (1, nodes)
    values: Any
    table: Any
    fallen: Any


def block(work: Work, firms: Any) -> Iterator[Value]:
    """Loop over the states with so many firms."""
    return loop(work.tables.first_state[firms], work.tables.first_state[firms + 1])


def _advanced_rows(layout: Layout, work: Work, firms: Any) -> Iterator[tuple[Value, Value, Value, list[Any]]]:
    """Loop over a block's advanced rows: the row, its source, its matrix, and where its slots are in the source."""
    tables, levels = work.tables, layout.levels
    for index in loop(tables.first_advanced[firms], tables.first_advanced[firms + 1]):
        source, drop, matrix = (tables.advanced[index, column] for column in range(3))
        views = [0, *(at_least(level - drop, 0) for level in range(1, levels)), levels, levels - 1]
        yield tables.states + index, source, matrix, list(layout.slots) if layout.shared_frontier else views


def _stepped(layout: Layout) -> Iterable[Any]:
    """The nodes that one step of the frontier links to the current lanes."""
    return each_node(layout.nodes, None if layout.interpolated else 1)


def _advanced(layout: Layout) -> Iterable[Any]:
    """Those that any matrix of `Payoffs.advance` does."""
    return each_node(layout.nodes) if layout.far_landings else _stepped(layout)


def _times(
    nodes: Iterable[Any], columns: Array, matrix: Any, vectors: Array, row: Any, slots: Sequence[Any]
) -> list[Cell]:
    """A matrix times some vectors of a row, in the current lanes. Given the matrix's rows, it is the transpose."""
    totals = [Cell() for _ in slots]
    for node in nodes:
        column = columns[matrix, node]
        for total, slot in zip(totals, slots, strict=True):
            total += column * vectors[row, slot, node]
    return totals


def _pull_matrix(
    nodes: Iterable[Any], on_rows: Array, matrix: Any, values: Sequence[Value], on: Array, row: Any
) -> None:
    """Add the pull on a matrix that took `values` to a row, whose pull is in `on`."""
    for node in nodes:
        on_rows[matrix, node] += sum(value * on[row, slot, node] for slot, value in enumerate(values))


def _depreciated(layout: Layout, work: Work, later: Array, state: Value) -> list[Value]:
    """A state's discounted values, before a firm may fall."""
    tables, rate = work.tables, work.tables.discount * work.inputs.depreciation
    chances = {level: rate * tables.counts[state, level] for level in range(1, layout.levels)}
    kept = tables.discount - sum(chances.values())
    values = [kept * later[state, slot] for slot in layout.slots]
    for level, chance in chances.items():
        after = [later[tables.decayed[state, level], slot] for slot in layout.slots]
        values = [value + chance * fallen for value, fallen in zip(values, after, strict=True)]
        values[level] += rate * (after[level - 1] - after[level])
    return values


def fill(layout: Layout, work: Work, later: Array, month: Value, firms: Any) -> None:
    """Fill one block of the table."""
    inputs, table, slots = work.inputs, work.table, layout.slots
    carried = inputs.carried[month]

    def depreciate(state: Value, target: Array) -> None:
        for _ in each_group(layout.nodes):
            for slot, value in enumerate(_depreciated(layout, work, later, state)):
                target[state, slot] = value

    with when(carried < 1):
        for state in block(work, firms):
            depreciate(state, table)
    with when(carried > 0):
        for state in block(work, firms):
            depreciate(state, work.fallen)
            for _ in each_group(layout.nodes):
                stepped = _times(_stepped(layout), inputs.carry_columns, month, work.fallen, state, slots)
                for slot, value in enumerate(stepped):
                    table[state, slot] = value
    for row, source, matrix, views in _advanced_rows(layout, work, firms):
        for _ in each_group(layout.nodes):
            advanced = _times(_advanced(layout), inputs.advance_columns, matrix, table, source, views)
            for slot, value in enumerate(advanced):
                table[row, slot] = value


def pull_fill(layout: Layout, work: Work, pulls: Pulls, later: Array, month: Value, firms: Any) -> None:
    """Transpose `fill`: move the pull on a block of the table, which is cleared, to `later` and the payoffs."""
    inputs, discount, slots = work.inputs, work.tables.discount, layout.slots
    for row, source, matrix, views in _advanced_rows(layout, work, firms):
        for _ in each_group(layout.nodes):
            pulled = _times(_advanced(layout), inputs.advance_rows, matrix, pulls.table, row, range(len(views)))
            if layout.far_landings:
                values = [work.table[source, view] for view in views]
                _pull_matrix(_advanced(layout), pulls.advance_rows, matrix, values, pulls.table, row)
            for view, pull in zip(views, pulled, strict=True):
                pulls.table[source, view] += pull
        _clear(layout, pulls.table, row, range(len(views)))
    for state in _uncarry(layout, work, pulls.table, pulls.fallen, slots, month, firms):
        fallen = [work.fallen[state, slot] for slot in slots]
        _pull_matrix(_stepped(layout), pulls.carry_rows, month, fallen, pulls.table, state)
    for _ in each_group(layout.nodes):
        on_rate = Cell()
        for state in block(work, firms):
            rises = _rises(layout, work, pulls.fallen, slots, state)
            on_rate += sum(rise * later[state, slot] for slot, rise in enumerate(rises))
            pulled = [pulls.fallen[state, slot] + inputs.depreciation * rise for slot, rise in enumerate(rises)]
            for slot, pull in enumerate(pulled):
                pulls.values[state, slot] = discount * pull
        pulls.depreciation[0] += discount * on_rate


def land(layout: Layout, work: Work, moved: Array, arrived: Array, month: Value, firms: Any) -> None:
    """Take a block's mass in `moved`, which is cleared, through the frontier's steps and depreciation.

    It is `pull_fill` for one slot, that of a mere onlooker.
    """
    for row, source, matrix, _ in _advanced_rows(layout, work, firms):
        for _ in each_group(layout.nodes):
            moved[source, 0] += _times(_advanced(layout), work.inputs.advance_rows, matrix, moved, row, [0])[0]
        _clear(layout, moved, row, [0])
    for _ in _uncarry(layout, work, moved, work.fallen, [0], month, firms):
        pass
    for state in block(work, firms):
        for _ in each_group(layout.nodes):
            (rise,) = _rises(layout, work, work.fallen, [0], state)
            arrived[state, 0] = work.fallen[state, 0] + work.inputs.depreciation * rise


def _uncarry(
    layout: Layout, work: Work, source: Array, target: Array, slots: Sequence[int], month: Value, firms: Any
) -> Iterator[Value]:
    """Transpose the frontier's step on a block of `source`, which is cleared. Loop over the states if there is one."""
    carried = work.inputs.carried[month]
    with when(carried < 1):
        for state in block(work, firms):
            for _ in each_group(layout.nodes):
                for slot in slots:
                    target[state, slot], source[state, slot] = source[state, slot], 0.0
    with when(carried > 0):
        for state in block(work, firms):
            for _ in each_group(layout.nodes):
                pulled = _times(_stepped(layout), work.inputs.carry_rows, month, source, state, slots)
                yield state
                for slot, pull in zip(slots, pulled, strict=True):
                    target[state, slot] = pull
            _clear(layout, source, state, slots)


def _rises(layout: Layout, work: Work, amounts: Array, slots: Sequence[int], state: Value) -> list[Value]:
    """The transpose of `_depreciated`'s falls, at a rate of one. A single slot is an onlooker, who never falls."""
    tables, levels = work.tables, range(1, layout.levels)
    exposed = 0.0 - sum(tables.counts[state, level] for level in levels)
    rises = [exposed * amounts[state, slot] for slot in slots]
    for level in levels:
        before = [amounts[tables.undecayed[state, level], slot] for slot in slots]
        fallers = tables.fallers[state, level]
        rises = [rise + fallers * amount for rise, amount in zip(rises, before, strict=True)]
        if len(slots) > 1:
            rises[level - 1] += (own := at_most(fallers, 1.0) * before[level])
            rises[level] -= own
    return rises


def _clear(layout: Layout, array: Array, row: Value, slots: Sequence[int]) -> None:
    for _ in each_group(layout.nodes):
        for slot in slots:
            array[row, slot] = 0.0


def _beyond(
    layout: Layout, work: Work, solved: Value, most_firms: Value
) -> Iterator[tuple[Value, int, Value, Value, Value]]:
    """Loop over the values that `extend` sets: state, slot, the two states that they come from, and the distance."""
    tables, distance = work.tables, Cell()
    for firms in loop(solved + 1, at_most(most_firms + 1, tables.max_firms) + 1):
        distance += 1.0
        for state in block(work, firms):
            for _ in each_group(layout.nodes):
                for slot in layout.slots:
                    edge, inside = (tables.nearest[size * tables.states + state, slot] for size in (solved, solved - 1))
                    yield state, slot, edge, inside, distance


def extend(layout: Layout, work: Work, values: Array, solved: Value, most_firms: Value) -> None:
    """Extrapolate values beyond `solved` firms, to all states that a month with `most_firms` can end in."""
    for state, slot, edge, inside, distance in _beyond(layout, work, solved, most_firms):
        values[state, slot] = values[edge, slot] + distance * (values[edge, slot] - values[inside, slot])


def pull_extend(layout: Layout, work: Work, on_values: Array, solved: Value, most_firms: Value) -> None:
    """Transpose `extend`. States that were solved but cannot be reached lose the pulls of earlier months."""
    for state in loop(work.tables.first_state[most_firms + 2], work.tables.first_state[solved + 1]):
        _clear(layout, on_values, state, layout.slots)
    for state, slot, edge, inside, distance in _beyond(layout, work, solved, most_firms):
        pull = on_values[state, slot]
        on_values[edge, slot] += (distance + 1.0) * pull
        on_values[inside, slot] -= distance * pull
