"""Every way in which the game can lead from one observed state to the next, and the sum of their chances.

A month is a move (or none) with its synergy, then at most one fall by depreciation, then perhaps a step of the trend.
A *span* runs from one observed state to the next. The states and frontiers that it may pass through are its *points*,
and a *link* is one month's way from a point to the next, or to the span's end.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmerge.games.consolidation.frontier import LARGEST_JUMP
from bayesmerge.games.consolidation.lattice import space_of
from bayesmerge.games.consolidation.primitives import depreciation_rate, synergy_chances, trend_chances
from bayesmerge.games.consolidation.settings import ConsolidationSettings
from bayesmerge.games.protocol import Parameters

LONGEST_SPAN = 3  # months; the links multiply with each


class Links(NamedTuple):
    """Each field is (links,)."""

    source: np.ndarray  # a point
    target: np.ndarray  # a point or, after all of them, the end of a span
    move: np.ndarray  # position in `Moves`; one past the last for a quiet month
    jump: np.ndarray
    fell: np.ndarray
    firms: np.ndarray  # those that could be the one that fell, or all that could have fallen and did not
    trend: np.ndarray


class Transitions(NamedTuple):
    """A table of states, as the likelihood and the simulation read it."""

    links: Links
    starts: np.ndarray  # (points,) whether a span starts there
    months: np.ndarray  # (spans,) the month in which each starts, from the first
    seen: np.ndarray  # (observed months + 1,) whether the table has the month's state
    listed: np.ndarray  # (moves + 1,) whether the table lists every such move


def after_move(settings: ConsolidationSettings, states: Any, moves: Any, jumps: Any) -> tuple[np.ndarray, np.ndarray]:
    """The states that moves leave, or -1 where one cannot be made, and the frontier's steps. Arguments broadcast."""
    (lattice, table, _), levels = space_of(settings), settings.levels
    party, counts = np.eye(levels + 2, levels, dtype=int), lattice.counts[:, :levels].astype(int)
    parties = np.vstack([party[table.mover] + party[table.target], party[-1]])
    level = np.append(table.arrival, -1)[moves] + jumps
    steps = np.maximum(level - levels + 1, 0)
    rivals = counts[states] - parties[moves]
    # A state's code has a digit for each level, so that firms can be added and moved by arithmetic.
    digit = (settings.max_firms + 2) ** np.arange(levels)
    lowered = np.maximum(np.arange(levels) - steps[..., None] * (not settings.rivals_keep_level), 0)
    code = (rivals * digit[lowered]).sum(-1) + (level >= 0) * digit[np.minimum(level, levels - 1)]
    order = np.argsort(counts @ digit)
    found = order[np.searchsorted(counts @ digit, code, sorter=order).clip(max=len(order) - 1)]
    return np.where((rivals >= 0).all(-1) & (counts[found] @ digit == code), found, -1), steps


class Ways:
    """What one month can bring, short of advancing the frontier by more than `most_steps`.

    Attributes:
        move, jump: The moves, quiet last, each repeated for every synergy that it can have (ways,).
    """

    def __init__(self, settings: ConsolidationSettings, most_steps: int) -> None:
        self._settings, (self._lattice, moves, _) = settings, space_of(settings)
        room = np.maximum(settings.levels - 1 + most_steps * settings.synergy_passes_frontier - moves.arrival, 0)
        jumps = np.append(np.where(moves.kind >= 0, np.minimum(room, LARGEST_JUMP), 0), 0)
        self.move, self.jump = np.nonzero(np.arange(LARGEST_JUMP + 1) <= jumps[:, None])
        states = np.arange(len(self._lattice.counts))
        after = [after_move(settings, states, *way) for way in zip(self.move, self.jump, strict=True)]
        self._after = np.column_stack([state.astype(np.int32) for state, _ in after])
        self._steps = np.array([steps for _, steps in after])
        # A fall from the lowest level stands for no fall.
        self._firms = self._lattice.counts[:, : settings.levels].astype(int)
        self._firms[:, 0] = self._firms[:, 1:].sum(1)
        self._can_fall = (self._firms > 0) | (np.arange(settings.levels) == 0)

    def between(self, start: Any, end: Any, allowed: np.ndarray) -> list[tuple[np.ndarray, Links]]:
        """Each month's points (points, 2) and links, from one (state, frontier) to another; empty if there is no way.

        `allowed` is (months, ways). A link's source and target count from the first point of their own months.
        """
        settings, decayed = self._settings, self._lattice.decayed.astype(int)
        leads = [np.arange(len(decayed)) == end[0]]
        for ways in allowed[:0:-1]:
            settled = np.append(leads[-1][decayed].any(1), False)
            leads.append(settled[self._after[:, ways]].any(1))
        points, months, trends = np.array([start]), [], np.arange(1 + settings.frontier_trend)
        for ways in allowed:
            source, way = np.nonzero((self._after[points[:, 0]] >= 0) & ways)
            moved = self._after[points[source, 0], way]
            frontier = np.minimum((points[source, 1] + self._steps[way])[:, None] + trends, settings.frontier_levels)
            on_course = self._can_fall[moved] & leads.pop()[decayed[moved]]
            in_time = frontier <= end[1] if leads else frontier == end[1]
            link, fall, trend = np.nonzero(on_course[:, :, None] & in_time[:, None])
            if not link.size:
                return []
            reached = np.column_stack([decayed[moved[link], fall], frontier[link, trend]])
            following, target = np.unique(reached, axis=0, return_inverse=True)
            made = self.move[way[link]], self.jump[way[link]], fall > 0, self._firms[moved[link], fall], trend > 0
            months.append((points, Links(source[link], target.ravel(), *made)))
            points = following
        return months


def span_chances(
    settings: ConsolidationSettings, parameters: Parameters, transitions: Transitions, months: Any, moves: Any
) -> Array:
    """The chance of each span's end, given each point's month and the chances of its moves (points, moves + 1)."""
    links, points = transitions.links, len(transitions.starts)
    kind = jnp.asarray(np.append(space_of(settings).moves.kind, -1))[links.move]
    falling = depreciation_rate(settings, parameters) * links.firms
    trend = jnp.asarray(trend_chances(settings, parameters, months))[links.source]
    chance = (
        moves[links.source, links.move]
        * jnp.where(kind >= 0, synergy_chances(settings, parameters["synergy_rate"])[kind, links.jump], 1.0)
        * jnp.where(links.fell, falling, 1 - falling)
        * jnp.where(links.trend, trend, 1 - trend)
    )
    mass, ends = jnp.asarray(transitions.starts, float), jnp.zeros(len(transitions.months))
    for _ in range(LONGEST_SPAN):
        reached = jax.ops.segment_sum(mass[links.source] * chance, links.target, points + len(ends))
        mass, ends = reached[:points], ends + reached[points:]
    return ends
