"""Named firms and what events do to them: the one account of a history that data, simulation and first steps share."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from bayesmerge.games.consolidation.lattice import State
from bayesmerge.games.consolidation.settings import ConsolidationSettings

MERGERS = ("merge", "innovate_merge")


class Event(NamedTuple):
    """A row of a history. `level` counts from 1 and is the firm's before the event."""

    month: int
    event: str
    firm: str = ""
    level: int | None = None
    target: str = ""
    synergy: int | None = None


@dataclass
class Industry:
    """The active firms' levels, counting from 0, the frontier, and the events that led here."""

    settings: ConsolidationSettings
    frontier: int
    levels: dict[str, int] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    steps_lost: int = 0  # of the frontier, to its top

    @property
    def state(self) -> State:
        """The number of firms at each level."""
        return tuple(len(self.firms_at(level)) for level in range(self.settings.levels))

    def firms_at(self, level: int) -> list[str]:
        """The names at one level."""
        return [firm for firm, own in self.levels.items() if own == level]

    def level_before_synergy(self, event: str, firm: str, target: str) -> int:
        """The level of a merged firm that gains no synergy."""
        return max(self.levels[firm] + (event == "innovate_merge"), self.levels[target])

    def start(self, month: int, firm: str, level: int) -> None:
        """Add a firm that is there in the first month."""
        self.levels[firm] = level
        self.events.append(Event(month, "start", firm, level + 1))

    def apply(self, month: int, event: str, firm: str, target: str = "", synergy: int = 0) -> None:
        """Carry out a move, a depreciation or a step of the trend."""
        before = self.levels[firm] + 1 if firm in self.levels else None
        self.events.append(Event(month, event, firm, before, target, synergy if event in MERGERS else None))
        if event == "trend":
            self._advance(1)
        elif event == "exit":
            del self.levels[firm]
        elif event in MERGERS:
            self.levels[firm] = self.level_before_synergy(event, firm, target) + synergy
            del self.levels[target]
        else:
            self.levels[firm] = 0 if event == "enter" else self.levels[firm] + (1 if event == "innovate" else -1)
        if (advance := self.levels.get(firm, 0) - self.settings.levels + 1) > 0:
            drop = 0 if self.settings.rivals_keep_level else advance
            self.levels = {name: max(level - drop, 0) for name, level in self.levels.items()}
            self.levels[firm] = self.settings.levels - 1
            self._advance(advance)

    def _advance(self, steps: int) -> None:
        self.steps_lost += max(self.frontier + steps - self.settings.frontier_levels, 0)
        self.frontier = min(self.frontier + steps, self.settings.frontier_levels)

    def table(self, last_month: int) -> pd.DataFrame:
        """The events as a main table that ends in `last_month`."""
        rows: list[Any] = [*self.events, Event(last_month, "end")]
        return pd.DataFrame(rows).astype({"level": float, "synergy": float})
