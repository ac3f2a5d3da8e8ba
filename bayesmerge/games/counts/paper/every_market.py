"""The authors' method: value iteration for every market apart, on a lattice of sizes that ends at two walls.

It shares no numerics with the game, and so is also the check of its one grid.
"""

import numpy as np
from scipy.special import ndtr
from scipy.stats import binom, norm

from bayesmerge.games import Parameters
from bayesmerge.games.counts.data import CountsData
from bayesmerge.games.counts.settings import CountsSettings


def log_likelihood(parameters: Parameters, data: CountsData, settings: CountsSettings) -> float:
    """Of the moves of firms and of size, without an unobserved effect or a policy."""
    step, most, shock = data.size_step, settings.max_firms, parameters["cost_shock"]
    spare = round((settings.size_points - 1 - np.ptp(data.log_size) / step) / 2)
    sizes = data.log_size.min() + step * (np.arange(settings.size_points) - spare)
    edges = np.concatenate([[-np.inf], sizes[1:] - step / 2, [np.inf]])
    moves = np.diff(norm.cdf(edges, sizes[:, None] + parameters["growth"] / 100, parameters["volatility"] / 100))
    demand = np.exp(sizes + (data.design @ np.array([parameters[effect.name] for effect in data.effects]))[:, None])

    def cheaper(cost: np.ndarray) -> np.ndarray:
        return ndtr(np.log(cost) / shock + shock / 2)

    values, entry = np.ones((most + 2, *demand.shape)), np.zeros((most + 2, *demand.shape))
    for n in range(most, 0, -1):
        profit = demand * parameters[f"profit_{min(n, settings.profit_levels)}"] / n
        certain = profit + (values[n + 1 : -1] * (entry[n + 1 : -1] - entry[n + 2 :])).sum(axis=0)
        value, change = values[n + 1], np.inf
        while change > 1e-10:
            flow = certain - ndtr(np.log(value) / shock - shock / 2) + value * (cheaper(value) - entry[n + 1])
            value, previous = settings.discount * flow @ moves.T, value
            change = np.abs(value - previous).max()
        values[n], entry[n] = value, cheaper(value / (1 + parameters["sunk_cost"]))

    total, point = 0.0, np.round((data.log_size - sizes[0]) / step).astype(int)
    for market, row in np.argwhere(data.follows):
        (before, after), (origin, size) = data.firms[market, row - 1 : row + 1], point[market, row - 1 : row + 1]
        value, enters = values[:, market, size], entry[:, market, size]
        if after > before:
            chance = enters[after] - enters[after + 1]
        elif after == before:
            chance = (cheaper(value[after]) if after else 1.0) - enters[after + 1]
        else:
            chance = 0.0 if after else 1 - cheaper(value[1])
        if before > 1 and after <= before:
            chance += _mixing(value[1 : before + 1], after, shock)
        total += np.log(chance) + np.log(moves[origin, size])
    return float(total)


def _mixing(values: np.ndarray, survivors: int, shock: float) -> float:
    """The chance that firms mix and that this many stay, by 32 Gauss-Legendre nodes."""
    nodes, weights = np.polynomial.legendre.leggauss(32)
    stay, firms = (nodes + 1) / 2, len(values)
    cost = binom.pmf(np.arange(firms), firms - 1, stay[:, None]) @ values
    slope = (firms - 1) * binom.pmf(np.arange(firms - 1), firms - 2, stay[:, None]) @ np.diff(values)
    density = norm.pdf(np.log(cost), -(shock**2) / 2, shock) * -slope / cost
    return float(weights / 2 @ (binom.pmf(survivors, firms, stay) * density))
