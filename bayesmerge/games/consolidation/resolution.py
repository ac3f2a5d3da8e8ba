"""Welfare on as many frontier nodes as it needs.

A few nodes serve only while the frontier stays near them and choices are smooth in it. That depends on the parameters
and the policy, so each solve is checked, and one that fails is repeated on a finer grid.
"""

import threading
from collections.abc import Iterator
from contextlib import nullcontext
from typing import NamedTuple

import jax
import numpy as np

from bayesmerge.games.consolidation import welfare
from bayesmerge.games.consolidation.data import History
from bayesmerge.games.consolidation.frontier import fixed_grid, weights_at
from bayesmerge.games.consolidation.interpolation import unseen_levels
from bayesmerge.games.consolidation.lattice import space_of
from bayesmerge.games.consolidation.policies import MergerPolicy
from bayesmerge.games.consolidation.settings import HIGHEST_FRONTIER, ConsolidationSettings
from bayesmerge.games.protocol import Evaluation, Parameters

LARGEST_SOLVE, _LARGE_SOLVE = 2.5e9, 5e8  # bytes of values
MOST_DISAGREEMENT = 5e-3  # in total surplus, as a share
_ONE_LARGE_SOLVE = threading.Lock()


class Resolved(NamedTuple):
    """An evaluation, with the settings and the history that gave it. It has not converged if no grid would do."""

    settings: ConsolidationSettings
    history: History
    evaluation: Evaluation


def resolve(
    settings: ConsolidationSettings,
    parameters: Parameters,
    history: History,
    policy: MergerPolicy,
    compared: bool = True,
) -> Resolved:
    """On the first grid that passes its check. Traced code gets the study's own, and the verdict on it.

    A polynomial has no top. So a result that will be `compared` with others must keep clear of its own. Near the
    highest top, it may instead agree with a polynomial: the two have no error in common.
    """
    result = welfare.evaluate(settings, parameters, history, policy)
    if not settings.interpolated or isinstance(result.converged, jax.core.Tracer) or result.converged:
        return Resolved(settings, history, result)
    frontier, rise, topless = np.asarray(history.frontier), _rise(result), []
    least_span = np.ceil(settings.frontier_levels - frontier[0] - float(unseen_levels(settings, parameters)))
    for nodes, top, span in _choices(settings, rise if rise < 2 * HIGHEST_FRONTIER else HIGHEST_FRONTIER / 2):
        finer = settings.model_copy(update={"frontier_nodes": nodes, "frontier_levels": top})
        if solve_bytes(finer, history) > LARGEST_SOLVE:
            continue
        wide = fixed_grid(finer, frontier, max(span, least_span))
        start = weights_at(finer, wide.nodes[0], frontier[0])
        reduction = history.reduction._replace(wide=wide, start_weights=start)
        if not finer.interpolated:
            # Where no polynomial fits, a rare race to a high frontier can hold much of the surplus: leave out no state.
            finer = finer.unreduced()
            reduction = reduction._replace(most_firms=np.full_like(reduction.most_firms, settings.max_firms))
        regridded = history._replace(reduction=reduction)
        with _ONE_LARGE_SOLVE if solve_bytes(finer, history) > _LARGE_SOLVE else nullcontext():
            found = jax.block_until_ready(welfare.evaluate(finer, parameters, regridded, policy))
        clear = finer.interpolated or frontier[0] + _rise(found) + 2 * np.sqrt(_rise(found)) <= top
        surplus = float(found.outcomes["total_surplus"])
        if finer.interpolated:
            topless.append(surplus)
        elif top == HIGHEST_FRONTIER:
            clear |= any(abs(other - surplus) <= MOST_DISAGREEMENT * abs(surplus) for other in topless)
        if found.converged and (clear or not compared or settings.frontier_levels == HIGHEST_FRONTIER):
            return Resolved(finer, regridded, found)
    return Resolved(settings, history, result)


def solve_bytes(settings: ConsolidationSettings, history: History) -> int:
    """The size of all months' values."""
    return 8 * len(history.states) * len(space_of(settings).position) * (settings.levels + 1) * settings.node_count


def _choices(settings: ConsolidationSettings, rise: float) -> Iterator[tuple[int, int, float]]:
    """Nodes, top and span, the cheapest first. Steps come about as Poisson events do, so their spread is a root."""
    yield settings.frontier_nodes, settings.frontier_levels, rise + np.sqrt(rise)
    yield 8, settings.frontier_levels, rise + 3 * np.sqrt(rise) + 2
    for top in sorted({settings.frontier_levels, HIGHEST_FRONTIER}):
        yield HIGHEST_FRONTIER, top, 0.0


def _rise(result: Evaluation) -> float:
    """The frontier's expected rise, in steps. After a failed solve it is only a guess, or NaN."""
    return float(np.ptp(np.asarray(result.paths["frontier"])))
