"""Backward induction."""

from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from bayesmerge.games.consolidation.kernel.choices import CHUNK, Choices, Options, sweep
from bayesmerge.games.consolidation.kernel.elementary import log
from bayesmerge.games.consolidation.kernel.lanes import Array, Cell, Value, each_group, loop
from bayesmerge.games.consolidation.kernel.layout import Layout
from bayesmerge.games.consolidation.kernel.staging import staged
from bayesmerge.games.consolidation.kernel.table import Work, extend, fill


class Tape(NamedTuple):
    """The values of each month, which must be zero at the horizon."""

    values: Any  # (rows, slots, nodes)
    first_row: Any  # (months,) Two sets of rows serve in turn, in the months that no one will read back.

    def of(self, month: Value) -> Array:
        """A month's values, by state."""
        return self.values.after(self.first_row[month])


class Points(NamedTuple):
    """The states at which the gains are wanted."""

    first: Any  # (months + 1,) of each month
    state: Any
    gains: Any  # (points, outcomes, nodes), or the pull on them


def options_at(layout: Layout, work: Work, points: Points, month: Value) -> Iterator[tuple[Value, Options]]:
    """Loop over a month's points, and their groups of lanes."""
    for point in loop(points.first[month], points.first[month + 1]):
        for _ in each_group(layout.nodes):
            yield point, Options(layout, work, points.state[point])


def _record_gains(layout: Layout, work: Work, points: Points, month: Value) -> None:
    for point, options in options_at(layout, work, points, month):
        for parties in layout.parties:
            for outcome in parties.outcomes:
                points.gains[point, outcome.number] = options.gain(parties, outcome)


def _settle(choices: Choices, month: Value, values: Array) -> None:
    """Sum each slot's value over destinations, as a bystander. A party has its own value and what it gains."""
    layout, work, state = choices.layout, choices.work, choices.state
    tables, inputs, arriving = work.tables, work.inputs, choices.by_destination()
    totals, involved, quiet = [Cell() for _ in layout.slots], [Cell() for _ in layout.slots], Cell(1.0)
    as_party = {
        (landing.destination, slot): Cell()
        for parties in layout.parties
        for outcome in parties.outcomes
        for landing in outcome.landings
        for slot in parties.slots
    }
    for parties in choices.possible(layout.parties):
        sides = {outcome: choices.chances(parties, outcome) for outcome in parties.outcomes}
        chances = {outcome: sum(by_side.values()) for outcome, by_side in sides.items()}
        quiet -= (acting := sum(chances.values()))
        for slot in parties.slots:
            involved[slot] += acting
        for destination, chance in choices.arrivals(chances).items():
            arriving[destination] += chance
            for slot in parties.slots:
                as_party[destination, slot] += chance
        for destination, slot in product(parties.destinations, layout.slots):
            chance = arriving[destination]
            if (destination, slot) in as_party:
                chance = chance - as_party[destination, slot] * tables.each[state, slot]
            totals[slot] += chance * choices.after(destination, slot)
        for outcome in parties.outcomes if choices.bargain(parties) else ():
            for side, chance in sides[outcome].items():
                target = parties.slots[1 - side]
                totals[target] += chance * choices.premium(outcome) * tables.each[state, target]
    for slot, total in enumerate(totals):
        total += (quiet + involved[slot] * tables.each[state, slot]) * choices.staying(slot)
        total += tables.recognition * (work.totals[choices.place, slot] + np.euler_gamma)
        if slot < layout.levels:
            total += inputs.profit[state, slot] * inputs.scale[month] - inputs.fixed[month, slot]
        total.set(total * tables.lasting[state, slot])
    for slot, total in enumerate(totals):
        values[state, slot] = total


@staged
def backward_induction(layout: Layout, work: Work, tape: Tape, points: Points) -> None:
    """Fill the tape, and the gains at the points."""
    inputs = work.inputs
    for step in loop(0, inputs.horizon):
        month = inputs.horizon - 1 - step
        most_firms, later, now = inputs.most_firms[month], tape.of(month + 1), tape.of(month)
        extend(layout, work, later, inputs.most_firms[month + 1], most_firms)
        for chunk in sweep(layout, work, later, month, most_firms):
            work.totals.apply(log, chunk.size)
            for choices in chunk.choices():
                now.prefetch(choices.state + 2 * CHUNK)
                _settle(choices, month, now)
        _record_gains(layout, work, points, month)


@staged
def gains_in_month(layout: Layout, work: Work, tape: Tape, points: Points, month: Value, most_firms: Value) -> None:
    """Fill the table for up to `most_firms` from a finished tape, and the gains at the month's points."""
    for firms in loop(0, most_firms + 2):
        fill(layout, work, tape.of(month + 1), month, firms)
    _record_gains(layout, work, points, month)
