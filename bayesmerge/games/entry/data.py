"""The panel of markets, reduced to the counts that the likelihood needs.

State number `size * 2**firms + pattern` has market size `size + 1`; bit i of `pattern` says that firm i + 1 was
active last year.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesmerge.errors import InputError
from bayesmerge.games.entry.settings import EntrySettings
from bayesmerge.games.entry.sizes import size_classes, size_transition
from bayesmerge.games.limits import require_memory
from bayesmerge.tables.spec import Column, Table, TableSpec

MAX_FIRMS = 12
MAX_STATES = 16_000
_TO_COUNTS = "For counts of firms or shops by market and year, use the game counts: start from the study theaters"


def _hint(headers: Sequence[str]) -> str:
    return "" if any(re.match(r"\W*active\W*\d", header, re.IGNORECASE) for header in headers) else f"{_TO_COUNTS}."


PANEL = TableSpec(
    (
        Column("market", "text", "the market's name or number"),
        Column("year", "year", "the year"),
        Column("active", "integer", "1 if the firm is active, else 0", minimum=0, maximum=1, numbered=True),
        Column("lactive", "integer", "1 if it was active last year, else 0", False, False, 0, 1, numbered=True),
        Column("pop", "number", "the market's population, or its size class from 1", aliases=("population",)),
    ),
    key=("market", "year"),
    hint=_hint,
)


class Histories(NamedTuple):
    """The distinct histories of markets, padded with the state -1."""

    states: np.ndarray  # (histories, years)
    active: np.ndarray  # (histories, years, firms)
    markets: np.ndarray  # (histories,): how many markets had each


class EntryData(NamedTuple):
    """A panel's sufficient statistics, and each market's first row."""

    choices: np.ndarray  # (states, firms, 2): how often a firm was inactive and active
    size_transition: np.ndarray  # (sizes, sizes)
    observed_for: np.ndarray  # (years, states): markets that start in a state and have more than that many rows
    first_state: np.ndarray  # (markets,)
    first_year: np.ndarray  # (markets,)
    years: np.ndarray  # (markets,)
    histories: Histories | None = None  # Only with market types, which tie a market's years together.

    @property
    def firms(self) -> int:
        return self.choices.shape[1]


def activity_patterns(firms: int) -> np.ndarray:
    """Who is active in each pattern (2**firms, firms)."""
    return (np.arange(2**firms)[:, None] >> np.arange(firms)) & 1


def prepare(table: Table, settings: EntrySettings) -> EntryData:
    """Check the panel and count its choices."""
    frame, active = table.frame, table.numbered("active")
    firms = active.shape[1]
    size, sizes = size_classes(table, settings, firms)
    states = sizes * 2**firms
    require_memory(
        settings.market_types * states,
        32.0 * settings.market_types * states * 2**firms,
        min(MAX_STATES, settings.market_types * sizes * 2**MAX_FIRMS),
        f"Use fewer firms, size classes or market types. {_TO_COUNTS}.",
    )
    follows = (frame["market"].eq(frame["market"].shift()) & frame["year"].diff().eq(1)).to_numpy(bool)
    moves = np.zeros((sizes, sizes))
    np.add.at(moves, (np.roll(size, 1)[follows], size[follows]), 1)

    before, known = _last_years(table, active, follows)
    state, active = (size * 2**firms + before @ (1 << np.arange(firms)))[known], active[known]
    choices = np.zeros((states, firms, 2))
    np.add.at(choices, (state[:, None], np.arange(firms), active), 1)
    _, first, years = np.unique(frame["market"][known].factorize()[0], return_index=True, return_counts=True)
    observed_for = np.zeros((years.max(), states))
    np.add.at(observed_for, (years - 1, state[first]), 1)
    return EntryData(
        choices,
        size_transition(table, settings, moves),
        observed_for[::-1].cumsum(axis=0)[::-1].copy(),
        state[first],
        frame["year"].to_numpy()[known][first],
        years,
        _histories(state, active, years) if settings.market_types > 1 else None,
    )


def _last_years(table: Table, active: np.ndarray, follows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Who was active the year before each row, and the rows for which that is known."""
    given, derived = table.numbered("lactive"), np.roll(active, 1, axis=0)
    if not given.size:
        if not follows.any():
            raise InputError(
                f"{table.source}: no market is seen in two consecutive years, so entry and exit cannot be seen. Give "
                "a yearly panel, or the columns lactive1, lactive2, ... for the year before each row."
            )
        return derived, follows
    if given.shape != active.shape:
        cause = f"there are {active.shape[1]} active columns but {given.shape[1]} lactive columns."
        raise table.error(table.frame.index[0], None, f"{cause} Give both for each firm, or no lactive column.")
    for firm in range(active.shape[1]):
        table.require(
            ~follows | (given[:, firm] == derived[:, firm]),
            f"lactive{firm + 1}",
            f"differs from active{firm + 1} in the year before {{year}} in market {{market}}. Correct one of them.",
        )
    return given, np.ones_like(follows)


def _histories(state: np.ndarray, active: np.ndarray, years: np.ndarray) -> Histories:
    rows = np.zeros((len(years), years.max(), 1 + active.shape[1]), int)
    rows[..., 0] = -1
    rows[np.arange(years.max()) < years[:, None]] = np.column_stack([state, active])
    distinct, markets = np.unique(rows, axis=0, return_counts=True)
    # Repeats that count for nothing, so that tables simulated from one design share compiled code.
    padding = -len(markets) % 256
    distinct = np.concatenate([distinct, np.repeat(distinct[:1], padding, axis=0)])
    return Histories(distinct[..., 0], distinct[..., 1:], np.pad(markets, (0, padding)).astype(float))
