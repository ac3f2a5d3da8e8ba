"""What the two kinds of main table, of events and of states, are both read into."""

from typing import NamedTuple

import numpy as np

from bayesmerge.games.consolidation.primitives import Watched
from bayesmerge.games.consolidation.settings import ConsolidationSettings, month_number
from bayesmerge.games.consolidation.transitions import Transitions
from bayesmerge.tables.spec import Table

LONGEST = 1200  # months


class Shocks(NamedTuple):
    """What a table of events shows besides the moves; each field is (observed months,)."""

    exposed: np.ndarray  # firms above the lowest level after the month's move
    falls: np.ndarray
    trend: np.ndarray


class Record(NamedTuple):
    """A main table. `data.History` explains the fields; here states and frontiers end with the sample."""

    first_month: int
    states: np.ndarray
    frontier: np.ndarray
    moves: np.ndarray
    synergy: np.ndarray
    rows: np.ndarray
    watched: Watched
    shocks: Shocks | None = None
    transitions: Transitions | None = None


def require_before_the_end(table: Table, settings: ConsolidationSettings, margin: int) -> None:
    """Refuse a row that is too early, or not at least `margin` months before the industry's last."""
    end = month_number(settings.end_month)
    table.require(
        table.frame["month"].between(end - LONGEST, end - margin),
        "month",
        f"the rows must fall in the {LONGEST} months before the industry ends in {settings.end_month}. Set end_month.",
    )
