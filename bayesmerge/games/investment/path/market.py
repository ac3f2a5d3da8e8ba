"""One year's Cournot market, compiled, with the derivatives of profits in log capital.

It is the market of `markets.ces_cournot`, but for one thing: the corner at which a firm stops producing is rounded,
since its rivals' first-order conditions would jump there.
"""

from collections.abc import Callable
from math import exp, inf, nan
from typing import Any

import numpy as np

from bayesmerge.games.investment.path.primitives import Primitives
from bayesmerge.numerics.kernels import cached_njit

compiled: Callable[[Callable[..., Any]], Callable[..., Any]] = cached_njit(nogil=True, error_model="numpy")


@compiled
def _demand(price: float, share: float, sigma: float, fringe: float) -> tuple[float, ...]:
    """At a relative price: the sum of margins that clears the market, and profit over revenue times margin squared.

    Each is followed by its first two derivatives in the log price.
    """
    power = price ** (1 - sigma)
    spending = power / (1 - share + share * power)
    now = share * spending
    elasticity, rise = sigma + (1 - sigma) * now, (1 - sigma) ** 2 * now * (1 - now)
    bend, held, inverse = rise * (1 - sigma) * (1 - 2 * now), fringe * price / spending, 1 / elasticity
    growth = rise + elasticity * (1 - elasticity)
    return (
        (1 - held) * inverse,
        -held - (1 - held) * rise * inverse**2,
        held * (rise * inverse - elasticity) - (1 - held) * (bend - 2 * rise**2 * inverse) * inverse**2,
        spending * elasticity,
        spending * growth,
        spending * ((1 - elasticity) * growth + bend + rise * (1 - 2 * elasticity)),
    )


@compiled
def _margin(ratio: float, width: float) -> tuple[float, float, float]:
    """max(1 - cost/price, 0), rounded within `width` of zero, and its first two derivatives in log cost."""
    if 1 - ratio >= width:
        return 1 - ratio, -ratio, -ratio
    if 1 - ratio <= -width:
        return 0.0, 0.0, 0.0
    at = (1 - ratio) / width
    square = at * at
    level = width * (5 / 32 + at / 2 + square * (15 - square * (5 - square)) / 32)
    slope = 0.5 + at * (15 - square * (10 - 3 * square)) / 16
    return level, -slope * ratio, ratio * (15 / 16 * (1 - square) ** 2 / width * ratio - slope)


@compiled
def _clear(
    costs: np.ndarray, widths: np.ndarray, share: float, sigma: float, fringe: float, price: float
) -> tuple[float, float]:
    """The price, by Newton's method inside a bracket, and the profit factor of `_demand` there."""
    low, high = 0.0, inf
    for _ in range(100):
        needed, slope, _, factor, factor_slope, _ = _demand(price, share, sigma, fringe)
        excess = -needed
        for firm in range(len(costs)):
            margin, change, _ = _margin(costs[firm] / price, widths[firm])
            excess, slope = excess + margin, slope + change
        move = min(max(excess / (slope - 1e-300), -0.5), 0.5)
        if abs(move) < 1e-9:
            return price * (1 + move), factor + factor_slope * move
        if excess > 0:
            high = price
        else:
            low = price
        price *= 1 + move
        if not low < price < high:
            price = (low + high) / 2
    return nan, nan


@compiled
def profit_derivatives(
    game: Primitives, year: int, state: np.ndarray, widths: np.ndarray, price: float, out: np.ndarray
) -> float:
    """Fill `out[firm]` with profit's Hessian in log capital, and its gradient in the last row. Returns the price."""
    firms, gamma, share = len(state), game.scale_economy, game.spending_share[year]
    costs, margins = np.empty(firms), np.empty((4, firms))
    for j in range(firms):
        costs[j] = exp(game.firm_costs[j] + game.year_costs[year, j] - gamma[j] * state[j])
    price = _clear(costs, widths, share, game.substitution, game.fringe, price)[0]
    _, slope, bend, b0, b1, b2 = _demand(price, share, game.substitution, game.fringe)
    bend = -bend
    for j in range(firms):
        margins[0, j], margins[1, j], margins[2, j] = _margin(costs[j] / price, widths[j])
        slope, bend = slope + margins[1, j], bend + margins[2, j]
    for j in range(firms):
        margins[3, j] = margins[1, j] / slope  # The pass-through of j's log cost to the log price.

    # Profit is a function of the log price and the firm's own log cost.
    for i in range(firms):
        m0, m1, m2, revenue = margins[0, i], margins[1, i], margins[2, i], game.revenue[year]
        n0, n1, n2 = revenue * m0 * m0, revenue * 2 * m0 * m1, revenue * 2 * (m1 * m1 + m0 * m2)
        by_price, by_price_twice, by_both = b1 * n0 - b0 * n1, b2 * n0 - 2 * b1 * n1 + b0 * n2, b1 * n1 - b0 * n2
        for j in range(firms):
            u_j = margins[3, j]
            out[i, firms, j] = -gamma[j] * (by_price * u_j + (i == j) * b0 * n1)
            for k in range(firms):
                u_k = margins[3, k]
                u_jk = (margins[2, j] * ((j == k) - u_k) - margins[2, k] * u_j + bend * u_j * u_k) / slope
                own = by_both * ((i == j) * u_k + (i == k) * u_j) + (i == j) * (i == k) * b0 * n2
                out[i, j, k] = gamma[j] * gamma[k] * (by_price * u_jk + by_price_twice * u_j * u_k + own)
    return price


@compiled
def own_profits(game: Primitives, path: np.ndarray, firm: int, levels: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The firm's profit at each of its own log capital `levels` (years, count), with its rivals on `path`."""
    profits, costs, price, gamma = np.empty(levels.shape), np.empty(len(widths)), 1.0, game.scale_economy
    for year in range(len(levels)):
        for j in range(len(costs)):
            costs[j] = exp(game.firm_costs[j] + game.year_costs[year, j] - gamma[j] * path[year, j])
        idle = -inf  # The highest level at which the firm was seen not to produce.
        for node in range(levels.shape[1] - 1, -1, -1):
            if levels[year, node] < idle:
                profits[year, node] = 0.0
                continue
            costs[firm] = exp(game.firm_costs[firm] + game.year_costs[year, firm] - gamma[firm] * levels[year, node])
            price, factor = _clear(costs, widths, game.spending_share[year], game.substitution, game.fringe, price)
            profits[year, node] = game.revenue[year] * factor * _margin(costs[firm] / price, widths[firm])[0] ** 2
            if profits[year, node] == 0:
                idle = levels[year, node]
    return profits
