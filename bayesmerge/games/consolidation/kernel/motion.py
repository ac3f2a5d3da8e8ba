"""The law of motion: the industry's distribution, month by month."""

from collections.abc import Iterable, Iterator
from functools import reduce
from typing import Any, NamedTuple

from bayesmerge.games.consolidation.kernel.choices import Options, sweep
from bayesmerge.games.consolidation.kernel.induction import Tape
from bayesmerge.games.consolidation.kernel.lanes import (
    Cell,
    Value,
    at_least,
    at_most,
    each_group,
    every_lane,
    loop,
    when,
)
from bayesmerge.games.consolidation.kernel.layout import Layout
from bayesmerge.games.consolidation.kernel.staging import staged
from bayesmerge.games.consolidation.kernel.table import Work, block, extend, land


class Motion(NamedTuple):
    """What the law of motion reads, and its working memory."""

    inflow: Any  # (months * inflow_states, nodes) of the first months
    inflow_states: Any
    inflow_months: Any
    most_inflow: Any  # (months,) the most firms in a state that has any
    fewest_firms: Any  # What reaches fewer is shown and goes no further.
    weighed: Any  # (months,) the month whose choices are made in each
    unlikely_state: Any  # the mass below which nobody moves in a state, until more has gathered
    unlikely_block: Any  # the mass below which a number of firms that was not solved for is not followed
    columns: Any  # (states, columns)
    highest_term: Any  # (nodes,) as in `frontier.py`
    chances: Any  # (states, sides, nodes) in the month that was last weighed
    mass: Any  # (states, 1, nodes) It is in a first slot, so that the table's transposes apply to it.
    moved: Any  # in the table's shape; zero between months


class Record(NamedTuple):
    """What it fills. All start at zero."""

    mass: Any  # (months * shown_states, nodes) of the first states
    shown_states: Any
    means: Any  # (months, columns, nodes) over the states that go further
    extrapolated: Any  # (months, nodes) the mass on more firms than were solved for
    flows: Any  # (months, outcomes, 2, nodes)
    # The rest are sums over states, weighted by their mass, in the months in which choices are weighed.
    bend: Any  # (months, nodes) the largest of the values' highest terms; a negative weight counts by its size
    drift: Any  # (months, nodes) how far the chances have moved since they were last weighed


def _followed(work: Work, motion: Motion, most_firms: Value) -> Iterator[Value]:
    return loop(work.tables.first_state[motion.fewest_firms], work.tables.first_state[most_firms + 1])


def _weigh(
    layout: Layout, work: Work, tape: Tape, motion: Motion, record: Record, month: Value, most_firms: Value
) -> None:
    later = tape.of(motion.weighed[month] + 1)
    extend(layout, work, later, work.inputs.most_firms[motion.weighed[month] + 1], most_firms)
    for chunk in sweep(layout, work, later, motion.weighed[month], most_firms, motion.fewest_firms):
        for choices in chunk.choices():
            state, drift = choices.state, Cell()
            for parties in choices.possible(layout.parties):
                for outcome in parties.outcomes:
                    for side, chance in choices.chances(parties, outcome).items():
                        place = state, layout.sides.index((outcome.number, side))
                        drift += abs(chance - motion.chances[place])
                        motion.chances[place] = chance
            record.drift[month] += motion.mass[state, 0] * drift
            if layout.interpolated:
                terms: list[Any] = [
                    abs(sum(motion.highest_term[node] * later[state, slot, node] for node in range(layout.nodes)))
                    for slot in layout.slots
                ]
                record.bend[month] += abs(motion.mass[state, 0]) * reduce(at_least, terms)


def _move(options: Options, motion: Motion, mass: Value, flows: list[Cell]) -> None:
    layout, arriving, leaving = options.layout, options.by_destination(), Cell()
    for parties in options.possible(layout.parties):
        moving: dict[Any, Any] = dict.fromkeys(parties.outcomes, 0.0)
        for outcome in parties.outcomes:
            for place in (layout.sides.index((outcome.number, side)) for side in outcome.sides):
                flows[place] += (flow := mass * motion.chances[options.state, place])
                moving[outcome] += flow
        leaving += sum(moving.values())
        for destination, flow in options.arrivals(moving).items():
            arriving[destination] += flow
        for destination in parties.destinations:
            options.row(motion.moved, destination)[0, 0] += arriving[destination]
    motion.moved[options.state, 0] -= leaving


def _step(layout: Layout, work: Work, motion: Motion, record: Record, month: Value, most_firms: Value) -> None:
    for _ in each_group(layout.nodes):
        flows = [Cell() for _ in layout.sides]
        for state in _followed(work, motion, most_firms):
            motion.moved[state, 0] += (mass := motion.mass[state, 0])
            with when(~every_lane(mass * mass < motion.unlikely_state * motion.unlikely_state)):
                _move(Options(layout, work, state), motion, mass, flows)
        for side, flow in zip(layout.sides, flows, strict=True):
            record.flows[month, *side] = flow
    for firms in loop(0, most_firms + 2):
        land(layout, work, motion.moved, motion.mass, month, firms)


def _total(motion: Motion, states: Iterable[Value]) -> Value:
    total = Cell()
    for state in states:
        total += motion.mass[state, 0]
    return total


def _thin(layout: Layout, work: Work, motion: Motion, record: Record, month: Value, most_firms: Cell) -> None:
    """Lower `most_firms` past each block that was not solved and is unlikely next month: its weakest firms exit."""
    tables, mass = work.tables, motion.mass
    kept, highest = at_least(work.inputs.most_firms[month + 1], motion.fewest_firms), most_firms + 0
    for step in loop(0, highest - kept):
        firms, squares = highest - step, Cell()  # by lane, since a node's weight may be negative
        for _ in each_group(layout.nodes):
            total = _total(motion, block(work, firms))
            squares += total * total
        with when(most_firms < firms + 1), when(every_lane(squares < motion.unlikely_block * motion.unlikely_block)):
            most_firms.set(firms - 1)
            for state in block(work, firms):
                smaller = tables.nearest[(firms - 1) * tables.states + state, layout.levels]
                for _ in each_group(layout.nodes):
                    record.flows[month, tables.weakest_exit[state], 0] += mass[state, 0]
                    mass[smaller, 0] += mass[state, 0]
                    mass[state, 0] = 0.0


def _add_inflow(layout: Layout, motion: Motion, month: Any) -> None:
    with when(motion.inflow_months > month):
        for state in loop(0, motion.inflow_states):
            for _ in each_group(layout.nodes):
                motion.mass[state, 0] += motion.inflow[motion.inflow_states * month + state]


def _note(layout: Layout, work: Work, motion: Motion, record: Record, month: Any, most_firms: Value) -> None:
    first_state = work.tables.first_state
    for _ in each_group(layout.nodes):
        for state in loop(0, record.shown_states):
            record.mass[record.shown_states * month + state] = motion.mass[state, 0]
        means = [Cell() for _ in range(motion.columns.inner_shape[0])]
        for state in _followed(work, motion, most_firms):
            for column, mean in enumerate(means):
                mean += motion.mass[state, 0] * motion.columns[state, column]
        for column, mean in enumerate(means):
            record.means[month, column] = mean
        beyond = loop(first_state[work.inputs.most_firms[month] + 1], first_state[most_firms + 1])
        record.extrapolated[month] = _total(motion, beyond)


@staged
def propagate(layout: Layout, work: Work, tape: Tape, motion: Motion, record: Record) -> None:
    """Fill the record."""
    most_firms, weighed_firms, weighed_month = Cell(0).set(motion.most_inflow[0]), Cell(0), Cell(-1)
    _add_inflow(layout, motion, 0)
    for month in loop(0, work.inputs.horizon + 1):
        _note(layout, work, motion, record, month, most_firms)
        with when(month < work.inputs.horizon):
            with when((motion.weighed[month] > weighed_month) | (most_firms > weighed_firms)):
                _weigh(layout, work, tape, motion, record, month, most_firms)
                weighed_month.set(motion.weighed[month])
                weighed_firms.set(most_firms)
            _step(layout, work, motion, record, month, most_firms)
            _add_inflow(layout, motion, month + 1)
            most_firms.set(at_least(at_most(most_firms + 1, work.tables.max_firms), motion.most_inflow[month + 1]))
            _thin(layout, work, motion, record, month, most_firms)
