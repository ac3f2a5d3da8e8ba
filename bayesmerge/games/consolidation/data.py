"""An industry's history, as a table of states or of events, and its market, turned into arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from bayesmerge.errors import InputError
from bayesmerge.games.consolidation import events, states
from bayesmerge.games.consolidation.frontier import LARGEST_JUMP, Grid, fixed_grid, following_grid, weights_at
from bayesmerge.games.consolidation.lattice import ACTIONS, space_of
from bayesmerge.games.consolidation.primitives import Market, Watched
from bayesmerge.games.consolidation.record import Shocks
from bayesmerge.games.consolidation.settings import MONTHS_A_YEAR, MOST_LEVELS, ConsolidationSettings, month_number
from bayesmerge.games.consolidation.transitions import Transitions
from bayesmerge.tables.spec import Column, Table, TableSpec

MEMORY = 84  # months for which the likelihood still allows for an earlier number of firms, had nobody left
_NOTABLE_DECLINE = 0.9  # of demand

_EVENTS = ("start", *ACTIONS, "depreciate", "trend", "end")
HISTORY = TableSpec(
    (
        Column("month", "month", "a state is at the month's start; an event takes effect in the next"),
        *(
            Column(f"level{level}", "integer", f"firms at level {level}", required=False, blank=True, minimum=0)
            for level in range(1, MOST_LEVELS + 1)
        ),
        Column("frontier", "integer", "the frontier's level", required=False, blank=True, minimum=1),
        Column("event", "text", "what happened", required=False, blank=True, choices=_EVENTS),
        Column("firm", "text", "the firm that it happened to; the acquirer in a merger", required=False, blank=True),
        Column("level", "integer", "the firm's level before it; needed for start", False, True, minimum=1),
        Column("target", "text", "the firm acquired", required=False, blank=True),
        Column("target_level", "integer", "its level, in a table of states", required=False, blank=True, minimum=1),
        Column("synergy", "integer", "levels gained in a merger", False, True, minimum=0, maximum=LARGEST_JUMP),
        Column("source", "text", "where the figures come from, for plots to name", required=False, blank=True),
    )
)
MARKET = TableSpec(
    (
        Column("month", "month", "months between rows are interpolated"),
        Column("revenue", "number", "industry revenue a month at the reference price", minimum=0),
        Column("accounting_cost", "number", "fixed cost a month at each level", required=False, numbered=True),
    ),
    key=("month",),
    required=False,
)


class Reduction(NamedTuple):
    """The part of the game that is solved: near the history for the likelihood, and all states for policies."""

    near: Grid
    near_weights: np.ndarray  # (points, nodes) of the watched frontiers
    most_firms: np.ndarray  # (months,)
    wide: Grid
    start_weights: np.ndarray  # (nodes,) of the first frontier


@jax.tree_util.register_static
@dataclass(frozen=True)
class Source:
    """What a plot calls the history."""

    label: str


class History(NamedTuple):
    """The data. States and frontiers are at the start of each month, and keep their last value where none was seen."""

    market: Market
    states: np.ndarray  # (months,)
    frontier: np.ndarray  # (months,)
    moves: np.ndarray  # (observed months,) position in `Moves`; one past the last if quiet, or not settled by states
    synergy: np.ndarray  # (observed months,) zero without a merger, and in a table of states
    rows: np.ndarray  # (observed months,) the table's row of the move, or of the next state
    reduction: Reduction
    watched: Watched
    shocks: Shocks | None  # of a table of events
    transitions: Transitions | None  # of a table of states
    source: Source


def prepare(tables: Mapping[str, Table], settings: ConsolidationSettings) -> History:
    """Read whichever kind of main table this is."""
    main = tables["main"]
    if not (counts_firms(main.frame) or {"event", "firm"} <= set(main.frame)):
        raise InputError(
            f"{main.source}: needs the columns level1 to level{settings.levels} and frontier for a table of states, "
            "or event, firm and level for a table of events. Add them, or map yours under [tables] columns."
        )
    record = (states if counts_firms(main.frame) else events).read(main, settings)
    decline, end = month_number(settings.decline_month), month_number(settings.end_month)
    last = record.first_month + len(record.moves) - 1
    if last > decline and (left := (end - last) / (end + 1 - decline)) < _NOTABLE_DECLINE:
        main.warn(
            f"the history runs past decline_month, {settings.decline_month}, from which demand falls to nothing in "
            f"{settings.end_month}. At its end only {left:.0%} is left. If the industry is not dying, set both later."
        )
    market = _market(
        settings, np.arange(record.first_month, month_number(settings.end_month) + 1), tables.get("market")
    )
    state, frontier = (np.pad(path, (0, len(market.months) - len(path)), "edge") for path in record[1:3])
    return History(
        market=market,
        states=state,
        frontier=frontier,
        moves=record.moves,
        synergy=record.synergy,
        rows=record.rows,
        reduction=reduce(settings, state, frontier, record.watched),
        watched=record.watched,
        shocks=record.shocks,
        transitions=record.transitions,
        source=Source(next(filter(None, main.frame.get("source", ())), "Simulated data" if main.simulated else "Data")),
    )


def counts_firms(frame: pd.DataFrame) -> bool:
    """Whether a main table is one of states."""
    return bool(frame.columns.str.fullmatch(r"level\d+").any())


def reduce(settings: ConsolidationSettings, state: np.ndarray, frontier: np.ndarray, watched: Watched) -> Reduction:
    """Choose the reduction from the history alone, so that it is the same at every parameter value."""
    state, frontier, watched = jax.tree.map(np.asarray, (state, frontier, watched))
    sizes = space_of(settings).lattice.counts[:, : settings.levels].sum(1).astype(int)
    firms = sizes[state]
    np.maximum.at(firms, watched.month, sizes[watched.state] - 1)  # a gap may hide an entrant; the margin covers one
    recent = pd.Series(firms).rolling(MEMORY, min_periods=1).max().to_numpy(int)
    if settings.margin_months and settings.firm_margin < settings.max_firms:
        months = np.arange(len(firms))
        recent = np.tril(firms - (months[:, None] - months) // settings.margin_months).max(1)
    near, wide = following_grid(settings, frontier), fixed_grid(settings, frontier)
    return Reduction(
        near,
        weights_at(settings, near.nodes[watched.month], watched.frontier),
        np.clip(recent + settings.firm_margin, 2, settings.max_firms),
        wide,
        weights_at(settings, wide.nodes[0], frontier[0]),
    )


def summaries(frame: pd.DataFrame, settings: ConsolidationSettings) -> dict[str, pd.Series]:
    """Yearly series of either kind of main table."""
    return (states if counts_firms(frame) else events).summaries(frame, settings)


def _market(settings: ConsolidationSettings, months: np.ndarray, table: Table | None) -> Market:
    sample_end = month_number(settings.decline_month) - 1
    years = (np.minimum(months, sample_end) - months[0]) / MONTHS_A_YEAR
    by_level = settings.accounting_cost + settings.accounting_cost_step * np.arange(settings.levels)
    predicted = np.maximum(by_level + settings.accounting_cost_trend * years[:, None], 0.0)
    market = Market(months, np.full(len(months), settings.revenue), predicted)
    if table is None:
        return market
    given, costs = table.frame["month"].to_numpy(), table.numbered("accounting_cost")
    if costs.shape[1] not in (0, settings.levels):
        raise InputError(f"{table.source}: give accounting_cost1 to accounting_cost{settings.levels}, or none of them.")
    if costs.size:
        market = market._replace(accounting_cost=np.column_stack([np.interp(months, given, cost) for cost in costs.T]))
    return market._replace(revenue=np.interp(months, given, table.frame["revenue"].to_numpy()))
