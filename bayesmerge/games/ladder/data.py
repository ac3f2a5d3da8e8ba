"""The panel of firms, reduced to its distinct market-periods.

A row is a firm as the merger stage opens. A firm that appears has entered, and one that disappears unsold has left.
Quality is measured on the moving ladder, so the depreciation shock, the frontier's advance and the steps gained from
synergy are all unseen. Each way in which they explain a move is a *route*, and the likelihood sums over routes.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np

from bayesmerge.games.ladder.states import Ladder
from bayesmerge.tables.spec import Column, Table, TableSpec

PANEL = TableSpec(
    (
        Column("market", "text", "the market's name or number"),
        Column("period", "integer", "the period, in the unit of the discount factor"),
        Column("firm", "text", "the firm's name or number"),
        Column("quality", "integer", "the firm's rung on the ladder, from 1 to the frontier"),
        Column("acquired_by", "text", "the firm that buys this one in this period, if any", blank=True),
    ),
    key=("market", "period", "firm"),
)


class Routes(NamedTuple):
    """The routes of all moves. Index -1 stands for a factor of one."""

    move: np.ndarray
    shock: np.ndarray
    carried: np.ndarray
    """An index into the flattened `MergerRules.carried`."""
    choice: np.ndarray
    """(routes, N): indices into the flattened (V, 2, L + 2) chances of exactly, and of at most, an action."""


class LadderData(NamedTuple):
    """Counts of what was seen. Lengths are padded to round numbers, so that similar panels share compiled code."""

    stages: np.ndarray
    """(distinct, 3): a state, the pair that merged there (P for none), and how often."""
    move_count: np.ndarray
    routes: Routes
    first_state: np.ndarray
    """(markets,), as are the rest."""
    last_state: np.ndarray
    first_period: np.ndarray
    periods: np.ndarray


class Snapshot(NamedTuple):
    """One market in one period. Firms are listed best first, and a buyer before a seller of its own quality."""

    market: str
    period: int
    rows: list[Any]
    firms: list[str]
    quality: tuple[int, ...]
    """(N,), padded with zeros."""
    pair: int

    def state(self, ladder: Ladder) -> int:
        """The state's number."""
        return int(ladder.index(np.array(self.quality)))


def prepare(table: Table, ladder: Ladder) -> LadderData:
    """Check the panel, and count its merger stages and moves. A missing period is a break in the record."""
    seen = list(snapshots(table, ladder))
    stages = Counter((now.state(ladder), now.pair) for now in seen)
    moves: Counter[tuple[Any, ...]] = Counter()
    routes: list[tuple[int, ...]] = []
    for now, later in _consecutive(seen):
        move = (now.quality, now.pair, _next_qualities(table, ladder, now, later))
        if move not in moves:
            found = [(len(moves), *route) for route in _routes(ladder, *move)]
            if not found:
                raise table.error(later.rows[0], "quality", _impossible_move(now, later))
            routes += found
        moves[move] += 1

    if not moves and len({now.market for now in seen}) < len(seen):
        table.warn("no market has two consecutive periods, so no move is fitted. Number the periods 1, 2, 3, ...")

    markets: dict[str, list[Snapshot]] = {}
    for now in seen:
        markets.setdefault(now.market, []).append(now)
    ends = np.array([(m[0].state(ladder), m[-1].state(ladder), m[0].period, m[-1].period) for m in markets.values()])
    move_count = _padded([(count,) for count in moves.values()], (0,))[:, 0]
    flat = _padded(routes, (len(move_count), 0, *[-1] * (ladder.firms + 1)), least=16 * len(move_count))
    return LadderData(
        _padded([(*stage, count) for stage, count in stages.items()], (0, len(ladder.pairs), 0)),
        move_count,
        Routes(flat[:, 0], flat[:, 1], flat[:, 2], flat[:, 3:]),
        ends[:, 0],
        ends[:, 1],
        ends[:, 2],
        ends[:, 3] - ends[:, 2] + 1,
    )


def warn_of_capped_moves(table: Table, ladder: Ladder, feasible: np.ndarray) -> None:
    """A move beyond the `feasible_actions` has no chance at any parameter value, so it would drop out of a fit."""
    routed = cache(lambda before, pair, after: any(_routes(ladder, before, pair, after, feasible)))
    rows = [
        later.rows[0]
        for now, later in _consecutive(snapshots(table, ladder))
        if not routed(now.quality, now.pair, _next_qualities(table, ladder, now, later))
    ]
    if rows:
        table.warn(
            f"innovation_cap or entrant_quality_cap rules out {len(rows)} of the moves, the first at row {rows[0]}. A "
            f"fit would ignore them. Before fitting, set both caps to {ladder.levels}."
        )


def _consecutive(seen: Iterable[Snapshot]) -> Iterator[tuple[Snapshot, Snapshot]]:
    for now, later in pairwise(seen):
        if (later.market, later.period) == (now.market, now.period + 1):
            yield now, later


def snapshots(table: Table, ladder: Ladder) -> Iterator[Snapshot]:
    """Each market-period in order, once its qualities and its acquisition are found to be possible."""
    frame = table.frame
    table.require(
        frame["quality"].between(1, ladder.levels),
        "quality",
        f"quality {{quality}} is off the ladder, which runs from 1 to {ladder.levels}. Correct it, or change the "
        "setting `levels`; a firm that is out of the market has no row.",
    )
    groups: dict[tuple[str, int], list[Any]] = {}
    for row in frame.itertuples():
        groups.setdefault((row.market, row.period), []).append(row)
    sold: set[tuple[str, str]] = set()
    for (market, period), rows in groups.items():
        where = f"market {market} in period {period}"
        if len(rows) > ladder.firms:
            cause = f"{where} has {len(rows)} firms, more than `max_firms`. Raise that setting, or drop the fringe."
            raise table.error(rows[ladder.firms].Index, "firm", cause)
        for row in rows:
            if (market, row.firm) in sold:
                cause = f"firm {row.firm} was bought earlier, so it cannot be in {where}. Remove the row or rename it."
                raise table.error(row.Index, "firm", cause)
        rows.sort(key=lambda row: (-row.quality, bool(row.acquired_by)))
        firms, pair = [row.firm for row in rows], len(ladder.pairs)
        for seller, row in enumerate(rows):
            if not row.acquired_by:
                continue
            if row.acquired_by not in firms or row.acquired_by == row.firm:
                cause = f"{row.acquired_by} is not a rival in {where}, so it cannot buy {row.firm}. Name one that is."
            elif firms.index(row.acquired_by) > seller:
                cause = f"{row.firm} is better than its buyer. The better product survives: record it as the buyer."
            elif pair < len(ladder.pairs):
                cause = f"{where} has a second acquisition, but the game has one a period. Use shorter periods."
            else:
                pair = ladder.pairs.tolist().index([firms.index(row.acquired_by), seller])
                sold.add((market, row.firm))
                continue
            raise table.error(row.Index, "acquired_by", cause)
        quality = (*(int(row.quality) for row in rows), *[0] * (ladder.firms - len(rows)))
        yield Snapshot(market, period, [row.Index for row in rows], firms, quality, pair)


def _next_qualities(table: Table, ladder: Ladder, now: Snapshot, later: Snapshot) -> tuple[int, ...]:
    """Next period's quality in each of this period's slots; an entrant takes the first that is free."""
    quality = dict(zip(later.firms, later.quality, strict=False))
    free = [*ladder.pairs[now.pair : now.pair + 1, 1], *range(len(now.firms), ladder.firms)][:1]
    result = [quality.get(firm, 0) for firm in now.firms] + [0] * (ladder.firms - len(now.firms))
    for row, firm in zip(later.rows, later.firms, strict=True):
        if firm not in now.firms:
            if not free:
                cause = (
                    f"firm {firm} cannot enter market {now.market} in period {later.period}: one firm enters a period, "
                    "and only if fewer than `max_firms` began it. Use shorter periods, or raise that setting."
                )
                raise table.error(row, "firm", cause)
            result[free.pop()] = quality[firm]
    return tuple(result)


def _routes(
    ladder: Ladder, before: tuple[int, ...], pair: int, after: tuple[int, ...], feasible: np.ndarray | None = None
) -> Iterator[tuple[int, ...]]:
    """The shock, `Routes.carried` and `Routes.choice` of each route from `before` to `after`."""
    levels, state = ladder.levels, int(ladder.index(np.array(before)))
    starts = [(-1, np.array(before))]
    if pair < len(ladder.pairs):
        steps = range(before[ladder.pairs[pair, 1]] + 1)
        flat = np.ravel_multi_index((pair, steps, state), ladder.after_merger.state.shape)
        starts = list(zip(flat, ladder.after_merger.quality[pair, steps, state], strict=True))
    for carried, start in starts:
        own, views = start.tolist(), ladder.views_of(start).tolist()
        actors = [slot for slot in range(ladder.firms) if own[slot] or 0 not in own[:slot]]
        for shock, advance in product((0, 1), range(levels + 1)):
            top = levels - shock * ladder.frontier_first
            if max(after) > top or (advance and max(after) < top):
                continue
            choice = [-1] * ladder.firms
            for slot in actors:
                climbed = after[slot] + shock + advance - own[slot]
                # Any smaller investment would also have left a firm on the bottom rung.
                at_most = after[slot] == 1
                if after[slot] and (climbed < (own[slot] == 0) or (climbed > levels and not at_most)):
                    break
                action = 1 + min(climbed, levels) if after[slot] else 0
                if feasible is not None and not (at_most or feasible[own[slot], action]):
                    break
                choice[slot] = (2 * views[slot] + at_most) * (levels + 2) + action
            else:
                yield (shock, int(carried), *choice)


def _impossible_move(now: Snapshot, later: Snapshot) -> str:
    before, after = (dict(zip(each.firms, each.quality, strict=False)) for each in (now, later))
    return (
        f"market {now.market} cannot move from {before} to {after} in period {later.period}: a firm loses more than "
        "one step only when a rival pushes the frontier, and that rival is then at the top. Correct the qualities."
    )


def _padded(rows: list[tuple[int, ...]], filler: tuple[int, ...], least: int = 256) -> np.ndarray:
    length = 2 ** (max(len(rows), least) - 1).bit_length()
    return np.array(rows + [filler] * (length - len(rows)))
