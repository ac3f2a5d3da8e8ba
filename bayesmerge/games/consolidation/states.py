"""A table of states: the number of firms at each level and the frontier, with any events that are known."""

import warnings
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayesmerge.errors import InputError, InputWarning
from bayesmerge.games.consolidation.frontier import LARGEST_JUMP
from bayesmerge.games.consolidation.industry import MERGERS
from bayesmerge.games.consolidation.lattice import space_of
from bayesmerge.games.consolidation.primitives import Watched
from bayesmerge.games.consolidation.record import Record, require_before_the_end
from bayesmerge.games.consolidation.settings import MONTHS_A_YEAR, ConsolidationSettings
from bayesmerge.games.consolidation.transitions import LONGEST_SPAN, Links, Transitions, Ways
from bayesmerge.tables.spec import Table, period_label

KNOWABLE = {"merge": MERGERS, "exit": ("exit",), "enter": ("enter",)}
DETAILS = ("level", "target_level", "synergy")
MOST_LINKS = 10_000_000
_FEWEST_LINKS = 4096


def level_columns(settings: ConsolidationSettings) -> list[str]:
    """The columns that count firms."""
    return [f"level{level + 1}" for level in range(settings.levels)]


def read(table: Table, settings: ConsolidationSettings) -> Record:
    """List the ways from each state to the next, refusing a change that the game cannot make."""
    (_, moves, position), frame = space_of(settings), _checked(table, settings)
    observed, first = frame.dropna(subset="frontier"), int(frame["month"].iloc[0])
    month, frontier = observed["month"].to_numpy() - first, observed["frontier"].to_numpy(int)
    states = np.array([position[tuple(counts)] for counts in observed[level_columns(settings)].to_numpy(int).tolist()])
    capped = frontier[-1] == settings.frontier_levels  # at the top, a jump of any length looks the same
    ways = Ways(settings, LARGEST_JUMP if capped else int(np.diff(frontier).max()))
    listed = np.append(
        moves.are(*(action for event in set(frame["event"]) for action in KNOWABLE.get(event, ()))), False
    )
    allowed = np.tile(~listed[ways.move], (month[-1], 1))
    for row in frame[frame["event"] != ""].itertuples():
        allowed[row.month - first] = _matching(settings, ways, row)  # type: ignore[operator]

    spans, count = {}, 0
    for before, after in pairwise(range(len(month))):
        if month[after] - month[before] <= LONGEST_SPAN:
            ends = [(states[index], frontier[index]) for index in (before, after)]
            spans[month[before]] = found = ways.between(ends[0], ends[1], allowed[month[before] : month[after]])
            if not found:
                unlisted = ways.between(ends[0], ends[1], np.ones_like(allowed[month[before] : month[after]]))
                raise _impossible(table, settings, frame.loc[observed.index[before] : observed.index[after]], unlisted)
            if (count := count + sum(len(links.move) for _, links in found)) > MOST_LINKS:
                cause = f"the gaps up to here can be bridged in over {MOST_LINKS:,} ways. Add months, or lower levels."
                raise table.error(observed.index[after], None, cause)
    _note_long_gaps(table, observed.index[1:][np.diff(month) > LONGEST_SPAN], bool(spans))

    watched, links = _joined(spans)
    latest = np.searchsorted(month, np.arange(month[-1] + 1), "right") - 1
    starts = np.isin(watched.month, list(spans))
    transitions = Transitions(links, starts, np.array(list(spans)), np.isin(np.arange(len(latest)), month), listed)
    settled = np.full(month[-1], len(moves.action))
    for start, ((_, first_links), *_) in spans.items():
        if len(set(first_links.move)) == 1:
            settled[start] = first_links.move[0]
    rows = observed.index.to_numpy()[latest[:-1] + 1]
    return Record(first, states[latest], frontier[latest], settled, 0 * settled, rows, watched, None, transitions)


def summaries(frame: pd.DataFrame, settings: ConsolidationSettings) -> dict[str, pd.Series]:
    """Firms, those at the top level and the frontier when last seen in each year, and how often the counts changed."""
    observed = frame.dropna(subset="frontier").sort_values("month")
    counts, year = observed[level_columns(settings)], (observed["month"] // MONTHS_A_YEAR).rename(None)
    last_seen = {"firms": counts.sum(axis=1), "top_level_firms": counts.iloc[:, -1], "frontier": observed["frontier"]}
    series = {name: values.groupby(year).last() for name, values in last_seen.items()}
    series["changes"] = counts.diff().fillna(0).ne(0).any(axis=1).groupby(year).sum()
    return {name: values.astype(float) for name, values in series.items()}


def _checked(table: Table, settings: ConsolidationSettings) -> pd.DataFrame:
    """The rows in order, with every optional column."""
    names, given = level_columns(settings), list(table.frame.filter(regex=r"^level\d+$"))
    if given != names:
        raise InputError(
            f"{table.source}: has the counts {', '.join(given)}, but the game has {settings.levels} levels. "
            f"Give level1 to level{settings.levels}, or set levels."
        )
    if "frontier" not in table.frame:
        raise InputError(f"{table.source}: the column 'frontier' is missing. Add it, with 1 throughout if it is fixed.")
    blanks = {"event": ""} | dict.fromkeys(DETAILS, np.nan)
    frame = table.frame.assign(**{name: table.frame.get(name, blank) for name, blank in blanks.items()})
    table = Table(frame := frame.sort_values("month", kind="stable"), table.source, table.headers)
    filled, event, firms = frame[[*names, "frontier"]].notna(), frame["event"], frame[names].sum(axis=1)
    place = np.arange(len(frame))

    require_before_the_end(table, settings, margin=0)
    table.require(~frame["month"].duplicated(), "month", "an earlier row has this month too. Keep one row a month.")
    for name in filled:
        cause = "the value is missing. Fill it in, or empty all the counts and the frontier if the month was not seen."
        table.require(filled[name] | ~filled.any(axis=1), str(name), cause)
    table.require((place > 0) | (firms > 0), None, "the first month needs counts, and a firm. Remove this row.")
    table.require((place < place[-1]) | filled["frontier"], None, "the last month needs counts. Remove this row.")
    if len(frame) < 2:
        raise InputError(f"{table.source}: has one state, and so no move. Add the months that follow.")
    table.require(firms <= settings.max_firms, None, f"over {settings.max_firms} firms. Raise max_firms.")
    cause = "the frontier counts steps of cost, and is above frontier_levels. Count from 1, or raise that setting."
    table.require(~(frame["frontier"] > settings.frontier_levels), "frontier", cause)
    cause = "the frontier is the best level so far, and cannot fall. Correct this row or the one before."
    table.require(~(frame["frontier"].ffill().diff() < 0), "frontier", cause)
    cause = f"a table of states can know the events {', '.join(KNOWABLE)}. Use one of those, or empty this cell."
    table.require(event.isin(["", *KNOWABLE]), "event", cause)
    cause = "an event shows in the next state, and none follows. Add that row, or empty this cell."
    table.require((place < place[-1]) | (event == ""), "event", cause)
    for name in DETAILS:
        events = list(KNOWABLE) if name == "level" else ["merge"]
        cause = f"this describes the event {' or '.join(events)}. Name the event, or empty this cell."
        table.require(frame[name].isna() | event.isin(events), name, cause)
    return frame


def _matching(settings: ConsolidationSettings, ways: Ways, row: Any) -> np.ndarray:
    """The ways that agree with a known event."""
    moves = space_of(settings).moves
    level = np.where(moves.are("enter"), 1, moves.mover + 1)
    fits = moves.are(*KNOWABLE[row.event]) & (pd.isna(row.level) | (level == row.level))
    fits &= pd.isna(row.target_level) | (moves.target + 1 == row.target_level)
    room = np.inf if settings.synergy_passes_frontier else np.maximum(settings.levels - 1 - moves.arrival, 0)
    jump = np.append(np.minimum(np.full(len(fits), row.synergy), room), 0)
    return np.append(fits, False)[ways.move] & (pd.isna(row.synergy) | (ways.jump == jump[ways.move]))


def _joined(spans: dict[int, list[tuple[np.ndarray, Links]]]) -> tuple[Watched, Links]:
    """Number the points of all spans in turn, and after them the spans' ends."""
    total, placed = sum(len(points) for span in spans.values() for points, _ in span), 0
    watched, links = [], []
    for index, (start, span) in enumerate(spans.items()):
        for month, (points, own) in enumerate(span):
            following = placed + len(points) if month + 1 < len(span) else total + index
            watched.append(np.column_stack([np.full(len(points), start + month), points]))
            links.append(own._replace(source=own.source + placed, target=own.target + following))
            placed += len(points)
    return Watched(*np.concatenate(watched).T), _padded(Links(*map(np.concatenate, zip(*links, strict=True))))


def _padded(links: Links) -> Links:
    """Impossible links, in which one of no firms falls, give histories of like size one shape and so one program."""
    count = len(links.move)
    unit = max(2 ** count.bit_length() // 16, _FEWEST_LINKS)
    padded = Links(*(np.pad(field, (0, -count % unit), "edge") for field in links))
    padded.fell[count:], padded.firms[count:] = True, 0
    return padded


def _impossible(table: Table, settings: ConsolidationSettings, rows: pd.DataFrame, unlisted: Any) -> InputError:
    """The error for a span, given the ways that it would have if no event were known."""
    before, after = (
        f"{tuple(int(row[name]) for name in level_columns(settings))} at frontier {int(row['frontier'])} "
        f"in {period_label(row['month'], 'month')}"
        for row in (rows.iloc[0], rows.iloc[-1])
    )
    change, known = f"from {before} to {after}", rows.index[:-1][rows["event"].iloc[:-1] != ""]
    if unlisted and len(known):
        cause = (
            f"this event cannot lead {change}. An event shows in the state after its own month. "
            "Check the month, or empty the levels that are in doubt."
        )
        return table.error(known[0], "event", cause)
    if unlisted:
        cause = f"the change {change} needs an event of a kind that other rows name, and so must list in full. Add it."
        return table.error(rows.index[0], "event", cause)
    cause = (
        f"the game cannot go {change}: a month has one move and one fall by depreciation at most. "
        "Correct the row, or remove it so that the moves can spread over the months around it."
    )
    if rows["frontier"].iloc[-1] > rows["frontier"].iloc[0] and not settings.frontier_trend:
        cause += " If the frontier can step up by itself, set frontier_trend."
    return table.error(rows.index[-1], None, cause)


def _note_long_gaps(table: Table, rows: pd.Index, anything_left: bool) -> None:
    if not anything_left:
        cause = f"no two states are within {LONGEST_SPAN} months of each other. Give a row a month or a quarter."
        raise table.error(rows[0], "month", cause)
    if len(rows):
        warnings.warn(
            f"{table.source}, row {', '.join(map(str, rows))}: the state before is over {LONGEST_SPAN} months earlier, "
            "so the change between them is left out of the likelihood. Add a month in between to use it.",
            InputWarning,
            stacklevel=2,
        )
