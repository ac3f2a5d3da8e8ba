"""What the estimates say about competition, and what a reader must know of them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesmerge.games import Parameters
from bayesmerge.games.counts.settings import CountsSettings
from bayesmerge.games.counts.welfare import DEMANDS
from bayesmerge.numerics.intervals import MEDIAN_AND_ENDS, quantiles

_HUGE_SUNK_COST = 200
_FAST_GROWTH = 0.6  # Of the discount rate.


def competition(draws: Mapping[str, np.ndarray], settings: CountsSettings) -> pd.DataFrame:
    """The industry's profit with each number of firms, as a share of a monopolist's."""
    profits = _profits(draws, settings)
    rows = quantiles((profits / profits[0]).T, MEDIAN_AND_ENDS).T
    columns = ["industry profit over a monopolist's", "2.5%", "97.5%"]
    return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="firms"), columns)


def demand_assumption(settings: CountsSettings) -> str:
    """Counts of firms say nothing of demand, so every result says what was assumed."""
    if settings.demand == "unknown":
        return (
            "Consumers are left out, so the policy that is best for firms need not be best. To count them, assume a "
            'demand: set demand to "linear" or "unit".'
        )
    return f"Consumer surplus rests on an assumption that the data cannot test: {DEMANDS[settings.demand]}."


def restriction(parameters: Parameters, settings: CountsSettings) -> list[str]:
    """Where a firm would earn more with one more rival, which the model does not allow."""
    profits = _profits(parameters, settings)
    each = profits / np.arange(1, len(profits) + 1)
    held = ", ".join(f"profit_{n + 1}" for n in np.flatnonzero(each > np.minimum.accumulate(each)))
    cause = f"At {held}, a firm would earn more than with fewer rivals. The model needs it to earn less, so it is "
    return [cause + "held just below. Lower profit_levels if few markets have that many firms."] if held else []


def cautions(parameters: Parameters, settings: CountsSettings) -> list[str]:
    """Estimates that suggest that markets differ in ways that the table does not show."""
    profits, found = _profits(parameters, settings), restriction(parameters, settings)
    found += fast_growth(parameters, settings)
    remedy = "Add covariates" if settings.market_effect else "Set market_effect = true, or add covariates,"
    if (profits > profits[0]).any():
        found.append(
            f"{profits.argmax() + 1} firms earn more together than a monopolist, so rivals seem to widen the market. "
            f"Markets with more firms may just be better ones. {remedy} before you read this as weak competition."
        )
    if parameters["sunk_cost"] > _HUGE_SUNK_COST and not settings.market_effect:
        found.append(
            f"The sunk cost is {float(parameters['sunk_cost']):,.0f} years of fixed cost. Lasting differences between "
            f"markets inflate it, and bias competition too. {remedy} before you report either."
        )
    return found


def fast_growth(parameters: Parameters, settings: CountsSettings) -> list[str]:
    """A sentence if so much of a present value lies in the far future that the grid and the sum over years miss it."""
    growth, rate = float(parameters["growth"] + parameters["volatility"] ** 2 / 200), -100 * np.log(settings.discount)
    if growth < _FAST_GROWTH * rate:
        return []
    fault = "are infinite, and those shown mean nothing" if growth >= rate else "are too low, by 2% or far more"
    return [
        f"Markets grow by {growth:.1f}% a year for ever, and are discounted at {rate:.1f}%, so present values of "
        f"surplus {fault}. Quote the numbers of firms, or lower discount."
    ]


def _profits(parameters: Parameters, settings: CountsSettings) -> np.ndarray:
    return np.array([parameters[f"profit_{n + 1}"] for n in range(min(settings.profit_levels, settings.max_firms))])
