"""The paper's tables and figures, computed again. Rates are in percent, as printed."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import brentq

from bayesmerge.games.protocol import Game, Parameters
from bayesmerge.games.scale import compiled
from bayesmerge.games.scale.chain import Conduct, flow_surplus, unordered_states
from bayesmerge.games.scale.equilibrium import Equilibrium, merger_stage
from bayesmerge.games.scale.industry import VACANT, make_industry
from bayesmerge.games.scale.policies import MergerPolicy
from bayesmerge.games.scale.settings import ScaleSettings
from bayesmerge.games.scale.welfare import Analysis, analyse_conduct, outcomes
from bayesmerge.numerics.markov import present_value

Cells = Iterator[tuple[tuple[str, str], float]]

POLICIES = {
    "none": MergerPolicy(allow=False),
    "all": MergerPolicy(),
    "markov_consumer": MergerPolicy("markov", producer_weight=0.0),
    "markov_aggregate": MergerPolicy("markov"),
    "planner": MergerPolicy("planner"),
    "capital_2_8_min_3": MergerPolicy(small_total=2, large_total=8, min_capital=3),
    **{f"herfindahl_{limit}": MergerPolicy(herfindahl_limit=limit) for limit in (0.175, 0.225, 0.3)},
}


def _costs(low: float, spread: float, greenfield_spread: float) -> dict[str, float]:
    high = low + spread
    return {"augment_cost_low": low, "augment_cost_high": high, "greenfield_cost_high": high + greenfield_spread}


MARKETS: dict[str, dict[str, float]] = {
    "small": {"market_size": 22.0},
    "intermediate": {},
    "large": {"market_size": 30.0},
    "efficient entry": _costs(4.645, 1.0, 0.25),
    "seller re-enters": {"seller_reenters": 1.0},
    **{f"entry {chance}": {"entry_probability": chance} for chance in (1.0, 0.8, 0.6, 0.4, 0.2, 0.0)},
}
TWO_EQUILIBRIA = _costs(4.8, 1.4, 0.5)
"""Table 10. The paper omits the greenfield spread; 0.5 fits it, and 0.25, 0.8 and 1 do not."""

_THREE = ("none", "all", "markov_aggregate")
_TABLES = {
    "Table 2": (("small", "intermediate", "large"), ("none", "all")),
    "Table 5": (("intermediate",), ("markov_consumer", "all", "markov_aggregate", "herfindahl_0.225", "planner")),
    "Table 6": (("small",), ("markov_consumer", "markov_aggregate", "capital_2_8_min_3", "herfindahl_0.3")),
    "Table 7": (("large",), ("markov_consumer", "markov_aggregate", "none", "herfindahl_0.175")),
    "Table 8": (("intermediate", "efficient entry"), _THREE),
    "Table 9": (tuple(name for name in MARKETS if name.startswith("entry")), ("markov_aggregate",)),
    "Figure 31": (("intermediate", "seller re-enters"), _THREE),
}


class Statistics(NamedTuple):
    """What the paper prints of one equilibrium."""

    means: dict[str, Array]
    merger_effects: dict[str, Array]
    """(N, N): the change in an interim present value from a single merger."""


def replicate(game: Game, parameters: Parameters) -> dict[tuple[str, str], float]:
    """Every cell that can be computed; one whose solve fails is left out. `parameters` is the intermediate market."""
    cells = dict(_static_cells(game.settings, parameters))
    for table, (markets, policies) in _TABLES.items():
        for market in markets:
            for name in policies:
                if statistics := _solve(game, {**parameters, **MARKETS[market]}, POLICIES[name]):
                    cells |= {(table, f"{market}, {name}: {k}"): float(v) for k, v in statistics.means.items()}
    if statistics := _solve(game, parameters, POLICIES["none"]):
        for measure, effect in statistics.merger_effects.items():
            for (own, rival), change in np.ndenumerate(effect):
                cells["Figure 14", f"merger at ({own}, {rival}): {measure}"] = float(change)
        cells |= _efficient_entry_cell(game, parameters, float(statistics.means["monopoly_rate"]))
    return cells | dict(_table_10_cells(game, {**parameters, **TWO_EQUILIBRIA}))


def _static_cells(settings: ScaleSettings, parameters: Parameters) -> Cells:
    market = compiled.industry_at(settings, parameters).market
    measures = {
        "marginal_cost": market.marginal_cost[0],
        "price": market.price,
        "markup": market.price / np.where(market.quantity[0] > 0, market.marginal_cost[0], np.nan),
        "quantity": market.quantity.sum(0),
        "profit": market.profit.sum(0),
        "consumer_surplus": market.consumer_surplus,
        "total_surplus": market.consumer_surplus + market.profit.sum(0),
    }
    for state in ((1, 0), (10, 0), (5, 5)):
        if max(state) <= settings.max_capital:
            yield from ((("Table 1", f"state {state}: {name}"), float(x[state])) for name, x in measures.items())


def _efficient_entry_cell(game: Game, parameters: Parameters, monopoly_rate: float) -> Cells:
    """Section 6.2 sets the least cost so that monopoly is as frequent as in the baseline: solve for that cost."""

    def excess(low: float) -> float:
        statistics = _solve(game, {**parameters, **_costs(low, 1.0, 0.25)}, POLICIES["none"])
        return float(statistics.means["monopoly_rate"]) - monopoly_rate if statistics else np.nan

    if excess(4.0) < 0 < excess(5.645):
        yield ("Section 6.2", "efficient entry: augment_cost_low"), brentq(excess, 4.0, 5.645, xtol=1e-4)


def _table_10_cells(game: Game, parameters: Parameters) -> Cells:
    """As in section 6.4, equilibrium 1 is followed up from the small market and equilibrium 2 down from the large."""
    for number, size in enumerate((22.0, 30.0), 1):
        anchor = None
        for step in np.linspace(size, parameters["market_size"], 21):
            anchor = game.compiled_solve({**parameters, "market_size": step}, None, POLICIES["none"], anchor).value
        if statistics := _solve(game, parameters, POLICIES["none"], anchor):
            for name, value in statistics.means.items():
                yield ("Table 10", f"equilibrium {number}: {name}"), float(value)


def _solve(
    game: Game, parameters: Parameters, policy: MergerPolicy, anchor: Equilibrium | None = None
) -> Statistics | None:
    industry = compiled.industry_at(game.settings, parameters)
    solution = compiled.solve(game.settings, industry, policy, anchor)
    if not solution.converged:
        return None
    conduct = compiled.conduct(game.settings, industry, policy, solution.value)
    return printed_statistics(
        game.settings, industry.parameters, conduct, solution.value, policy.authority == "planner"
    )


@partial(jax.jit, static_argnums=0)
def printed_statistics(
    settings: ScaleSettings, parameters: Parameters, conduct: Conduct, equilibrium: Equilibrium, planned: bool
) -> Statistics:
    """In the paper's units and signs. Those on the firms' incentives mean nothing under the planner."""
    industry = make_industry(parameters, settings)
    analysis = analyse_conduct(industry, conduct, equilibrium, planned)
    means = outcomes(analysis, settings.model_copy(update={"start": (0, 0)}))
    means = {name: 100 * value if name.endswith("_rate") else value for name, value in means.items()}
    means["blocking_cost"] *= -1  # printed as a deduction

    chain, mergers = analysis.chain, analysis.conduct.mergers
    consumers, cash = flow_surplus(industry, analysis.conduct)
    opening = jnp.stack([jnp.zeros_like(cash), -mergers.proposal_cost - mergers.blocking_cost], axis=-1)
    interim = chain.interim_value(jnp.stack([consumers, consumers + cash], axis=-1), opening)
    effect = industry.after_merger(industry.after_entry(interim)) - interim
    means |= _incentives(analysis, equilibrium, interim[..., 1])
    return Statistics(means, {"consumer_surplus": effect[..., 0], "total_surplus": effect[..., 1]})


def _incentives(analysis: Analysis, equilibrium: Equilibrium, aggregate: Array) -> dict[str, Array]:
    """The rows of Figure 31 that are not among the game's outcomes."""
    chain, industry = analysis.chain, analysis.chain.industry
    own, rival, position = unordered_states(industry.grid)
    steady = chain.steady_state().value

    # Footnote 36: periods until a merger, from a monopoly other than (0, 0).
    waits = (1 - analysis.flows["merger_rate"]) * (rival < len(position) - 1)
    monopoly = steady * ((own == 0) & (rival > 0))
    wait = monopoly @ present_value(waits[:, None] * chain.grow, waits, 1.0) / monopoly.sum()

    # Each effect of one more unit is averaged over the interim states in which a firm has room for it.
    mass = chain.ordered(steady @ chain.merge)[: VACANT - 1, :VACANT]
    smaller = np.less(*np.indices(mass.shape))
    new_entrant = industry._replace(parameters={**industry.parameters, "seller_reenters": 0.0})
    gain = merger_stage(new_entrant, MergerPolicy(), equilibrium).gain
    distortion = jnp.diff((equilibrium.value - aggregate)[:VACANT, :VACANT], axis=0)
    return {
        "periods_to_merger": wait,
        "merger_spurs_investment": 100 * (mass * (jnp.diff(gain[:VACANT, :VACANT], axis=0) > 0)).sum(),
        "distortion": (mass * distortion).sum(),
        "distortion_smaller_firm": (mass * smaller * distortion).sum() / (mass * smaller).sum(),
    }
