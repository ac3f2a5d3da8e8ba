"""One period of the game, as a map from action values to action values.

The unknown is W (V, L + 2): what each action is worth to a firm, gross of its cost, given rivals' strategies. It is
the paper's W^I for incumbents and W^E for the entrant. Within a period firms invest, enter and exit; the outside
good may improve; the frontier moves; firms merge; and then they earn profits (section 2.5).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmerge.games.ladder.investment import Choice, Menu, action_menu, choose, cost_ranges
from bayesmerge.games.ladder.mergers import MergerRules, MergerStage, carried_steps, merger_stage
from bayesmerge.games.ladder.policies import MergerPolicy, allowed_mergers
from bayesmerge.games.ladder.settings import LadderSettings
from bayesmerge.games.ladder.states import Ladder
from bayesmerge.games.protocol import Parameters
from bayesmerge.markets.bertrand import PricedMarket, logit_bertrand
from bayesmerge.numerics.solution import Solution


class Primitives(NamedTuple):
    """All that the parameters and the policy fix before any firm decides."""

    market: PricedMarket
    """By state, per consumer."""
    flow: Array
    """(V,): profit, less the fixed cost unless that is on the menu."""
    menu: Menu
    rules: MergerRules
    depreciation: Array
    discount: Array
    valid: Array
    """Whether every state's prices were found, and the cost ranges are in order."""


def product_market(settings: LadderSettings, parameters: Parameters) -> Solution:
    """The price equilibrium of every state, per consumer."""
    demand: dict[str, Any] = {name: parameters[name] for name in ("income", "marginal_cost", "differentiation")}
    rung = jnp.asarray(settings.ladder.quality)
    utility = parameters["quality_step"] * (rung + settings.rung_offset)
    return jax.vmap(lambda *firms: logit_bertrand(*firms, **demand))(utility, rung > 0)


def primitives_of(settings: LadderSettings, parameters: Parameters, policy: MergerPolicy) -> Primitives:
    """Solve the product market and price every action."""
    ladder = settings.ladder
    market = product_market(settings, parameters)
    profit = parameters["market_size"] * market.value.profit[ladder.view_state, ladder.view_slot]
    menu = action_menu(settings, parameters)
    carried = carried_steps(ladder, parameters["synergy"])
    rules = MergerRules(allowed_mergers(ladder, policy), carried, 2 * parameters["merger_cost"], menu.scale)
    flow = profit if settings.fixed_cost_on_staying else profit - parameters["fixed_cost"]
    low, high, greenfield_high = cost_ranges(parameters)
    valid = market.converged.all() & jnp.less_equal(low, high) & jnp.less_equal(high, greenfield_high)
    return Primitives(market.value, flow, menu, rules, parameters["depreciation"], parameters["discount"], valid)


def play(ladder: Ladder, primitives: Primitives, action_value: Array) -> tuple[Choice, MergerStage]:
    """The behaviour that `action_value` implies in both stages."""
    choice = choose(primitives.menu, action_value)
    return choice, bargain(ladder, primitives, choice)


def bargain(ladder: Ladder, primitives: Primitives, choice: Choice) -> MergerStage:
    """The merger stage of firms that expect `choice` in the next period."""
    return merger_stage(ladder, primitives.rules, primitives.flow + primitives.discount * choice.value)


def slot_probabilities(ladder: Ladder, probability: Array) -> Array:
    """(S, N, L + 2): strategies by slot. An empty slot without an entrant stays empty."""
    return jnp.where(ladder.acts[..., None], probability[ladder.view], np.arange(ladder.levels + 2) == 0)


def bellman(ladder: Ladder, primitives: Primitives, action_value: Array) -> Array:
    """The action values when everybody, now and later, behaves as `action_value` implies (equation 6)."""
    choice, stage = play(ladder, primitives, action_value)
    payoff = payoff_by_level(ladder, primitives.depreciation, stage.value[ladder.view_slot, ladder.view_state])
    return expected_payoff(ladder, payoff, level_chances(ladder, choice.probability))


# The search for an equilibrium shares the functions below, so they take NumPy's arrays as well as JAX's.


def payoff_by_level(ladder: Ladder, depreciation: Any, interim: Any) -> Any:
    """(2L + 1, profiles): a firm's expected `interim` value (V,) by the level that it reaches, and its rivals'."""
    landed = interim.__array_namespace__().append(interim, 0.0)[ladder.own_landing]
    return (1 - depreciation) * landed[0] + depreciation * landed[1]


def level_chances(ladder: Ladder, probability: Any) -> Any:
    """(N, S, 2L + 1): each slot's chance of reaching each level."""
    return probability.__array_namespace__().append(probability, np.array([0.0, 1.0]))[ladder.reaching]


def expected_payoff(ladder: Ladder, payoff: Any, reach: Any) -> Any:
    """(V, L + 2): each action's `payoff`, averaged over the levels that rivals `reach`."""
    arrays, by_level = payoff.__array_namespace__(), {}
    for slot in range(0, ladder.firms, 2):
        # One table of two firms' levels serves both of them.
        other = (slot + 1) % ladder.firms
        table = against_the_rest(payoff, reach, slot, other)
        for own, rival in ((slot, other), (other, slot)):
            if own not in by_level:
                by_level[own] = arrays.einsum("sab,sb->sa", table, reach[rival])
    stacked = arrays.stack([by_level[slot] for slot in range(ladder.firms)], axis=1)
    state, slot_of_view = ladder.view_state[:, None], ladder.view_slot[:, None]
    return stacked[state, slot_of_view, ladder.reached[ladder.view_state, ladder.view_slot]]


def against_the_rest(payoff: Any, reach: Any, first: int, second: int) -> Any:
    """(S, own level, rival's level): the payoff of either of two slots, averaged over what the others do."""
    firms, states, levels = reach.shape
    rest = np.ones((states, 1))
    for slot in sorted(set(range(firms)) - {first, second}):
        rest = (reach[slot][:, None] * rest[:, :, None]).reshape(states, -1)
    return (rest @ payoff.reshape(levels**2, -1).T).reshape(states, levels, levels)
