"""The gain from deviating, in plain NumPy and apart from the solver's equations."""

import jax
import numpy as np
from scipy.stats import norm

from bayesmerge.games.lifecycle.cohorts import History, entry_years, in_market
from bayesmerge.games.lifecycle.economy import Economy
from bayesmerge.games.lifecycle.plans import gain_from_other_plans
from bayesmerge.games.lifecycle.settings import LifecycleSettings

_SHOCKS = norm.ppf((np.arange(400) + 0.5) / 400)


def deviation_gain(settings: LifecycleSettings, economy: Economy, life: History, rebate: np.ndarray) -> float:
    """The most that a firm adds to its value by changing its output, exit and entry, in years of reference revenue.

    The firm faces the price at which consumers buy what the firms really make. It plays the strategy in `life`, with
    `rebate` (years, cohorts) of its cost taken off for learning. With static production it ignores learning by
    assumption; with dynamic production it may also follow any other plan of output for its whole life.
    """
    economy, life, rebate = jax.tree.map(np.asarray, (economy, life, rebate))
    discount, scrap = settings.discount, economy.scrap_value
    profit, better_output = _output_gains(settings, economy, life, rebate)
    followed = best = np.full(settings.horizon + 1, scrap)
    waited = best_wait = 0.0
    gain = gain_from_other_plans(discount, economy, life, rebate) if settings.production == "dynamic" else 0.0
    present = in_market(economy.access)
    for year in reversed(range(settings.horizon)):
        operating = profit[year] + discount * followed
        best_operating = profit[year] + better_output[year] + discount * best
        followed = scrap + _worth(operating - scrap, economy.exit_shock, life.turnover.stay_score[year])
        best = scrap + _worth(best_operating - scrap, economy.exit_shock)
        followed[0], best[0] = operating[0], best_operating[0]
        cost, access = economy.entry_cost[year] + economy.entry_tax[year], economy.access[year]
        waited, best_wait = discount * waited, discount * best_wait
        waited += access * _worth(
            operating[year + 1] - cost - waited, economy.entry_shock, life.turnover.entry_score[year]
        )
        best_wait += access * _worth(best_operating[year + 1] - cost - best_wait, economy.entry_shock)
        gain = max(gain, best_wait - waited, np.max((best - followed)[present[year]]))
    return float(gain)


def _worth(advantage: np.ndarray, shock: np.ndarray, score: np.ndarray | None = None) -> np.ndarray:
    """The expected gain from acting with probability Phi(score), on the best shocks; by default, whenever it pays."""
    score = advantage / shock if score is None else score
    return norm.cdf(score) * advantage + shock * norm.pdf(score)


def _output_gains(
    settings: LifecycleSettings, economy: Economy, life: History, rebate: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Expected profit at the price that really clears the market, and what the best output would add to it."""
    elasticity, industry, production = economy.elasticity, life.industry, life.production
    believed = industry.price[:, None]
    price = believed * np.sum(life.firms * production.share, axis=1, keepdims=True) ** (-1 / elasticity)
    output = production.share * industry.output[:, None]
    learned = np.zeros_like(output)
    if settings.production == "dynamic":
        saved = economy.learning * (1 + economy.own_weight) * production.cost * output / production.experience
        for year in range(settings.horizon - 1):
            learned[year] = np.sum(
                np.cumprod(settings.discount * life.turnover.stay[year + 1 :], axis=0) * saved[year + 1 :], 0
            )
    cost = production.cost * (1 + economy.cost_shock * _SHOCKS[:, None, None])
    chosen = elasticity * np.maximum(1 - (cost - rebate * production.cost) / believed, 0)

    def payoff(share: np.ndarray) -> np.ndarray:
        return (price * (1 - (share - chosen) / elasticity) - cost + learned) * share * industry.output[:, None]

    best = np.maximum(elasticity * (1 - (cost - learned) / price) + chosen, 0) / 2
    entered = np.arange(settings.horizon)[:, None] >= entry_years(settings.horizon)
    return production.profit + (price - believed) * output, entered * np.mean(payoff(best) - payoff(chosen), axis=0)
