"""From parameters, market and policy to the arrays that the solvers take.

Money is divided by the logit scale here, so the solvers work with standard shocks.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import factorial

from bayesmerge.games.consolidation.frontier import LARGEST_JUMP, Grid
from bayesmerge.games.consolidation.lattice import space_of
from bayesmerge.games.consolidation.policies import MergerPolicy, permitted, spot_market
from bayesmerge.games.consolidation.settings import MONTHS_A_YEAR, ConsolidationSettings, month_number
from bayesmerge.games.protocol import Parameters


class Market(NamedTuple):
    """The industry's calendar, its demand before the final decline, and its fixed costs."""

    months: np.ndarray  # (months,) from the first to `end_month`
    revenue: np.ndarray  # (months,) at the reference price
    accounting_cost: np.ndarray  # (months, levels) phi_t(omega)


class Payoffs(NamedTuple):
    """The part of a problem that has derivatives. A firm's flow is `profit * scale - fixed`."""

    profit: Any  # (states, slots)
    scale: Any  # (months, nodes)
    fixed: Any  # (months, slots)
    odds: Any  # (outcomes, 2) exp(-sunk cost), summed over the moves on each side
    synergy: Any  # (kinds, near levels) the chance that the merged firm lands on each
    advance: Any  # (matrices, nodes, nodes) the near advances of the frontier, then each kind's weighted far ones
    carry: Any  # (months, nodes, nodes) next month's values at this month's nodes, averaged over the trend's step
    depreciation: Any


class Rules(NamedTuple):
    """The part that has none."""

    permitted: Any  # (states, outcomes)
    carried: Any  # (months,) false where `Payoffs.carry` is the identity at all parameter values
    most_firms: Any  # (months,) at least 2; the values of states with more firms are extrapolated
    horizon: Any  # months in which firms earn and move


class Watched(NamedTuple):
    """The points at which the likelihood needs the equilibrium, in the order of their months; each is (points,)."""

    month: Any  # from the first
    state: Any
    frontier: Any


class Problem(NamedTuple):
    """One game to solve."""

    payoffs: Payoffs
    rules: Rules


def horizon(market: Market, policy: MergerPolicy) -> Any:
    """The position of the last month among the market's."""
    return (
        len(market.months) - 1
        if policy.end_year is None
        else MONTHS_A_YEAR * (policy.end_year + 1) - 1 - market.months[0]
    )


def remaining_size(settings: ConsolidationSettings, market: Market, policy: MergerPolicy) -> Array:
    """The share of demand left in each month: one until the decline, zero from the last month (section 4.3)."""
    last = market.months[0] + horizon(market, policy)
    decline = jnp.maximum(last + 1 - month_number(settings.decline_month), 1)
    return jnp.clip((last - market.months) / decline, 0.0, 1.0)


def log_frontier_cost(settings: ConsolidationSettings, frontier: Any) -> Any:
    """Log marginal cost on the frontier, over the reference price."""
    return -settings.frontier_step * (frontier - settings.reference_frontier)


def depreciation_rate(settings: ConsolidationSettings, parameters: Parameters) -> Any:
    """A firm's chance to lose a level in a month. At most one firm does, which caps it."""
    if settings.depreciation == "estimated":
        return jnp.minimum(parameters["depreciation_rate"], 1 / settings.max_firms)
    return np.float64(settings.depreciation)


def trend_chances(settings: ConsolidationSettings, parameters: Parameters, months: Any) -> Any:
    """The chance that the frontier steps up by itself at the end of each of `months`, counted from the first."""
    if not settings.frontier_trend:
        return np.zeros(np.shape(months))
    return parameters["trend_rate"] * jnp.exp(-parameters["trend_decay"] * months / MONTHS_A_YEAR)


def sunk_costs(settings: ConsolidationSettings, parameters: Parameters) -> Array:
    """The cost of each move (moves,). Exit is free."""
    moves = space_of(settings).moves
    on_frontier = moves.mover == settings.levels - 1
    innovation = jnp.where(on_frontier, parameters.get("frontier_innovation_cost", 0.0), parameters["innovation_cost"])
    return (
        moves.are("innovate", "innovate_merge") * innovation
        + moves.are("merge", "innovate_merge") * parameters["merger_cost"]
        + moves.are("enter") * parameters["entry_cost"]
    )


def move_shares(settings: ConsolidationSettings, parameters: Parameters) -> Array:
    """Each move's share of its side of its outcome (moves,): some mergers end alike with and without innovation."""
    moves = space_of(settings).moves
    alike = (moves.outcome[:, None] == moves.outcome) & (moves.side[:, None] == moves.side)
    utility = -sunk_costs(settings, parameters) / parameters["logit_scale"]
    return jnp.diag(jax.nn.softmax(jnp.where(alike, utility, -jnp.inf)))


def synergy_chances(settings: ConsolidationSettings, rate: Any) -> Array:
    """The distribution of the levels that each kind of merger gains (kinds, LARGEST_JUMP + 1)."""
    base, acquirer = space_of(settings).lattice.kinds.astype(int).T
    rank = {"rising": acquirer + 1, "falling": settings.levels - acquirer}.get(settings.synergy_profile)
    mean = rate * (np.ones(len(base)) if rank is None else rank / ((settings.levels + 1) / 2))
    jumps = np.arange(LARGEST_JUMP + 1)
    powers = jnp.stack([mean**jump for jump in range(LARGEST_JUMP + 1)], axis=1)  # has a derivative at a rate of zero
    poisson = jnp.exp(-mean)[:, None] * powers / factorial(jumps)
    room = np.maximum(settings.levels - 1 - base, 0)[:, None]
    largest = LARGEST_JUMP if settings.synergy_passes_frontier else room
    below = jnp.where(jumps < largest, poisson, 0.0)
    return below + (jumps == largest) * jnp.maximum(1 - below.sum(1, keepdims=True), 0.0)


def pose(
    settings: ConsolidationSettings,
    parameters: Parameters,
    market: Market,
    policy: MergerPolicy,
    grid: Grid,
    most_firms: Any = None,
) -> Problem:
    """The game at these parameters under this policy, on every state unless `most_firms` (months,) is given."""
    lattice, moves, _ = space_of(settings)
    levels, scale, elasticity = settings.levels, parameters["logit_scale"], parameters["elasticity"]
    size = remaining_size(settings, market, policy)[:, None]
    cheapness = jnp.exp((1 - elasticity) * log_frontier_cost(settings, grid.nodes))
    odds = jnp.zeros((len(lattice.parties), 2))

    near = lattice.landing.shape[1]
    arrival = lattice.kinds[:, :1].astype(int) + np.arange(LARGEST_JUMP + 1)
    chances = synergy_chances(settings, parameters["synergy_rate"])
    far_steps = jnp.einsum(
        "kj,kjs->ks", chances * (arrival >= near), arrival[..., None] - levels + 1 == np.arange(len(grid.advance))
    )
    trend = trend_chances(settings, parameters, np.arange(len(market.months)))[:, None, None]
    payoffs = Payoffs(
        profit=jnp.pad(spot_market(settings, elasticity).profits, ((0, 0), (0, 1))),
        scale=size * market.revenue[:, None] * cheapness / scale,
        fixed=jnp.pad((market.accounting_cost + parameters["fixed_cost"]) / scale, ((0, 0), (0, 1))),
        odds=odds.at[moves.outcome, moves.side].add(jnp.exp(-sunk_costs(settings, parameters) / scale)),
        synergy=jnp.einsum("kj,kjm->km", chances, arrival[..., None] == np.arange(near)),
        advance=jnp.concatenate(
            [grid.advance[1 : max(near - levels, 1) + 1], jnp.tensordot(far_steps, grid.advance, 1)]
        ),
        carry=(1 - trend) * grid.regrid + trend * (grid.advance[1] @ grid.regrid),
        depreciation=depreciation_rate(settings, parameters),
    )
    rules = Rules(
        permitted=permitted(settings, policy, jax.lax.stop_gradient(elasticity)),
        carried=(jnp.diff(grid.nodes[:, 0], append=grid.nodes[-1:, 0]) != 0) | settings.frontier_trend,
        most_firms=np.full(len(market.months), settings.max_firms) if most_firms is None else most_firms,
        horizon=horizon(market, policy),
    )
    return Problem(payoffs, rules)
