"""Each cohort's best plan of output over its whole life, by dynamic programming in NumPy.

Learning makes a firm's problem non-concave, so a plan that meets the first-order conditions may lose to one far away:
flooding the young market to get ahead, or giving up the race. The firm takes its rivals' output as given.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from bayesmerge.games.lifecycle.cohorts import History, entry_years, in_market
from bayesmerge.games.lifecycle.economy import Economy

_SHOCKS = ndtri((np.arange(24) + 0.5) / 24)
# The choices: cuts in the marginal cost at which a firm produces, over price. They span closing down to making many
# times the whole market's output.
_CUTS = np.concatenate([-np.geomspace(2, 0.004, 18), [0], np.geomspace(0.004, 10, 24)])
# The states: the log of a firm's experience over what it has in equilibrium.
_LEADS = 0.02 * np.sinh(np.linspace(-6, 6, 41))


class _Year(NamedTuple):
    """By cohort and choice: the firm's share, and its revenue net of cost shocks over the market's."""

    share: np.ndarray
    revenue: np.ndarray


def gain_from_other_plans(discount: float, economy: Economy, life: History, rebate: np.ndarray) -> float:
    """The most that a firm adds to its value at entry by its best plan. That is found on a grid and valued exactly."""
    industry, production = life.industry, life.production
    horizon, cohorts = production.share.shape
    options = [_options(economy, life, rebate, year) for year in range(horizon)]
    rows, pioneer = np.arange(cohorts)[:, None, None], np.arange(cohorts)[:, None] == 0
    entered = np.arange(horizon)[:, None] >= entry_years(horizon)

    def consequences(year: int, lead: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Profit and next year's lead (cohorts, states, choices)."""
        share, revenue = (values[:, None] for values in options[year])
        cost = (production.cost[year, :, None] * np.exp(-economy.learning * lead))[..., None]
        profit = industry.output[year] * (industry.price[year] * revenue - cost * share)
        more = (1 + economy.own_weight) * industry.output[year] * (share - production.share[year, :, None, None])
        ahead = (production.experience[year, :, None] * np.expm1(lead))[..., None] + more
        following = production.experience[min(year + 1, horizon - 1), :, None, None]
        return np.asarray(profit), np.log(np.maximum(1 + ahead / following, 1e-12))

    def interpolated(values: np.ndarray, lead: np.ndarray) -> np.ndarray:
        place = np.interp(lead, _LEADS, np.arange(len(_LEADS)))
        below = np.minimum(place.astype(int), len(_LEADS) - 2)
        return values[rows, below] + (place - below) * np.diff(values)[rows, below]

    def before_exit(operating: np.ndarray) -> np.ndarray:
        score = (operating - economy.scrap_value) / economy.exit_shock
        option = score * ndtr(score) + np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
        return np.where(pioneer, operating, economy.scrap_value + economy.exit_shock * option)

    later = [np.full((cohorts, len(_LEADS)), economy.scrap_value)]
    for year in range(horizon - 1, 0, -1):
        profit, lead = consequences(year, _LEADS)
        later.insert(0, before_exit(np.max(profit + discount * interpolated(later[0], lead), axis=-1)))

    lead, profits = np.zeros((cohorts, 1)), []
    for year in range(horizon):
        profit, leads = consequences(year, lead)
        best = np.argmax(profit + discount * interpolated(later[year], leads), axis=-1, keepdims=True)
        profits.append(np.take_along_axis(profit, best, -1)[..., 0])
        lead = entered[year, :, None] * np.take_along_axis(leads, best, -1)[..., 0]
    value, gains = np.full((cohorts, 1), economy.scrap_value), np.zeros((horizon, cohorts))
    for year in reversed(range(horizon)):
        operating = profits[year] + discount * value
        gains[year], value = operating[:, 0] - life.turnover.operating[year], before_exit(operating)
    return float(gains[entry_years(horizon), np.arange(cohorts)][in_market(economy.access)[-1]].max(initial=0))


def _options(economy: Economy, life: History, rebate: np.ndarray, year: int) -> _Year:
    """Each choice spreads output over the cost shocks as well as it can. The shocks keep their size in money."""
    elasticity, price = economy.elasticity, life.industry.price[year]
    relative, own = life.production.cost[year, :, None] / price, life.production.share[year, :, None]
    shock = economy.cost_shock * relative[..., None] * _SHOCKS
    margin = (1 - relative * (1 - rebate[year, :, None]))[..., None] - shock
    usual = elasticity * np.maximum(margin, 0)
    chosen = np.maximum(elasticity * (margin + _CUTS[:, None]) + usual, 0) / 2
    extra = np.mean(chosen - usual, axis=-1)
    share = np.maximum(own + extra, 0)
    sales = share * (np.maximum(1 - own, 1e-12) + share) ** (-1 / elasticity)
    timing = np.mean((chosen - usual) * shock + chosen * (chosen - usual - extra[..., None]) / elasticity, axis=-1)
    from_shocks = life.production.profit[year, :, None] / (price * life.industry.output[year]) - (1 - relative) * own
    return _Year(share, sales - timing + from_shocks)
