"""Expected welfare, counts and paths, from the distribution of states in each month."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmerge.games.consolidation.data import History
from bayesmerge.games.consolidation.equilibrium import Course, Equilibrium, expect
from bayesmerge.games.consolidation.industry import MERGERS
from bayesmerge.games.consolidation.interpolation import interpolation_holds
from bayesmerge.games.consolidation.lattice import space_of
from bayesmerge.games.consolidation.policies import MergerPolicy, concentration, spot_market
from bayesmerge.games.consolidation.primitives import (
    horizon,
    log_frontier_cost,
    move_shares,
    remaining_size,
    sunk_costs,
)
from bayesmerge.games.consolidation.settings import MONTHS_A_YEAR, ConsolidationSettings
from bayesmerge.games.protocol import Evaluation, Parameters
from bayesmerge.markets.cournot_isoelastic import consumer_surplus

SURPLUSES = ("consumer_surplus", "producer_surplus", "total_surplus")
_BY_STATE = ("any", "active", "consumers", "producers", "hhi")
COUNTS = {"mergers": MERGERS, "innovations": ("innovate", "innovate_merge"), "exits": ("exit",), "entries": ("enter",)}
MEASURES = {
    "consumer_surplus": "Consumer surplus (present value)",
    "producer_surplus": "Variable profit (present value)",
    "total_surplus": "Total surplus, before fixed and sunk costs (present value)",
    **{name: f"Expected {name}" for name in COUNTS},
    "net_surplus": "Total surplus less fixed and sunk costs, their shocks apart (present value)",
    **{
        f"{name}_{part}": f"{name.replace('_', ' ').capitalize()} {when} split_year (present value)"
        for part, when in (("early", "to the end of"), ("late", "after"))
        for name in SURPLUSES
    },
    "firm_value": "Mean value of a firm in the first month",
    "firms": "Expected number of firms",
    "frontier": "Expected frontier level",
    "hhi": "Expected HHI (zero without firms)",
    **{f"{name}_to_date": f"Expected {name} so far" for name in COUNTS},
}


@partial(jax.jit, static_argnums=0)
def evaluate(
    settings: ConsolidationSettings, parameters: Parameters, history: History, policy: MergerPolicy
) -> Evaluation:
    """Solve and measure. It has not converged if the frontier's nodes are too few; see `resolution.py`."""
    course, residual, converged = expect(settings, parameters, history, policy, _columns(settings, parameters))
    if settings.interpolated:
        weights = course.means[:, _BY_STATE.index("any")]
        converged &= interpolation_holds(settings, parameters, history, policy, weights, course.bend)
    return Evaluation(*_measure(settings, parameters, history, policy, course), residual, converged)


def measure(
    settings: ConsolidationSettings, parameters: Parameters, history: History, policy: MergerPolicy, found: Equilibrium
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The outcomes and the monthly paths. Present values are as of the first month. No firms, no surplus."""
    means = _columns(settings, parameters).T @ found.mass
    return _measure(settings, parameters, history, policy, Course(found.values[0], means, found.flows))


@partial(jax.jit, static_argnums=0)
def observed_prices(settings: ConsolidationSettings, parameters: Parameters, history: History) -> Array:
    """The game's price in each observed month, over the first frontier cost, as `choke_price` is. NaN without firms."""
    states, frontier = (path[: len(history.moves)] for path in (history.states, history.frontier))
    active = jnp.asarray(space_of(settings).lattice.counts[:, : settings.levels].any(1))
    price = jnp.where(active, spot_market(settings, parameters["elasticity"]).price, jnp.nan)
    return price[states] * jnp.exp(-settings.frontier_step * (frontier - frontier[0]))


def _columns(settings: ConsolidationSettings, parameters: Parameters) -> Array:
    """Each of `_BY_STATE` at a frontier cost of one, then the firms at each level (states, columns)."""
    elasticity = parameters["elasticity"]
    counts, spot = space_of(settings).lattice.counts[:, : settings.levels], spot_market(settings, elasticity)
    by_state = {
        "any": np.ones(len(counts)),
        "active": counts.any(1),
        "consumers": consumer_surplus(jnp.log(spot.price), 0.0, elasticity),
        "producers": (counts * spot.profits).sum(1),
        "hhi": concentration(settings, spot.shares),
    }
    return jnp.column_stack([*(by_state[name] for name in _BY_STATE), counts])


def _expected(
    settings: ConsolidationSettings, parameters: Parameters, history: History, means: Array
) -> dict[str, Array]:
    """Each month's surpluses for a unit of revenue, its frontier and its HHI."""
    nodes, elasticity = history.reduction.wide.nodes[0], parameters["elasticity"]
    by_node = dict(zip(_BY_STATE, means.swapaxes(0, 1), strict=False))

    # Demand has a constant elasticity, so the frontier scales each state's surplus and adds the area above its cost.
    log_cost = log_frontier_cost(settings, nodes)
    log_choke = np.log(settings.choke_price) + log_frontier_cost(settings, history.frontier[0])
    cheapness, above_cost = jnp.exp((1 - elasticity) * log_cost), consumer_surplus(log_cost, log_choke, elasticity)
    return {
        "consumers": by_node["consumers"] @ cheapness + by_node["active"] @ above_cost,
        "producers": by_node["producers"] @ cheapness,
        "frontier": by_node["any"] @ nodes,
        "hhi": by_node["hhi"].sum(1),
    }


def _measure(
    settings: ConsolidationSettings, parameters: Parameters, history: History, policy: MergerPolicy, found: Course
) -> tuple[dict[str, Array], dict[str, Array]]:
    (lattice, moves, _), market = space_of(settings), history.market
    month, size = jnp.arange(len(market.months)), remaining_size(settings, market, policy)
    expected, firms = _expected(settings, parameters, history, found.means), found.means[:, len(_BY_STATE) :].sum(2)
    made = found.flows[:, moves.outcome, moves.side] * move_shares(settings, parameters)

    discount = settings.monthly_discount**month
    consumers, producers = (discount * size * market.revenue * expected[who] for who in ("consumers", "producers"))
    surpluses = dict(zip(SURPLUSES, (consumers, producers, consumers + producers), strict=True))
    fixed = (month < horizon(market, policy)) * (firms * (market.accounting_cost + parameters["fixed_cost"])).sum(1)
    early = market.months // MONTHS_A_YEAR <= settings.split_year
    to_date = {name: jnp.cumsum(made @ moves.are(*actions)) for name, actions in COUNTS.items()}
    at_start = jnp.asarray(lattice.counts[:, : settings.levels])[history.states[0]]
    first_values = found.first_values[history.states[0], : settings.levels] @ history.reduction.start_weights
    outcomes = {
        **{name: flow.sum() for name, flow in surpluses.items()},
        **{name: total[-1] for name, total in to_date.items()},
        "net_surplus": surpluses["total_surplus"].sum() - discount @ (fixed + made @ sunk_costs(settings, parameters)),
        **{f"{name}_early": flow @ early for name, flow in surpluses.items()},
        **{f"{name}_late": flow @ ~early for name, flow in surpluses.items()},
        "firm_value": at_start @ first_values / at_start.sum(),
    }
    last = horizon(market, policy)
    paths = {
        "firms": firms.sum(1),
        "frontier": expected["frontier"][jnp.minimum(month, last)],
        "hhi": expected["hhi"],
        **{f"{name}_to_date": total for name, total in to_date.items()},
    }
    return outcomes, paths
