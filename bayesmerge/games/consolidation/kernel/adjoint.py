"""The transpose of `induction.py`, which runs forward in time. It gives the gradient."""

from collections import defaultdict
from itertools import product
from typing import Any

from bayesmerge.games.consolidation.kernel.choices import Choices, Options, sweep
from bayesmerge.games.consolidation.kernel.induction import Points, Tape, options_at
from bayesmerge.games.consolidation.kernel.lanes import Cell, Value, at_most, loop
from bayesmerge.games.consolidation.kernel.layout import Layout, Outcome, Parties
from bayesmerge.games.consolidation.kernel.powers import weighted
from bayesmerge.games.consolidation.kernel.staging import staged
from bayesmerge.games.consolidation.kernel.table import Pulls, Work, pull_extend, pull_fill


class _Gathered:
    """One state's pulls on the table and on the chances of synergy, gathered so that each is written once."""

    def __init__(self, options: Options, pulls: Pulls) -> None:
        self._options, self._pulls = options, pulls
        self.table: dict[int, dict[int, Any]] = defaultdict(lambda: defaultdict(float))  # by destination and slot
        self.synergy = {one.synergy: Cell() for kind in options.layout.kinds for one in kind if one.synergy}

    def pull_landings(self, outcome: Outcome, on_gain: Value) -> None:
        """Transpose the mover's part of `Options.gain`."""
        for landing in outcome.landings:
            if landing.slot is not None:
                self.table[landing.destination][landing.slot] += weighted(self._options.work, landing, on_gain)
            if landing.synergy:
                self.synergy[landing.synergy] += on_gain * self._options.after(landing.destination, landing.slot)

    def write_table(self) -> None:
        for destination, by_slot in self.table.items():
            row = self._options.row(self._pulls.table, destination)
            for slot, pull in by_slot.items():
                row[0, slot] += pull
        self.table.clear()

    def write_synergy(self) -> None:
        for place, pull in self.synergy.items():
            self._pulls.synergy[place] += pull


def _pull_settle(choices: Choices, pulls: Pulls, month: Value) -> None:
    """Move the pull on a state's values to the table and the payoffs."""
    layout, work, state, gathered = choices.layout, choices.work, choices.state, _Gathered(choices, pulls)
    on_value = [pulls.values[state, slot] * work.tables.lasting[state, slot] for slot in layout.slots]
    on_party = [on_value[slot] * work.tables.each[state, slot] for slot in layout.slots]
    scale = work.inputs.scale[month]
    for level in range(layout.levels):
        pulls.profit[state, level] += on_value[level] * scale
        pulls.fixed[month, level] -= on_value[level]
    pulls.scale[month] += sum(on_value[level] * work.inputs.profit[state, level] for level in range(layout.levels))
    chance_of, on_chance = ({side: Cell(None) for side in layout.sides} for _ in range(2))

    def on_bystanders(parties: Parties) -> dict[int, Value]:
        """By slot. A merger that ends as its first party's exit does must still take out the second."""
        pulled = dict(enumerate(on_value))
        for slot in parties.slots:
            pulled[slot] -= on_party[slot]
        return pulled

    # The pull on each side's chance, and through the chances on the logarithm of each slot's total weight.
    on_quiet = sum(on_value[slot] * choices.staying(slot) for slot in layout.slots)
    on_arriving = choices.by_destination(None)
    on_log_total = [Cell(work.tables.recognition * pull) for pull in on_value]
    for parties in choices.possible(reversed(layout.parties)):
        second, by_slot = parties.slots[-1], on_bystanders(parties)
        for place in parties.destinations:
            on_arriving[place].set(sum(pull * choices.after(place, slot) for slot, pull in by_slot.items()))
        on_acting = sum((on_party[slot] * choices.staying(slot) for slot in parties.slots), 0.0 - on_quiet)
        for outcome in parties.outcomes:
            chances, on_outcome = choices.chances(parties, outcome), on_acting
            for landing in outcome.landings:
                on_landing: Value = on_arriving[landing.destination]
                if landing.destination not in parties.destinations:
                    on_landing = on_landing - on_party[second] * choices.after(landing.destination, second)
                on_outcome += weighted(work, landing, on_landing)
                if landing.synergy:
                    gathered.synergy[landing.synergy] += on_landing * sum(chances.values())
            for side, chance in chances.items():
                pull = on_chance[outcome.number, side].set(on_outcome)
                if choices.bargain(parties):
                    pull += on_party[parties.slots[1 - side]] * choices.premium(outcome)
                on_log_total[parties.slots[side]] -= pull * chance_of[outcome.number, side].set(chance)

    # A weight's share of its total is its chance over that of its slot being picked.
    by_pick = [
        pull * work.tables.each[state, slot] * (1.0 / work.tables.recognition) for slot, pull in enumerate(on_log_total)
    ]
    picked = work.tables.recognition * sum(work.tables.counts[state, slot] for slot in layout.slots)
    quiet = 1.0 - picked + sum(work.idle[choices.place, slot] for slot in layout.slots)
    arriving, on_staying = choices.by_destination(), [Cell(quiet * pull) for pull in on_value]
    for parties in choices.possible(layout.parties):
        totals = {one: sum(chance_of[one.number, side] for side in one.sides) for one in parties.outcomes}
        for outcome, total in totals.items():
            on_gain, on_premium = Cell(), Cell()
            for side in outcome.sides:
                key = outcome.number, side
                on_gain += (on_log_weight := chance_of[key] * (on_chance[key] + by_pick[parties.slots[side]]))
                pulls.log_odds[key] += on_log_weight
                if choices.bargain(parties):
                    on_premium += chance_of[key] * on_party[parties.slots[1 - side]]
            if choices.bargain(parties):
                on_gain += (on_premium - on_gain) * choices.share(outcome)
            gathered.pull_landings(outcome, on_gain)
            for slot in parties.slots:
                on_staying[slot] += on_party[slot] * total - on_gain
        for destination, chance in choices.arrivals(totals).items():
            arriving[destination] += chance
            if destination not in parties.destinations:
                gathered.table[destination][parties.slots[-1]] -= chance * on_party[parties.slots[-1]]
        for destination, (slot, on_slot) in product(parties.destinations, on_bystanders(parties).items()):
            gathered.table[destination][slot] += arriving[destination] * on_slot
        gathered.write_table()
    gathered.write_synergy()
    for slot in layout.slots:
        pulls.table[state, slot] += on_staying[slot]


def _pull_gains(layout: Layout, work: Work, pulls: Pulls, seed: Points, month: Value) -> None:
    for point, options in options_at(layout, work, seed, month):
        gathered = _Gathered(options, pulls)
        for parties in layout.parties:
            for outcome in parties.outcomes:
                gathered.pull_landings(outcome, on_gain := seed.gains[point, outcome.number])
                for slot in parties.slots:
                    pulls.table[options.state, slot] -= on_gain
            gathered.write_table()
        gathered.write_synergy()


@staged
def gradient(layout: Layout, work: Work, tape: Tape, pulls: Pulls, seed: Points) -> None:
    """Transpose `backward_induction`: fill `pulls` from `seed`, the pull on the gains at the points."""
    for month in loop(0, work.inputs.horizon):
        most_firms, later = work.inputs.most_firms[month], tape.of(month + 1)
        following = tape.of(at_most(month + 2, work.inputs.horizon))
        for chunk in sweep(layout, work, later, month, most_firms):
            for choices in chunk.choices():
                following.prefetch(choices.state)
                _pull_settle(choices, pulls, month)
        _pull_gains(layout, work, pulls, seed, month)
        for step in loop(0, most_firms + 2):
            pull_fill(layout, work, pulls, later, month, most_firms + 1 - step)
        pull_extend(layout, work, pulls.values, work.inputs.most_firms[month + 1], most_firms)
