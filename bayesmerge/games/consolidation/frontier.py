"""The frontier axis of the values: every level, or a polynomial through a few nodes.

The frontier only scales profits, by about 2% a step, so values are smooth in it. Either way a value is a vector, an
advance of the frontier is a matrix, and the solvers need not know which grid they have.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesmerge.games.consolidation.settings import ConsolidationSettings

LARGEST_JUMP = 24  # Poisson synergy beyond it counts as this jump; at a rate of 4 that has probability 2e-12
AROUND_OBSERVED = (-4.0, 7.0)  # the span of nodes that follow a history; the frontier only rises, so most lie above it


class Grid(NamedTuple):
    """The frontier axis, month by month."""

    nodes: np.ndarray  # (months, nodes) the frontier at each node
    advance: np.ndarray  # (LARGEST_JUMP + 2, nodes, nodes) values at a frontier 0, 1, ... steps higher
    regrid: np.ndarray  # (months, nodes, nodes) next month's values at this month's nodes


def weights_at(settings: ConsolidationSettings, nodes: np.ndarray, frontier: np.ndarray) -> np.ndarray:
    """The weights (..., nodes) that give the value at `frontier` (...) from those at `nodes` (..., nodes)."""
    frontier = np.asarray(frontier)[..., None]
    if not settings.interpolated:
        return (np.minimum(frontier, settings.frontier_levels) == np.arange(1, nodes.shape[-1] + 1)).astype(float)
    return lagrange(nodes, frontier)


def lagrange(nodes: Any, points: Any) -> Any:
    """The polynomial's weights (..., nodes) at `points` (..., 1), in NumPy or JAX."""
    same = np.eye(nodes.shape[-1])
    gaps = nodes[..., :, None] - nodes[..., None, :] + same
    return ((points - nodes)[..., None, :] / gaps * (1 - same) + same).prod(-1)


def highest_term(nodes: int) -> np.ndarray:
    """The weights that give the polynomial's last Chebyshev coefficient, which is small if it has nodes to spare."""
    return (-1.0) ** np.arange(nodes) * np.pad(np.ones(nodes - 2), 1, constant_values=0.5) / (nodes - 1)


def following_grid(settings: ConsolidationSettings, frontier: np.ndarray) -> Grid:
    """Nodes that move with an observed frontier (months,): the likelihood needs values only near it."""
    return _grid(settings, frontier, *AROUND_OBSERVED)


def fixed_grid(settings: ConsolidationSettings, frontier: np.ndarray, least_span: float = 0.0) -> Grid:
    """Nodes that span the whole of an observed frontier and more, for histories that may stray from it."""
    span = max(frontier[-1] - frontier[0] + AROUND_OBSERVED[1], least_span)
    return _grid(settings, np.full_like(frontier, frontier[0]), 0.0, span)


def _grid(settings: ConsolidationSettings, centre: np.ndarray, low: float, high: float) -> Grid:
    if settings.interpolated:
        chebyshev = (1 - np.cos(np.linspace(0, np.pi, settings.frontier_nodes))) / 2
        nodes = centre[:, None] + low + (high - low) * chebyshev
    else:
        nodes = np.tile(np.arange(1.0, settings.node_count + 1), (len(centre), 1))
    advance = weights_at(settings, nodes[0], nodes[0] + np.arange(LARGEST_JUMP + 2)[:, None])
    regrid = np.tile(np.eye(nodes.shape[1]), (len(nodes), 1, 1))
    for month in np.flatnonzero(np.diff(nodes[:, 0])):
        regrid[month] = weights_at(settings, nodes[month + 1], nodes[month])
    return Grid(nodes, advance, regrid)
