"""The cells of Hollenbeck's Tables 2 to 5. The paper's benchmark has no synergy, whatever the study's point value."""

import jax

from bayesmerge.games.ladder.bellman import product_market
from bayesmerge.games.ladder.paper.sweeps import REGIMES, SECTION_5, steady_state
from bayesmerge.games.ladder.settings import LadderSettings
from bayesmerge.games.ladder.welfare import industry, long_run
from bayesmerge.games.protocol import Parameters

_SWEPT = {"4": "innovation_cap", "5": "differentiation"}


def replicate(settings: LadderSettings, parameters: Parameters) -> dict[tuple[str, str], float]:
    """Every cell whose equilibrium was found."""
    parameters = {**parameters, "synergy": 0.0}
    cells: dict[tuple[str, str], float] = {}
    for regime, policy in REGIMES.items():
        benchmark, outcomes = steady_state(settings, parameters, policy)
        cells |= {("3", f"{name} {regime}"): mean for name, mean in outcomes.items()}
        if policy.allow_mergers and benchmark.converged:
            cells |= _buyout_prices(settings, parameters, benchmark.value)
        for table, swept in _SWEPT.items():
            for value in SECTION_5[swept]:
                _, outcomes = steady_state(settings, {**parameters, swept: value}, policy, benchmark.value)
                cells |= {(table, f"{name} {regime} {swept}={value:g}"): mean for name, mean in outcomes.items()}

    ladder = settings.ladder
    profit = jax.jit(lambda phi: product_market(ladder, {**parameters, "differentiation": phi}).value.profit)
    for value in SECTION_5["differentiation"]:
        earned = parameters["market_size"] * profit(value)[ladder.monopoly, 0]
        cells["5", f"monopoly_profit differentiation={value:g}"] = float(earned)
    return cells


def _buyout_prices(
    settings: LadderSettings, parameters: Parameters, action_value: jax.Array
) -> dict[tuple[str, str], float]:
    @jax.jit
    def long_run_deals(values: jax.Array) -> tuple[jax.Array, jax.Array]:
        chain = industry(settings, parameters, REGIMES["mergers"], values)
        _, mass = long_run(chain)
        return mass * chain.mergers.probability, mass * chain.mergers.payment

    deals, payments = jax.device_get(long_run_deals(action_value))
    buyer, seller = settings.ladder.quality.T[settings.ladder.pairs.T]
    cells = {}
    for high, low in set(zip(buyer.flat, seller.flat, strict=True)):
        these = (buyer == high) & (seller == low)
        # A rarer deal than this is lost in the rounding error of the stationary distribution.
        if deals[these].sum() > 1e-12:
            cells["2", f"buyout_price buyer={high} seller={low}"] = float(payments[these].sum() / deals[these].sum())
    return cells
