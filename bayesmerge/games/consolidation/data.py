"""An industry's history of events, checked row by row and turned into arrays."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmerge.errors import InputError
from bayesmerge.games.consolidation.frontier import LARGEST_JUMP, Grid, fixed_grid, following_grid, weights_at
from bayesmerge.games.consolidation.industry import MERGERS, Industry
from bayesmerge.games.consolidation.lattice import ACTIONS, space_of
from bayesmerge.games.consolidation.primitives import Market
from bayesmerge.games.consolidation.settings import MONTHS_A_YEAR, ConsolidationSettings, month_number
from bayesmerge.tables.spec import Column, Table, TableSpec, period_label

LONGEST = 1200  # months
MEMORY = 84  # months for which the likelihood still allows for an earlier number of firms, had nobody left

HISTORY = TableSpec(
    (
        Column("month", "month", "the month of the event; it takes effect in the next"),
        Column("event", "text", "what happened", choices=("start", *ACTIONS, "depreciate", "end")),
        Column("firm", "text", "the firm that it happened to; the acquirer in a merger", blank=True),
        Column("level", "integer", "the firm's level before it; needed for start", blank=True, minimum=1),
        Column("target", "text", "the firm acquired", required=False, blank=True),
        Column("synergy", "integer", "levels gained in a merger", False, True, minimum=0, maximum=LARGEST_JUMP),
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
    near_weights: np.ndarray  # (months, nodes) of the observed frontier
    most_firms: np.ndarray  # (months,)
    wide: Grid
    start_weights: np.ndarray  # (nodes,) of the first frontier


class History(NamedTuple):
    """The data. States and frontiers are at the start of each month, and keep their last value after the sample."""

    market: Market
    states: np.ndarray  # (months,)
    frontier: np.ndarray  # (months,)
    moves: np.ndarray  # (observed months,) position in `Moves`; one past the last for a quiet month
    synergy: np.ndarray  # (observed months,) zero without a merger
    rows: np.ndarray  # (observed months,) the move's row in the table
    reduction: Reduction


def prepare(tables: Mapping[str, Table], settings: ConsolidationSettings) -> History:
    """Replay the events, refusing any that the game rules out."""
    table, (_, moves, position) = tables["main"], space_of(settings)
    first, last = _span(table, settings)
    market = _market(settings, np.arange(first, month_number(settings.end_month) + 1), tables.get("market"))
    states, frontier = np.zeros((2, len(market.months)), int)
    chosen, (synergy, rows) = np.full(last - first + 1, len(moves.action)), np.zeros((2, last - first + 1), int)
    nobody, industry = settings.levels + 1, Industry(settings, settings.first_frontier)
    moved: dict[int, Any] = {}
    for row in _in_order(table.frame):
        _check_event(table, row, industry, moved)
        month = row.month - first
        if row.event in ACTIONS:
            mover, target = industry.levels.get(row.firm, settings.levels), industry.levels.get(row.target, nobody)
            matches = moves.are(row.event) & (moves.mover == mover) & (moves.target == target)
            chosen[month], synergy[month], rows[month] = matches.argmax(), np.nan_to_num(row.synergy), row.Index
            moved[row.month] = row.Index
        if row.event in MERGERS and not settings.synergy_moves_frontier:  # all that counts is that it got there
            room = settings.levels - 1 - industry.level_before_synergy(row.event, row.firm, row.target)
            synergy[month] = min(synergy[month], max(room, 0))
        _apply(industry, row)
        since = 0 if row.event == "start" else month + 1
        states[since:], frontier[since:] = position[industry.state], industry.frontier
    return History(market, states, frontier, chosen, synergy, rows, reduce(settings, states, frontier))


def reduce(settings: ConsolidationSettings, states: np.ndarray, frontier: np.ndarray) -> Reduction:
    """Choose the reduction from the history alone, so that it is the same at every parameter value."""
    states, frontier = np.asarray(states), np.asarray(frontier)
    firms = pd.Series(space_of(settings).lattice.counts[states, : settings.levels].sum(1).astype(int))
    recent = firms.rolling(MEMORY, min_periods=1).max().to_numpy(int)
    near, wide = following_grid(settings, frontier), fixed_grid(settings, frontier)
    most_firms = np.clip(recent + settings.firm_margin, 2, settings.max_firms)
    return Reduction(
        near,
        weights_at(settings, near.nodes, frontier),
        most_firms,
        wide,
        weights_at(settings, wide.nodes[0], frontier[0]),
    )


def summaries(frame: pd.DataFrame, settings: ConsolidationSettings) -> dict[str, pd.Series]:
    """Firms and the frontier at the end of each year, and its innovations and mergers."""
    industry, by_year = Industry(settings, settings.first_frontier), {}
    for row in _in_order(frame):
        _apply(industry, row)
        by_year[row.month // MONTHS_A_YEAR] = (len(industry.levels), industry.frontier)
    year = frame["month"] // MONTHS_A_YEAR
    years = pd.RangeIndex(year.min(), year.max() + 1)
    series = pd.DataFrame.from_dict(by_year, orient="index", columns=["firms", "frontier"]).reindex(years).ffill()
    for name, events in {"innovations": ("innovate", "innovate_merge"), "mergers": MERGERS}.items():
        series[name] = frame["event"].isin(events).groupby(year).sum().reindex(years, fill_value=0)
    return dict(series.astype(float).items())


def _in_order(frame: pd.DataFrame) -> Iterator[Any]:
    """Rows by month; within one, the firms at the start, then the move, then depreciation."""
    events = frame.assign(
        target=frame.get("target", ""),
        synergy=frame.get("synergy", np.nan),
        stage=frame["event"].map({"start": 0, "depreciate": 2}).fillna(1),
    )
    return events[events["event"] != "end"].sort_values(["month", "stage"], kind="stable").itertuples()


def _apply(industry: Industry, row: Any) -> None:
    if row.event == "start":
        industry.start(row.month, row.firm, int(row.level) - 1)
    else:
        industry.apply(row.month, row.event, row.firm, row.target, int(np.nan_to_num(row.synergy)))


def _span(table: Table, settings: ConsolidationSettings) -> tuple[int, int]:
    """The first and last observed months."""
    month, event = table.frame["month"], table.frame["event"]
    for name, meaning in (("start", "for each firm in the first month"), ("end", "dated the last month observed")):
        if not (event == name).any():
            raise InputError(f"{table.source}: no row has the event {name!r}. Add one {meaning}.")
    first, last = int(month[event == "start"].min()), int(month[event == "end"].max())
    span = f"{period_label(first, 'month')} to {period_label(last, 'month')}"
    table.require((event != "start") | (month == first), "month", "start rows share one month. Use the event 'enter'.")
    table.require((event != "end") | ~event.duplicated(), "event", "a history has one end row. Remove the others.")
    table.require(month.between(first, last), "month", f"the start and end rows span {span}. Move this event or them.")
    table.require(
        month.between(month_number(settings.end_month) - LONGEST, month_number(settings.end_month) - 1),
        "month",
        f"events must fall in the {LONGEST} months before the industry ends in {settings.end_month}. Set end_month.",
    )
    return first, last


def _check_event(table: Table, row: Any, industry: Industry, moved: Mapping[int, Any]) -> None:
    settings, arriving, merging = industry.settings, row.event in ("start", "enter"), row.event in MERGERS
    seen = {event.firm for event in industry.events}

    def require(holds: Any, column: str, cause: str) -> None:
        if not holds:
            raise table.error(row.Index, column, cause)

    def require_active(column: str, name: str) -> None:
        require(name, column, f"the event {row.event!r} needs a {column}. Name it.")
        require(
            name in seen, column, f"{name!r} is an unknown firm. Check its spelling, or add its start or enter row."
        )
        require(name in industry.levels, column, f"{name!r} has already exited or been acquired. Check the months.")

    if row.event in ACTIONS:
        require(
            row.month not in moved,
            "month",
            f"two firms move in {period_label(row.month, 'month')}, here and in row {moved.get(row.month)}, "
            "but the game has one mover a month. Put one of them in a neighbouring month.",
        )
    if arriving:
        require(row.firm, "firm", f"the event {row.event!r} needs a firm. Name it.")
        require(row.firm not in seen, "firm", f"{row.firm!r} has appeared before. Give a new firm a new name.")
        require(len(industry.levels) < settings.max_firms, "firm", f"over {settings.max_firms} firms. Raise max_firms.")
    else:
        require_active("firm", row.firm)
        level = industry.levels[row.firm] + 1
        stated = pd.isna(row.level) or row.level == level
        require(
            stated, "level", f"earlier events leave {row.firm!r} at level {level}. Correct them or empty this cell."
        )
        require(
            row.event != "depreciate" or level > 1, "event", f"{row.firm!r} is at level 1 and cannot fall. Remove it."
        )
    if row.event == "start":
        require(row.level <= settings.levels, "level", f"give a level from 1 to {settings.levels}, or raise levels.")
    if row.event == "enter":
        require(pd.isna(row.level) or row.level == 1, "level", "entrants start at level 1. Empty this cell.")
    if not merging:
        require(not row.target, "target", "only a merger has a target. Empty this cell, or use the event 'merge'.")
        require(pd.isna(row.synergy) or row.synergy == 0, "synergy", "only a merger has synergy. Empty this cell.")
        return
    require_active("target", row.target)
    require(row.target != row.firm, "target", "a firm cannot acquire itself. Name the other party.")
    require(not pd.isna(row.synergy), "synergy", "give the levels that the merged firm gained, 0 if none.")
    require(row.event == "merge" or settings.innovate_and_merge, "event", "set innovate_and_merge to allow this move.")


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
