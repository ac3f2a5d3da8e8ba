"""The compiled loops of the search for an equilibrium. They hold no lock, so solves run side by side."""

import numpy as np

from bayesmerge.games.ladder.mergers import DILOGARITHM
from bayesmerge.numerics.homotopy import NEGLIGIBLE
from bayesmerge.numerics.kernels import compiled, helper


@compiled
def merger_values(
    worth: np.ndarray,
    allowed: np.ndarray,
    tied: np.ndarray,
    pairs: np.ndarray,
    orders: np.ndarray,
    highest_cost: float,
    scale: float,
    value: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """The values of `mergers.merger_stage`, from each slot's `worth` after each deal or, last, none (S, P + 1, N).

    They are added to `value[..., 0]`, which is (S, N, 1 + K). The other K places get their derivatives in the last K
    of a state's (P + 1) N worths. `scratch` is room for (N + 4, P + 1, 1 + K).
    """
    deals, firms, width, density = len(pairs), orders.shape[1], value.shape[2], scale / highest_cost
    skipped = (deals + 1) * firms - width  # Worth number i has the place i - skipped.
    # Row t of `later` has the values with t proposers to come, and `share` is half of each deal's surplus.
    later, share, weight, best = scratch, scratch[-3], scratch[-2, :, 0], scratch[-1, 0]
    for state in range(len(worth)):
        for firm in range(firms):
            later[0, firm, 0] = worth[state, deals, firm]
            for place in range(1, width):
                later[0, firm, place] = place + skipped == deals * firms + firm
        for order in range(len(orders)):
            known = 0
            while order > 0 and orders[order, known] == orders[order - 1, known]:
                known += 1
            for turn in range(known, firms):
                proposer, top, total = orders[order, turn], -1e300, 0.0
                for firm in range(firms):
                    for place in range(width):
                        later[turn + 1, firm, place] = later[turn, firm, place]
                for pair in range(deals):
                    better, worse = pairs[pair, 0], pairs[pair, 1]
                    weight[pair] = allowed[pair, state] and (proposer - better) * (proposer - worse) == 0
                    for place in range(width if weight[pair] > 0 else 0):
                        joint = (
                            worth[state, pair, better]
                            if place == 0
                            else 1.0 * (place + skipped == pair * firms + better)
                        )
                        share[pair, place] = (joint - later[turn, better, place] - later[turn, worse, place]) / 2
                    if weight[pair] > 0 and share[pair, 0] > top:
                        top = share[pair, 0]
                for pair in range(deals):
                    if weight[pair] > 0 and share[pair, 0] < top:
                        weight[pair] = np.exp((share[pair, 0] - top) / scale)
                    total += weight[pair]
                if total == 0:
                    continue
                for place in range(1, width):
                    best[place] = 0.0
                    for pair in range(deals):
                        best[place] += weight[pair] / total * share[pair, place]
                margin = top / scale + np.log(total)
                cheap, dear = _logistic_integrals(margin), _logistic_integrals(margin - 1 / density)
                rise, agreed = (cheap[0] - dear[0]) / highest_cost, density * (cheap[1] - dear[1])
                gain = scale * density * (cheap[2] - dear[2])
                for pair in range(deals):
                    buyer = proposer if tied[pair, state] else pairs[pair, 0]
                    seller, chosen = pairs[pair, 0] + pairs[pair, 1] - buyer, weight[pair] / total
                    for firm in range(firms if chosen > 0 else 0):
                        change = share[pair, 0] if firm == seller else worth[state, pair, firm] - later[turn, firm, 0]
                        payoff = gain if firm == buyer else agreed * change
                        later[turn + 1, firm, 0] += chosen * payoff
                        for place in range(1, width):
                            outside = (place + skipped == pair * firms + firm) - later[turn, firm, place]
                            moved = share[pair, place] if firm == seller else outside
                            slope = (
                                agreed * best[place] if firm == buyer else rise * change * best[place] + agreed * moved
                            )
                            shift = (share[pair, place] - best[place]) / scale
                            later[turn + 1, firm, place] += chosen * (slope + shift * payoff)
            for firm in range(firms):
                for place in range(width):
                    value[state, firm, place] += later[firms, firm, place] / len(orders)


@helper
def _logistic_integrals(x: float) -> tuple[float, float, float]:
    """The logistic distribution function, its integral, and that one's."""
    odds = tail = series = 0.0
    if -36 < x < 36:
        odds = np.exp(-x if x > 0 else x)
        tail = np.log1p(odds)
        for term in range(len(DILOGARITHM)):
            series = DILOGARITHM[term] - series * tail
    if x > 0:
        return 1 / (1 + odds), x + tail, x * x / 2 + np.pi * np.pi / 6 - tail * series
    return odds / (1 + odds), tail, tail * series


@compiled
def spread_over_landings(
    weights: np.ndarray,
    rows: np.ndarray,
    levels: np.ndarray,
    rivals: np.ndarray,
    landing: np.ndarray,
    depreciation: float,
    out: np.ndarray,
    cells: np.ndarray,
    chances: np.ndarray,
) -> None:
    """Add `weights[v, r, a]` to row `rows[v, r]` of `out`, spread over the views that action a leads to from view v.

    Args:
        weights: (V, R, L + 2).
        rows: (V, R), with -1 for none.
        levels: (V, L + 2), the level that each action reaches.
        rivals: (V, N - 1, 2L + 1), each rival's chance of each level.
        landing: `Ladder.own_landing`.
        out: (rows, V + 1); the last column is for being out.
        cells, chances: Room for twice as many numbers as the rivals have profiles.
    """
    for view in range(len(weights)):
        # The rivals' likely profiles, as a tree whose last generation runs from `first` to `last`.
        cells[0], chances[0], first, last = 0, 1.0, 0, 1
        for rival in range(rivals.shape[1]):
            end = last
            for parent in range(first, last):
                for level in range(rivals.shape[2]):
                    chance = chances[parent] * rivals[view, rival, level]
                    if chance > NEGLIGIBLE:
                        cells[end], chances[end] = cells[parent] * rivals.shape[2] + level, chance
                        end += 1
            first, last = last, end
        for action in range(1, levels.shape[1]):
            reached = levels[view, action]
            for place in range(rows.shape[1]):
                row, weight = rows[view, place], weights[view, place, action]
                for profile in range(first, last if row >= 0 and weight != 0 else first):
                    out[row, landing[0, reached, cells[profile]]] += weight * (1 - depreciation) * chances[profile]
                    out[row, landing[1, reached, cells[profile]]] += weight * depreciation * chances[profile]
