"""Values, the steady state and expected paths (section 3.2), by exact propagation of the industry's chain."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmerge.games.scale.chain import Chain, Conduct, equilibrium_conduct, flow_surplus, make_chain, unordered_states
from bayesmerge.games.scale.equilibrium import Equilibrium, firm_value
from bayesmerge.games.scale.industry import VACANT, Industry
from bayesmerge.games.scale.planner import planner_conduct
from bayesmerge.games.scale.policies import Policy
from bayesmerge.games.scale.settings import ScaleSettings
from bayesmerge.numerics.markov import propagate

MEASURES = {
    "consumer_surplus": "Consumer value (steady-state present value)",
    "producer_surplus": "Incumbent and entrant value (steady-state present value)",
    "total_surplus": "Aggregate value (steady-state present value)",
    "price": "Price",
    "quantity": "Quantity a period",
    "capital": "Total capital (units)",
    "merger_rate": "Mergers a period",
    "monopoly_rate": "Share of periods with at most one producer",
    "duopoly_rate": "Share of periods in which both firms have two units or more",
    "incumbent_value": "Incumbent value (steady-state present value)",
    "entrant_value": "Value of future entrants (steady-state present value)",
    "blocking_cost": "Cost of blocking mergers (steady-state present value)",
    "start_consumer_surplus": "Consumer value at the starting state (present value)",
    "start_total_surplus": "Aggregate value at the starting state (present value)",
    "grid_limit_rate": "Share of periods in which a firm invests up to a limit of the grid",
}
_PATHS = ("price", "quantity", "capital", "merger_rate", "monopoly_rate")


class Analysis(NamedTuple):
    """An equilibrium, or the planner's solution, state by state."""

    conduct: Conduct
    chain: Chain
    values: dict[str, Array]
    """Start-of-period present values (N, N), named as in `MEASURES`."""
    flows: dict[str, Array]
    """The period's expected price, quantity and so on, from each unordered start-of-period state."""


def conduct_under(industry: Industry, policy: Policy, equilibrium: Equilibrium) -> Conduct:
    """What the firms choose, or what the planner commands."""
    if policy.authority == "planner":
        return planner_conduct(industry, policy, equilibrium.objective)
    return equilibrium_conduct(industry, policy, equilibrium)


def analyse(industry: Industry, policy: Policy, equilibrium: Equilibrium) -> Analysis:
    """The values and flows of an equilibrium, or of the planner's solution."""
    conduct = conduct_under(industry, policy, equilibrium)
    return analyse_conduct(industry, conduct, equilibrium, policy.authority == "planner")


def analyse_conduct(industry: Industry, conduct: Conduct, equilibrium: Equilibrium, planned: bool) -> Analysis:
    """Equations 9 and 11. Producer value comes from cash flows, so that its split between firms can be checked."""
    chain, mergers = make_chain(industry, conduct), conduct.mergers

    consumers, cash = flow_surplus(industry, conduct)
    nothing = jnp.zeros_like(cash)
    interim = jnp.stack([consumers, cash, nothing], axis=-1)
    opening = jnp.stack([nothing, -mergers.proposal_cost, mergers.blocking_cost], axis=-1)
    consumer, producer, blocking = jnp.moveaxis(chain.value(interim, opening), -1, 0)
    firm = firm_value(industry, mergers, equilibrium.value).at[VACANT].set(0.0)
    incumbent = jnp.where(planned, producer, firm + firm.T)
    values = {
        "consumer_surplus": consumer,
        "producer_surplus": producer,
        "total_surplus": consumer + producer - blocking,
        "incumbent_value": incumbent,
        "entrant_value": producer - incumbent,
        "blocking_cost": blocking,
    }
    return Analysis(conduct, chain, values, _flows(industry, conduct, chain))


def _flows(industry: Industry, conduct: Conduct, chain: Chain) -> dict[str, Array]:
    grid, market = industry.grid, industry.market
    own, rival, _ = unordered_states(grid)
    smaller = np.minimum(grid.capital[own], grid.capital[rival])
    at_limit = np.arange(grid.target.shape[1]) >= grid.room[:, None]
    at_limit[VACANT] = False
    interim = {
        "price": market.price[own, rival],
        "quantity": market.quantity.sum(0)[own, rival],
        "capital": grid.capital[own] + grid.capital[rival],
        "monopoly_rate": smaller == 0,
        "duopoly_rate": smaller >= 2,
        "grid_limit_rate": (conduct.investment * (at_limit[own, :, None] | at_limit[rival, None, :])).sum((1, 2)),
    }
    flows = {name: chain.merge @ jnp.asarray(flow, float) for name, flow in interim.items()}
    return {**flows, "merger_rate": conduct.mergers.probability[own, rival]}


def outcomes(analysis: Analysis, settings: ScaleSettings) -> dict[str, Array]:
    """The `MEASURES`. Steady-state means are NaN if the steady state fails its check."""
    own, rival, _ = unordered_states(analysis.chain.industry.grid)
    mass = _steady_mass(analysis.chain)
    results = {name: mass @ value[own, rival] for name, value in analysis.values.items()}
    results |= {name: mass @ flow for name, flow in analysis.flows.items()}
    results |= {
        f"start_{name}": analysis.values[name][settings.start] for name in ("consumer_surplus", "total_surplus")
    }
    return {name: results[name] for name in MEASURES}


def paths(analysis: Analysis, settings: ScaleSettings) -> dict[str, Array]:
    """The expected course of the industry from `settings.start`, each (horizon,)."""
    own, _, position = unordered_states(analysis.chain.industry.grid)
    start = jnp.zeros(len(own)).at[position[settings.start]].set(1.0)
    mass = propagate(analysis.chain.transition, start, settings.horizon)
    return {name: mass @ analysis.flows[name] for name in _PATHS}


def by_state(analysis: Analysis) -> dict[str, Array]:
    """(N, N) each: the steady state, the merger stage, firm 1's investment if it goes unmerged, and the values."""
    chain, (mergers, joint, _) = analysis.chain, analysis.conduct
    position = unordered_states(chain.industry.grid)[2]
    added = np.arange(joint.shape[1])
    lower, higher = (joint.sum(2) @ added)[position], (joint.sum(1) @ added)[position]
    return {
        "probability": chain.ordered(_steady_mass(chain)),
        "proposal": mergers.proposal,
        "approval": mergers.approval,
        "merger": mergers.probability,
        "investment1": jnp.triu(lower) + jnp.tril(higher, -1),
        **analysis.values,
    }


def _steady_mass(chain: Chain) -> Array:
    steady = chain.steady_state()
    return jnp.where(steady.converged, jnp.maximum(steady.value, 0.0), jnp.nan)  # rounding can dip below zero


def static_merger_effects(industry: Industry) -> dict[str, Array]:
    """The change in this period's price and surplus if firms with these capital stocks merge (Figure 13).

    Each is (S + 1, S + 1), and NaN where the merged firm would not fit on the grid.
    """
    market, capital = industry.market, industry.grid.capital
    levels = {
        "price": market.price,
        "consumer_surplus": market.consumer_surplus,
        "producer_surplus": market.profit.sum(0),
        "total_surplus": market.consumer_surplus + market.profit.sum(0),
    }
    fits = industry.grid.merged == capital[:, None] + capital
    return {
        name: jnp.where(fits, industry.after_merger(level) - level, jnp.nan)[:VACANT, :VACANT]
        for name, level in levels.items()
    }
