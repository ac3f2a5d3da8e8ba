"""The cells of Hollenbeck's tables and figures. His benchmark has no synergy, whatever the study's point value."""

from typing import Any

import jax
import numpy as np

from bayesmerge.games.ladder.equilibrium import priced
from bayesmerge.games.ladder.paper.sweeps import REGIMES, steady_state
from bayesmerge.games.ladder.settings import LadderSettings
from bayesmerge.games.ladder.welfare import measure
from bayesmerge.games.protocol import Parameters
from bayesmerge.tasks.runner import side_by_side

Cells = dict[tuple[str, str], float]
_VARIED = {
    "4": ("innovation_cap", (7, 5, 3, 1)),
    "5": ("differentiation", (0.75, 1.15, 1.25)),
    "Figure 6": ("entry_cost", (10,)),
    "Figure 7": ("synergy", (0, 1)),
    "Figure 8": ("entrant_quality_cap", (10, 1)),
}
# What section 5 says of its figures: the first cell is below the second.
_CLAIMS = {
    ("Figure 6", "mergers harm consumers where entry is dear"): (
        "mean_consumer_surplus mergers entry_cost=10",
        "mean_consumer_surplus no_mergers entry_cost=10",
    ),
    ("Figure 7", "synergy raises innovation"): (
        "innovation_rate mergers synergy=0",
        "innovation_rate mergers synergy=1",
    ),
    ("Figure 8", "mergers harm consumers where entrants start at the bottom"): (
        "mean_consumer_surplus mergers entrant_quality_cap=1",
        "mean_consumer_surplus no_mergers entrant_quality_cap=1",
    ),
    ("Figure 8", "mergers raise innovation where entrants start at the bottom"): (
        "innovation_rate no_mergers entrant_quality_cap=1",
        "innovation_rate mergers entrant_quality_cap=1",
    ),
}


def replicate(settings: LadderSettings, parameters: Parameters) -> Cells:
    """Every cell whose equilibrium was found."""
    parameters = {**parameters, "synergy": 0.0}
    cells = _product_market(settings, parameters)
    for found in side_by_side(lambda regime: _long_run(settings, parameters, regime), list(REGIMES)):
        cells |= found
    for (figure, claim), (lower, higher) in _CLAIMS.items():
        if (figure, lower) in cells and (figure, higher) in cells:
            cells[figure, claim] = float(cells[figure, lower] < cells[figure, higher])
    return cells


def _long_run(settings: LadderSettings, parameters: Parameters, regime: str) -> Cells:
    policy = REGIMES[regime]
    benchmark, outcomes = steady_state(settings, parameters, policy)
    cells = {
        ("Figure 5" if name.startswith("entry_with") else "3", f"{name} {regime}"): mean
        for name, mean in outcomes.items()
    }
    cells.pop(("Figure 5", f"entry_with_{settings.max_firms}_firms {regime}"), None)  # Nobody enters a full market.
    if policy.allow_mergers and benchmark.converged:
        cells |= _buyout_prices(settings, parameters, benchmark.value)
    for table, (swept, values) in _VARIED.items():
        for value in values:
            unchanged = value == parameters[swept] or (swept == "synergy" and not policy.allow_mergers)
            means = outcomes if unchanged else steady_state(settings, {**parameters, swept: value}, policy)[1]
            cells |= {(table, f"{name} {regime} {swept}={value:g}"): mean for name, mean in means.items()}
    return cells


def _product_market(settings: LadderSettings, parameters: Parameters) -> Cells:
    """Figure 1's duopolies, and Table 5's monopoly profits."""
    ladder, size = settings.ladder, float(parameters["market_size"])
    cells: Cells = {}
    market = priced(settings, parameters, REGIMES["mergers"]).market
    for rival in range(1, settings.levels + 1):
        quality = np.zeros((settings.levels, ladder.firms), int)
        quality[:, 0], quality[:, 1] = np.arange(1, settings.levels + 1), rival
        place = ladder.index(quality), (quality[:, 0] < rival).astype(int)
        profit = size * market.profit[place]
        series: dict[str, Any] = {
            "price": market.price[place],
            "profit": profit,
            "profit_gain_from_one_rung": np.diff(profit),
        }
        for name, values in series.items():
            cells |= {("Figure 1", f"{name} own={own} rival={rival}"): float(v) for own, v in enumerate(values, 1)}
    for value in (1, *_VARIED["5"][1]):
        market = priced(settings, {**parameters, "differentiation": value}, REGIMES["mergers"]).market
        cells["5", f"monopoly_profit differentiation={value:g}"] = size * float(market.profit[ladder.monopoly, 0])
    return cells


def _buyout_prices(settings: LadderSettings, parameters: Parameters, action_value: np.ndarray) -> Cells:
    primitives = priced(settings, parameters, REGIMES["mergers"])
    found = jax.device_get(measure(settings, parameters, primitives, action_value))
    deals, payments = found.mass * found.chain.mergers.probability, found.mass * found.chain.mergers.payment
    buyer, seller = settings.ladder.quality.T[settings.ladder.pairs.T]
    cells = {}
    for high, low in set(zip(buyer.flat, seller.flat, strict=True)):
        these = (buyer == high) & (seller == low)
        # A rarer deal than this is lost in the rounding error of the stationary distribution.
        if deals[these].sum() > 1e-12:
            cells["2", f"buyout_price buyer={high} seller={low}"] = float(payments[these].sum() / deals[these].sum())
    return cells
