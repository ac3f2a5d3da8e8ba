"""What would it take for consumers not to lose: how large an efficiency, or how large a divestiture?"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesmerge.games.investment.case.facts import Facts
from bayesmerge.games.investment.policies import MergerPolicy
from bayesmerge.games.investment.remedies import NO_MERGER, Remedy, draw_points, smallest_remedy, surplus
from bayesmerge.markets.screens import hhi_increase

_LARGEST_GAIN = 3.0
_PRECISION = 2e-4


def offsetting_efficiency(draws: Mapping[str, Any], facts: Facts) -> np.ndarray:
    """At each draw, the `efficiency_gain` at which the present value of consumer surplus is unchanged.

    It is infinite where not even a 95% fall in cost is enough, and NaN where a solve fails.
    """
    increase, combined = float(hhi_increase(facts.shares, (0, 1))) / 1e4, facts.shares[:2].sum()
    return np.array(
        [
            _offset(point, facts, increase / combined / max(point["market_elasticity"] - combined, 0.2))
            for point in draw_points(draws)
        ]
    )


def _offset(point: dict[str, Any], facts: Facts, guess: float) -> float:
    """The secant method, kept inside the bracket that it has found: consumers' gain jumps where a rival quits."""
    before, merger = surplus(point, facts, NO_MERGER, "long")[0], MergerPolicy(merger=True)
    gain, low, high = point["efficiency_gain"], -np.inf, np.inf
    previous = None
    for _ in range(30):
        change = surplus(point | {"efficiency_gain": gain}, facts, merger, "long")[0] - before
        if np.isnan(change) or (change < 0 and gain >= _LARGEST_GAIN):
            return change if np.isnan(change) else np.inf
        low, high = (gain, high) if change < 0 else (low, gain)
        trial = guess if previous is None else gain - change * (gain - previous[0]) / (change - previous[1])
        if not low < trial < high:
            trial = (low + high) / 2 if np.isfinite(high - low) else gain - np.sign(change) * max(abs(gain), guess)
        if previous is not None and abs(trial - gain) < _PRECISION:
            return float(trial)
        previous, gain = (gain, change), float(np.clip(trial, gain - 0.5, min(gain + 0.5, _LARGEST_GAIN)))
    return np.nan


def safe_divestiture(draws: Mapping[str, Any], facts: Facts, probability: float | None = None) -> Remedy:
    """The smallest sale to one rival after which consumers do not lose with `probability`; see `smallest_remedy`.

    The buyer is that of the settings, or else the one that does most for consumers at the mean of the draws.
    """
    mean, limit = {name: np.mean(values) for name, values in draws.items()}, facts.settings.remedy_limit

    def merit(buyer: str) -> float:
        sales = (MergerPolicy(merger=True, divest={buyer: part * limit}) for part in (0.5, 1.0))
        return max(np.nan_to_num(surplus(mean, facts, sale, "long")[0], nan=-np.inf) for sale in sales)

    return smallest_remedy(draws, facts, probability, buyers={facts.settings.buyer or max(facts.rivals, key=merit): 1})
