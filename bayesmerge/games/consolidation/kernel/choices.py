"""The logit choices in a state, which values, their gradient and the law of motion all start from."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from bayesmerge.games.consolidation.kernel.elementary import OVERFLOWING, exp
from bayesmerge.games.consolidation.kernel.lanes import Array, Cell, Value, at_most, each_group, loop, when, where
from bayesmerge.games.consolidation.kernel.layout import Layout, Outcome, Parties
from bayesmerge.games.consolidation.kernel.powers import fill_powers, weighted
from bayesmerge.games.consolidation.kernel.table import Work, fill

CHUNK = 8  # states that are weighed at once; their weights stay in the first-level cache


class Options:
    """What each outcome is worth to its parties, in a state whose neighbours' rows of the table are filled."""

    def __init__(self, layout: Layout, work: Work, state: Value) -> None:
        self.layout, self.work, self.state, self._pattern = layout, work, state, work.inputs.pattern[state]

    def row(self, array: Array, destination: int) -> Array:
        """An array of the table's shape, from the destination's row on."""
        return array.shifted(self.work.tables.destinations[self.state, destination])

    def after(self, destination: int, slot: int | None) -> Value:
        """A slot's value at a destination."""
        return self.row(self.work.table, destination)[0, slot]

    def staying(self, slot: int) -> Value:
        """A slot's value if nothing happens."""
        return self.work.table[self.state, slot]

    def gain(self, parties: Parties, outcome: Outcome) -> Value:
        """What the outcome adds to its parties' joint value, before sunk costs."""
        gain: Any = 0.0 - sum(map(self.staying, parties.slots))
        for landing in outcome.landings:
            if landing.slot is not None:
                gain += weighted(self.work, landing, self.after(landing.destination, landing.slot))
        return gain

    def possible(self, among: Iterable[Parties]) -> Iterator[Parties]:
        """Loop over the parties that are present, and permitted to merge."""
        for parties in among:
            with when(self.work.inputs.possible[self._pattern, parties.number] > 0):
                yield parties

    def arrivals(self, chances: dict[Outcome, Any]) -> dict[int, Value]:
        """The chance of each destination, from those of some outcomes."""
        arrivals: dict[int, Any] = defaultdict(float)
        for outcome, chance in chances.items():
            for landing in outcome.landings:
                arrivals[landing.destination] += weighted(self.work, landing, chance)
        return arrivals

    def by_destination(self, first: Any = 0.0) -> dict[int, Cell]:
        """A variable for each destination."""
        return {place: Cell(first) for parties in self.layout.parties for place in parties.destinations}


class Choices(Options):
    """The options of the state at some `place` in a chunk, as `sweep` leaves them."""

    def __init__(self, layout: Layout, work: Work, state: Value, place: Value) -> None:
        super().__init__(layout, work, state)
        self.place = place

    def bargain(self, parties: Parties) -> bool:
        """Whether these are parties to a merger whose target gets a share of the gain."""
        return self.layout.bargained and len(parties.slots) == 2

    def share(self, outcome: Outcome) -> Value:
        """The target's share of the gain."""
        tables = self.work.tables
        return where(self.work.gains[self.place, outcome.number] < tables.least_shared, 0.0, tables.target_share)

    def premium(self, outcome: Outcome) -> Value:
        """What the target gets beyond its value."""
        return self.share(outcome) * self.work.gains[self.place, outcome.number]

    def chances(self, parties: Parties, outcome: Outcome) -> dict[int, Value]:
        """The chance that the month brings the outcome, by side."""
        weights, idle, place = self.work.weights, self.work.idle, self.place
        return {side: weights[place, outcome.number, side] * idle[place, parties.slots[side]] for side in outcome.sides}

    def _appeal(self, parties: Parties, outcome: Outcome) -> Value:
        """The exponential of the gain that the mover keeps."""
        kept = self.gain(parties, outcome)
        if self.bargain(parties):
            self.work.gains[self.place, outcome.number] = kept
            kept -= self.premium(outcome)
        return exp([at_most(kept, OVERFLOWING)])[0]

    def write_weights(self) -> None:
        """Each side's weight, each slot's total with idling, and the chance that the slot is picked and idles."""
        layout, work, state, tables = self.layout, self.work, self.state, self.work.tables
        totals, given_up = [Cell(1.0) for _ in layout.slots], {}
        if layout.factored:
            given_up = {slot: 1.0 / work.powers[state * len(layout.slots) + slot] for slot in layout.slots}
        for parties in self.possible(layout.parties):
            for outcome in parties.outcomes:
                if layout.factored:
                    leaves = outcome.landings[0].slot is None
                    gained: Any = 1.0 if leaves else work.powers[tables.mover_power[state, outcome.number]]
                    appeal = math.prod((given_up[slot] for slot in parties.slots), start=gained)
                else:
                    appeal = self._appeal(parties, outcome)
                for side in outcome.sides:
                    weight = work.inputs.odds[self._pattern, outcome.number, side] * appeal
                    work.weights[self.place, outcome.number, side] = weight
                    totals[parties.slots[side]] += weight
        for slot, total in enumerate(totals):
            work.totals[self.place, slot] = total
            work.idle[self.place, slot] = tables.recognition * tables.counts[state, slot] / total


class Chunk(NamedTuple):
    """Some states of a block, in one group of lanes."""

    layout: Layout
    work: Work
    start: Value
    size: Value

    def choices(self) -> Iterator[Choices]:
        """Loop over the states."""
        for place in loop(0, self.size):
            yield Choices(self.layout, self.work, self.start + place, place)


def sweep(
    layout: Layout, work: Work, later: Array, month: Value, most_firms: Value, fewest_firms: Any = 0
) -> Iterator[Chunk]:
    """Fill a month's table, and loop over the weighed states from `fewest_firms` to `most_firms`.

    The table is filled one block ahead of its use, while it is still in the CPU's cache. Each step of the weighing is a
    short loop of its own, whose constants and sums fit in the registers.
    """
    for firms in loop(0, most_firms + 2):
        fill(layout, work, later, month, firms)
        if layout.factored:
            fill_powers(layout, work, firms, most_firms)
        with when(firms > fewest_firms):
            stop = work.tables.first_state[firms]
            for start in loop(work.tables.first_state[firms - 1], stop, CHUNK):
                chunk = Chunk(layout, work, start, at_most(stop - start, CHUNK))
                for _ in each_group(layout.nodes):
                    for choices in chunk.choices():
                        choices.write_weights()
                    yield chunk
