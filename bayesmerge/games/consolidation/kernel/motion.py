"""The law of motion: the industry's distribution, month by month."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from bayesmerge.games.consolidation.kernel.choices import Choices, sweep
from bayesmerge.games.consolidation.kernel.induction import Tape
from bayesmerge.games.consolidation.kernel.lanes import (
    Array,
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


class Distribution(NamedTuple):
    """What the law of motion fills. Mass is in a first slot, so that the table's transposes apply to it."""

    mass: Any  # (months * states, 1, nodes) the inflow on entry
    flows: Any  # (months, outcomes, 2, nodes)
    moved: Any  # in the table's shape; zero between months
    most_inflow: Any  # (months,) the most firms in a state that has any
    unlikely_state: Any  # the mass below which nobody moves in a state, until more has gathered
    unlikely_block: Any  # the mass below which a number of firms that was not solved for is not followed


def _move(choices: Choices, found: Distribution, month: Value, mass: Value) -> None:
    for slot in choices.layout.slots:
        choices.work.idle[choices.place, slot] *= mass
    arriving, leaving = choices.by_destination(), Cell()
    for parties in choices.possible(choices.layout.parties):
        sides = {outcome: choices.chances(parties, outcome) for outcome in parties.outcomes}
        chances = {outcome: sum(by_side.values()) for outcome, by_side in sides.items()}
        leaving += sum(chances.values())
        for destination, chance in choices.arrivals(chances).items():
            arriving[destination] += chance
        for outcome, by_side in sides.items():
            for side, chance in by_side.items():
                found.flows[month, outcome.number, side] += chance
        for destination in parties.destinations:
            choices.row(found.moved, destination)[0, 0] += arriving[destination]
    found.moved[choices.state, 0] -= leaving


def _total(layout: Layout, mass: Array, states: Iterable[Value]) -> Value:
    """The squared mass of some states, by lane: a node's weight may be negative."""
    squares = Cell()
    for _ in each_group(layout.nodes):
        total = Cell()
        for state in states:
            total += mass[state, 0]
        squares += total * total
    return squares


def _thin(layout: Layout, work: Work, found: Distribution, month: Value, fewest: Value, most_firms: Cell) -> None:
    """Lower `most_firms` past each block that was not solved and is unlikely next month: its weakest firms exit."""
    tables, mass = work.tables, found.mass.after((month + 1) * work.tables.states)
    kept, highest = at_least(work.inputs.most_firms[month + 1], fewest), most_firms + 0
    for step in loop(0, highest - kept):
        firms = highest - step
        unlikely = _total(layout, mass, block(work, firms)) < found.unlikely_block * found.unlikely_block
        with when(most_firms < firms + 1), when(every_lane(unlikely)):
            most_firms.set(firms - 1)
            for state in block(work, firms):
                smaller = tables.nearest[(firms - 1) * tables.states + state, layout.levels]
                for _ in each_group(layout.nodes):
                    found.flows[month, tables.weakest_exit[state], 0] += mass[state, 0]
                    mass[smaller, 0] += mass[state, 0]
                    mass[state, 0] = 0.0


def _step(
    layout: Layout, work: Work, tape: Tape, found: Distribution, month: Value, fewest: Value, most_firms: Value
) -> None:
    tables, later, mass = work.tables, tape.of(month + 1), found.mass.after(month * work.tables.states)

    def wanted(state: Value) -> Value:
        return ~every_lane(_total(layout, mass, [state]) < found.unlikely_state * found.unlikely_state)

    for state in loop(tables.first_state[fewest], tables.first_state[most_firms + 1]):
        for _ in each_group(layout.nodes):
            found.moved[state, 0] = mass[state, 0]
    extend(layout, work, later, work.inputs.most_firms[month + 1], most_firms)
    for chunk in sweep(layout, work, later, month, most_firms, wanted, fewest):
        for choices in chunk.choices():
            _move(choices, found, month, mass[choices.state, 0])
    for firms in loop(0, most_firms + 2):
        land(layout, work, found.moved, mass.after(tables.states), month, firms)


@staged
def propagate(layout: Layout, work: Work, tape: Tape, found: Distribution, fewest_firms: Value) -> None:
    """Fill the masses and the flows. What reaches fewer than `fewest_firms` is shown and goes no further."""
    most_firms = Cell(0).set(found.most_inflow[0])
    for month in loop(0, work.inputs.horizon):
        _step(layout, work, tape, found, month, fewest_firms, most_firms)
        most_firms.set(at_least(at_most(most_firms + 1, work.tables.max_firms), found.most_inflow[month + 1]))
        _thin(layout, work, found, month, fewest_firms, most_firms)
