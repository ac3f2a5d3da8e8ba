"""Factors **fitted** to the baseline of the paper's Tables 6 and 7. They serve `replicate` and enter no fit.

The paper prints neither its demand path nor its trend, and its tables agree with its estimates only if firms act on
about two fifths of the profit that Table 6 reports. `benchmarks/consolidation.py fitted` finds the factors again.
"""

from typing import NamedTuple

import jax
import numpy as np

from bayesmerge.games.consolidation.data import History
from bayesmerge.games.consolidation.policies import MergerPolicy
from bayesmerge.games.consolidation.primitives import remaining_size
from bayesmerge.games.consolidation.settings import MONTHS_A_YEAR, ConsolidationSettings, month_number

DEPRECIATION = 0.028  # counted, not fitted: Figure 3 shows 43 falls in 1,540 firm-months


class Fitted(NamedTuple):
    """Money is in billions of dollars a month."""

    revenue: float = 0.9556  # ten years in
    revenue_growth: float = 0.01128  # a year, until demand declines
    acted_on: float = 0.3951  # the share of reported profit that firms act on
    consumer_factor: float = 2.241  # reported consumer surplus over the model's
    accounting_trend: float = 0.002245  # the fixed cost's rise with each year, the same at all levels
    accounting_fading: float = 0.5795  # the share of it that fades with demand
    trend_rate: float = 0.1152
    trend_decay: float = 0.1163
    entry_cost: float = 3.039  # Table 7 has almost no entry, which Table 5's cost cannot give

    def parameters(self) -> dict[str, float]:
        """Those that take the place of the study's."""
        names = ("trend_rate", "trend_decay", "entry_cost")
        return {"depreciation_rate": DEPRECIATION} | {name: getattr(self, name) for name in names}

    def history(self, settings: ConsolidationSettings, history: History, policy: MergerPolicy) -> History:
        """The history with the demand and fixed costs that firms act on."""
        market = history.market
        years = (np.minimum(market.months, month_number(settings.decline_month)) - market.months[0]) / MONTHS_A_YEAR
        faded = self.accounting_fading * (1 - np.asarray(_remaining_size(settings, market, policy)))
        revenue = self.acted_on * self.revenue * np.exp(self.revenue_growth * (years - 10))
        cost = np.outer(self.accounting_trend * years * (1 - faded), np.ones(settings.levels))
        return history._replace(market=market._replace(revenue=revenue, accounting_cost=cost))

    def reported(self, outcomes: dict[str, float]) -> dict[str, float]:
        """The surpluses as the paper's tables scale them."""
        scaled: dict[str, float] = {}
        for part in ("", "_early", "_late"):
            consumers = outcomes[f"consumer_surplus{part}"] * self.consumer_factor / self.acted_on
            producers = outcomes[f"producer_surplus{part}"] / self.acted_on
            scaled |= {f"consumer_surplus{part}": consumers, f"producer_surplus{part}": producers}
            scaled[f"total_surplus{part}"] = consumers + producers
        return outcomes | scaled


FITTED = Fitted()
_remaining_size = jax.jit(remaining_size, static_argnums=0)
