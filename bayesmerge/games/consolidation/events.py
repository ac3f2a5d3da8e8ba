"""A table of events, replayed row by row."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesmerge.errors import InputError
from bayesmerge.games.consolidation.industry import MERGERS, Industry
from bayesmerge.games.consolidation.lattice import ACTIONS, space_of
from bayesmerge.games.consolidation.primitives import Watched
from bayesmerge.games.consolidation.record import Record, Shocks, require_before_the_end
from bayesmerge.games.consolidation.settings import MONTHS_A_YEAR, ConsolidationSettings
from bayesmerge.tables.spec import Table, period_label


def read(table: Table, settings: ConsolidationSettings) -> Record:
    """Replay the events, refusing any that the game rules out."""
    _, moves, position = space_of(settings)
    first, last = _span(table, settings)
    months = np.arange(last - first + 1)
    states, frontier = np.zeros((2, len(months) + 1), int)
    chosen, (synergy, rows) = np.full(len(months), len(moves.action)), np.zeros((2, len(months)), int)
    shocks = Shocks(*np.zeros((3, len(months)), int))
    nobody, industry = settings.levels + 1, Industry(settings, settings.first_frontier)
    moved: dict[int, Any] = {}
    for row in _in_order(table.frame):
        _check_event(table, row, industry, moved)
        month = row.month - first
        if row.event in ACTIONS:
            mover, target = industry.levels.get(row.firm, settings.levels), industry.levels.get(row.target, nobody)
            matches = moves.are(row.event) & (moves.mover == mover) & (moves.target == target)
            if not matches.any():
                raise table.error(row.Index, "event", "this innovation is on the frontier. Set firms_move_frontier.")
            chosen[month], synergy[month], rows[month] = matches.argmax(), np.nan_to_num(row.synergy), row.Index
            moved[row.month] = row.Index
        if row.event in MERGERS and not settings.synergy_passes_frontier:  # all that counts is that it got there
            room = settings.levels - 1 - industry.level_before_synergy(row.event, row.firm, row.target)
            synergy[month] = min(synergy[month], max(room, 0))
        _apply(industry, row)
        since = 0 if row.event == "start" else month + 1
        states[since:], frontier[since:] = position[industry.state], industry.frontier
        shocks.exposed[month + (row.event in ("depreciate", "trend")) :] = sum(industry.state[1:])
        shocks.falls[month] += row.event == "depreciate"
        shocks.trend[month] += row.event == "trend"
    if industry.steps_lost:
        table.warn(
            f"the frontier stops at frontier_levels, {settings.frontier_levels}, but the events take it "
            f"{industry.steps_lost} steps further. Raise that setting."
        )
    watched = Watched(months, states[:-1], frontier[:-1])
    return Record(first, states, frontier, chosen, synergy, rows, watched, shocks)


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
    """Rows by month; within one, the firms at the start, the move, depreciation and the trend."""
    events = frame.assign(
        level=frame.get("level", np.nan),
        target=frame.get("target", ""),
        synergy=frame.get("synergy", np.nan),
        stage=frame["event"].map({"start": 0, "depreciate": 2, "trend": 3}).fillna(1),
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
    table.require(event != "", "event", "the value is missing. Say what happened, or remove the row.")
    for name, meaning in (("start", "for each firm in the first month"), ("end", "dated the last month observed")):
        if not (event == name).any():
            raise InputError(f"{table.source}: no row has the event {name!r}. Add one {meaning}.")
    first, last = int(month[event == "start"].min()), int(month[event == "end"].max())
    span = f"{period_label(first, 'month')} to {period_label(last, 'month')}"
    table.require((event != "start") | (month == first), "month", "start rows share one month. Use the event 'enter'.")
    table.require((event != "end") | ~event.duplicated(), "event", "a history has one end row. Remove the others.")
    table.require(month.between(first, last), "month", f"the start and end rows span {span}. Move this event or them.")
    require_before_the_end(table, settings, margin=1)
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

    if row.event == "trend":
        require(settings.frontier_trend, "event", "the game has no trend. Set frontier_trend.")
        require(not row.firm, "firm", "the trend moves all firms. Empty this cell.")
        again = (row.month, "trend") in (event[:2] for event in industry.events)
        require(not again, "month", "the trend takes one step a month at most. Put this one in a neighbouring month.")
        return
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
        stated, rule = pd.isna(row.level) or row.level == level, _other_rule(industry)
        cause = f"earlier events leave {row.firm!r} at level {level}. Correct them or empty this cell.{rule}"
        require(stated, "level", cause)
        cause = f"{row.firm!r} is at level 1 and cannot fall. Remove it.{rule}"
        require(row.event != "depreciate" or level > 1, "event", cause)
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


def _other_rule(industry: Industry) -> str:
    """A hint for levels that do not add up after the frontier has moved."""
    if industry.frontier == industry.settings.first_frontier:
        return ""
    meant, value = ("drop a level", "false") if industry.settings.rivals_keep_level else ("keep their level", "true")
    return f" If rivals {meant} when the frontier advances, set rivals_keep_level = {value}."
