"""Entry, exit and investment (Hollenbeck, sections 2.2 and 2.4), integrated over private costs.

The technology is that of `markets.unit_investment`, but its closed form needs a concave value of quality. Here
the value is S-shaped: an entrant either stays at the bottom or jumps next to the leader. So the best action is
found for each of a fixed set of cost types, and a logit shock of scale `logit_scale` makes the choice smooth.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import betaincinv
from scipy.stats import qmc

from bayesmerge.games.ladder.settings import LadderSettings
from bayesmerge.games.protocol import Parameters
from bayesmerge.markets.unit_investment import CostRanges, cost_schedules


class Menu(NamedTuple):
    """What each action costs, by own quality (L + 1), cost type (D) and action (L + 2).

    The cost of being out is minus the scrap value. An entrant's other costs include the entry cost, and an incumbent's
    the fixed cost if that is paid on staying.
    """

    cost: Array
    feasible: Array
    """(L + 1, 1, L + 2)."""
    mean_cost: Array
    """(L + 1, 1, L + 2)."""
    luck: Array
    """exp((mean_cost - cost) / scale)."""
    scale: Array


class Choice(NamedTuple):
    """Behaviour by view, before the firm sees its costs."""

    probability: Array
    """(V, L + 2)."""
    value: Array
    """(V,): the expected best payoff, the paper's V."""
    outlay: Array
    """(V,): spending on the menu, less scrap values received."""


def cost_ranges(parameters: Parameters) -> CostRanges:
    """The ranges of the cost of a step."""
    return CostRanges(*(parameters[name] for name in ("step_cost_low", "step_cost_high", "greenfield_cost_high")))


def feasible_actions(settings: LadderSettings, parameters: Parameters) -> Array:
    """(L + 1, L + 2): an entrant climbs at least one step, and the caps of sections 5.3 and 5.4 apply."""
    steps = np.arange(-1, settings.levels + 1)
    incumbent = jnp.less_equal(steps, parameters["innovation_cap"])
    entrant = (
        (steps != 0) & (steps <= parameters["entrant_quality_cap"]) & (incumbent | (not settings.cap_binds_entrants))
    )
    return jnp.where(np.arange(settings.levels + 1)[:, None] == 0, entrant, incumbent)


def action_menu(settings: LadderSettings, parameters: Parameters) -> Menu:
    """Price the actions for each cost type."""
    position, is_greenfield, fee_position = _cost_types(settings.levels, settings.cost_types)
    entrant = (np.arange(settings.levels + 1) == 0)[:, None, None]
    entry_cost = parameters["entry_cost"] + parameters["entry_cost_spread"] * fee_position
    scrap = parameters["scrap_value"] + parameters["scrap_value_spread"] * fee_position
    fee = jnp.where(entrant, entry_cost, settings.fixed_cost_on_staying * parameters["fixed_cost"])
    staying = cost_schedules(position, is_greenfield, cost_ranges(parameters)) + fee
    cost = jnp.concatenate([jnp.where(entrant, 0.0, -scrap), staying], axis=-1)
    mean_cost, scale = cost.mean(axis=1, keepdims=True), jnp.asarray(parameters["logit_scale"])
    feasible = feasible_actions(settings, parameters)[:, None]
    return Menu(cost, feasible, mean_cost, jnp.exp((mean_cost - cost) / scale), scale)


def choose(menu: Menu, action_value: Array) -> Choice:
    """Choose among actions worth `action_value` (V, L + 2), gross of their cost."""
    appeal, top, total = _logit_terms(menu, action_value)
    weight = _reciprocal(total) / total.shape[-1]
    probability = appeal * (weight @ menu.luck)
    value = top + menu.scale * jnp.log(total).mean(axis=-1)
    outlay = (appeal * (weight @ (menu.luck * menu.cost))).sum(axis=-1)
    return Choice(probability.reshape(action_value.shape), value.ravel(), outlay.ravel())


def _logit_terms(menu: Menu, action_value: Array) -> tuple[Array, Array, Array]:
    # exp(value - cost) factors into a term for the view and one for the cost type, so the logit denominators
    # of all views and types are one matrix product, with no exponential for each combination.
    net = action_value.reshape(len(menu.cost), -1, action_value.shape[-1]) - menu.mean_cost
    top = jax.lax.stop_gradient(jnp.where(menu.feasible, net, -jnp.inf).max(axis=-1))
    appeal = jnp.exp(jnp.where(menu.feasible, (net - top[..., None]) / menu.scale, -jnp.inf))
    return appeal, top, appeal @ menu.luck.mT


@jax.custom_jvp
def _reciprocal(total: Array) -> Array:
    return 1 / total


@_reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The usual rule squares the denominator, which overflows at a small logit scale.
    inverse = 1 / primals[0]
    return inverse, -(tangents[0] * inverse) * inverse


@cache
def _cost_types(levels: int, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sobol cost types: each step's place in its range (L + 1, D, L), whether it is greenfield, and the fee's place.

    Order statistics are filled in from the median outwards, so the best-spread Sobol coordinates carry most of
    the variance of the total cost.
    """
    points = qmc.Sobol(levels + 2, scramble=False).random(count) + 0.5 / count
    draws = np.array([levels, *range(1, levels + 1)])  # An entrant has the draws of a frontier firm.
    position = np.tile(points[:, 2, None], (levels + 1, 1, levels))
    for quality, held in enumerate(draws):
        ranked = np.zeros((held + 2, count))
        ranked[-1] = 1.0
        gaps, columns = [(0, held + 1)], iter(np.delete(points, [1, 2], axis=1).T)
        for below, above in gaps:
            if above - below > 1:
                middle = (below + above) // 2
                share = betaincinv(middle - below, above - middle, next(columns))
                ranked[middle] = ranked[below] + share * (ranked[above] - ranked[below])
                gaps += [(below, middle), (middle, above)]
        position[quality, :, :held] = ranked[1:-1].T
    return position, np.arange(levels) >= draws[:, None, None], 2 * points[:, 1, None] - 1
