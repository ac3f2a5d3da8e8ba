"""The panel of markets, reduced to the counts that the likelihood needs.

State number `size * 2**firms + pattern` has market size `size + 1`; bit i of `pattern` says that firm i + 1 was
active last year.
"""

from typing import NamedTuple

import numpy as np

from bayesmerge.games.entry.settings import EntrySettings
from bayesmerge.games.limits import require_memory
from bayesmerge.tables.spec import Column, Table, TableSpec

MAX_STATES = 5120

PANEL = TableSpec(
    (
        Column("market", "text", "the market's name or number"),
        Column("year", "year", "the year"),
        Column("active", "integer", "1 if the firm is active, else 0", minimum=0, maximum=1, numbered=True),
        Column("lactive", "integer", "1 if it was active last year, else 0", minimum=0, maximum=1, numbered=True),
        Column("pop", "integer", "the market's size class, from 1", minimum=1),
    ),
    key=("market", "year"),
)


class EntryData(NamedTuple):
    """A panel's sufficient statistics, and each market's first row."""

    choices: np.ndarray  # (states, firms, 2): how often a firm was inactive and active
    size_transition: np.ndarray  # (sizes, sizes)
    observed_for: np.ndarray  # (years, states): markets that start in a state and have more than that many rows
    first_state: np.ndarray  # (markets,)
    first_year: np.ndarray  # (markets,)
    years: np.ndarray  # (markets,)

    @property
    def firms(self) -> int:
        return self.choices.shape[1]


def activity_patterns(firms: int) -> np.ndarray:
    """Who is active in each pattern (2**firms, firms)."""
    return (np.arange(2**firms)[:, None] >> np.arange(firms)) & 1


def prepare(table: Table, settings: EntrySettings) -> EntryData:
    """Check the panel and count its choices."""
    frame, active, before = table.frame, table.numbered("active"), table.numbered("lactive")
    firms = active.shape[1]
    if before.shape[1] != firms:
        cause = f"there are {firms} active columns but {before.shape[1]} lactive columns. Give both for each firm."
        raise table.error(frame.index[0], None, cause)
    sizes = len(settings.size_transition_counts) or int(frame["pop"].max())
    states = sizes * 2**firms
    require_memory(states, 80.0 * states**2, MAX_STATES, "Use fewer firms or fewer size classes.")
    table.require(
        frame["pop"] <= sizes,
        "pop",
        f"size {{pop}} is beyond the {sizes} classes of size_transition_counts. Extend that setting, or remove it.",
    )
    follows = (frame["market"].eq(frame["market"].shift()) & frame["year"].diff().eq(1)).to_numpy(bool)
    for firm in range(firms):
        table.require(
            ~follows | (before[:, firm] == np.roll(active[:, firm], 1)),
            f"lactive{firm + 1}",
            f"differs from active{firm + 1} in the year before {{year}} in market {{market}}. Correct one of them.",
        )

    size = frame["pop"].to_numpy() - 1
    state = size * 2**firms + before @ (1 << np.arange(firms))
    choices = np.zeros((states, firms, 2))
    np.add.at(choices, (state[:, None], np.arange(firms), active), 1)
    _, first, years = np.unique(frame["market"].factorize()[0], return_index=True, return_counts=True)
    observed_for = np.zeros((years.max(), states))
    np.add.at(observed_for, (years - 1, state[first]), 1)
    return EntryData(
        choices,
        _size_transition(settings, np.roll(size, 1)[follows], size[follows], sizes),
        observed_for[::-1].cumsum(axis=0)[::-1].copy(),
        state[first],
        frame["year"].to_numpy()[first],
        years,
    )


def _size_transition(settings: EntrySettings, origin: np.ndarray, destination: np.ndarray, sizes: int) -> np.ndarray:
    counts = np.array(settings.size_transition_counts, float)
    if not counts.size:
        counts = np.zeros((sizes, sizes))
        np.add.at(counts, (origin, destination), 1)
        counts += np.diag(counts.sum(axis=1) == 0)  # A size that is never seen to move stays as it is.
    return counts / counts.sum(axis=1, keepdims=True)
