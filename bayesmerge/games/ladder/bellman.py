"""One period of the game, as a map from action values to action values.

The unknown is W (V, L + 2): what each action is worth to a firm, gross of its cost, given rivals' strategies. It is
the paper's W^I for incumbents and W^E for the entrant. Within a period firms invest, enter and exit; the outside
good may improve; the frontier moves; firms merge; and then they earn profits and pay the fixed cost (section 2.5).
"""

from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmerge.games.ladder.investment import Choice, Menu, action_menu, choice_slopes, choose, cost_ranges
from bayesmerge.games.ladder.mergers import MergerRules, MergerStage, carried_steps, merger_stage, value_slopes
from bayesmerge.games.ladder.policies import MergerPolicy, allowed_mergers
from bayesmerge.games.ladder.settings import LadderSettings
from bayesmerge.games.ladder.states import Ladder
from bayesmerge.games.protocol import Parameters
from bayesmerge.markets.bertrand import logit_bertrand
from bayesmerge.numerics.solution import Solution


class Primitives(NamedTuple):
    """All that the parameters and the policy fix before any firm decides."""

    flow: Array
    """(V,): profit less the fixed cost."""
    menu: Menu
    rules: MergerRules
    depreciation: Array
    discount: Array
    valid: Array
    """Whether every state's prices were found, and the cost ranges are in order."""


def product_market(ladder: Ladder, parameters: Parameters) -> Solution:
    """The price equilibrium of every state, per consumer."""
    demand: dict[str, Any] = {name: parameters[name] for name in ("income", "marginal_cost", "differentiation")}
    quality = jnp.asarray(ladder.quality)
    return jax.vmap(lambda *firms: logit_bertrand(*firms, **demand))(parameters["quality_step"] * quality, quality > 0)


def primitives_of(settings: LadderSettings, parameters: Parameters, policy: MergerPolicy) -> Primitives:
    """Solve the product market and price every action."""
    ladder = settings.ladder
    market = product_market(ladder, parameters)
    profit = parameters["market_size"] * market.value.profit[ladder.view_state, ladder.view_slot]
    menu = action_menu(parameters, settings.levels, settings.cost_types)
    carried = carried_steps(ladder, parameters["synergy"])
    rules = MergerRules(allowed_mergers(ladder, policy), carried, 2 * parameters["merger_cost"], menu.scale)
    flow = profit - parameters["fixed_cost"]
    low, high, greenfield_high = cost_ranges(parameters)
    valid = market.converged.all() & jnp.less_equal(low, high) & jnp.less_equal(high, greenfield_high)
    return Primitives(flow, menu, rules, parameters["depreciation"], parameters["discount"], valid)


def play(ladder: Ladder, primitives: Primitives, action_value: Array) -> tuple[Choice, MergerStage]:
    """The behaviour that `action_value` implies in both stages."""
    choice = choose(primitives.menu, action_value)
    return choice, merger_stage(ladder, primitives.rules, primitives.flow + primitives.discount * choice.value)


def slot_probabilities(ladder: Ladder, probability: Array) -> Array:
    """(S, N, L + 2): strategies by slot. An empty slot without an entrant stays empty."""
    return jnp.where(ladder.acts[..., None], probability[ladder.view], np.arange(ladder.levels + 2) == 0)


def bellman(ladder: Ladder, primitives: Primitives, action_value: Array) -> Array:
    """The action values when everybody, now and later, behaves as `action_value` implies (equation 6)."""
    payoff, reach = _stage_game(ladder, primitives, *play(ladder, primitives, action_value))
    by_level: dict[int, Array] = {}
    for slot in range(ladder.firms):
        if slot not in by_level:
            # One table of two firms' levels serves both of them.
            other = (slot + 1) % ladder.firms
            table = _against_the_rest(payoff, reach, slot, other)
            by_level[slot] = (table * reach[other][:, None]).sum(axis=-1)
            by_level.setdefault(other, (table * reach[slot][:, None]).sum(axis=-1))
    stacked = jnp.stack([by_level[slot] for slot in range(ladder.firms)], axis=1)
    state, slot_of_view = ladder.view_state[:, None], ladder.view_slot[:, None]
    return stacked[state, slot_of_view, ladder.reached[ladder.view_state, ladder.view_slot]]


def stage_jacobian(ladder: Ladder, primitives: Primitives, action_value: Array) -> Array:
    """(S, N (L + 2), N (L + 2)): the blocks of `bellman`'s Jacobian whose rows and columns are in one state.

    Action values there act through rivals' choices today, and through the value of being in that state again.
    Equal firms share a view, and so one row and column: those of their seat.
    """
    choice, stage = play(ladder, primitives, action_value)
    payoff, reach = _stage_game(ladder, primitives, choice, stage)
    strategy = slot_probabilities(ladder, choice.probability)
    worth = primitives.flow + primitives.discount * choice.value
    again = _return_chances(ladder, strategy, primitives.depreciation)
    through_value = (again[..., None] * value_slopes(ladder, primitives.rules, worth)[:, None, None]).sum(axis=-2)
    blocks = [
        [primitives.discount * through_value[:, own, :, k, None] * strategy[:, None, k] for k in range(ladder.firms)]
        for own in range(ladder.firms)
    ]

    slopes = choice_slopes(primitives.menu, action_value)[ladder.view] * ladder.acts[..., None, None]
    state, seat = np.arange(len(ladder.quality))[:, None, None], ladder.seat[..., None, None]
    for pair in combinations(range(ladder.firms), 2):
        table = _against_the_rest(payoff, reach, *pair)
        for own, rival in (pair, pair[::-1]):
            window = table[state, ladder.reached[:, own, :, None], ladder.reached[:, rival, None, :]]
            effect = window @ slopes[:, rival]
            for column in range(rival + 1):
                blocks[own][column] += effect * (seat[:, rival] == column)
    return jnp.block([[block * (seat[:, own] == own) for block in row] for own, row in enumerate(blocks)])


def _return_chances(ladder: Ladder, strategy: Array, depreciation: Array) -> Array:
    """(S, N, L + 2, N): the chance, after a slot's action, of the same state again with that firm in each seat."""
    state, shock, action, seat = ladder.returns
    slots = np.arange(ladder.firms)[:, None]
    chosen = strategy[state, slots, action]
    rivals = jnp.stack([jnp.delete(chosen, slot, axis=0).prod(axis=0) for slot in range(ladder.firms)])
    chance = rivals * jnp.where(shock, depreciation, 1 - depreciation)
    return jnp.zeros((*strategy.shape, ladder.firms)).at[state, slots, action, seat].add(chance, mode="drop")


def _stage_game(ladder: Ladder, primitives: Primitives, choice: Choice, stage: MergerStage) -> tuple[Array, Array]:
    """A firm's payoff by the levels that all reach, its own first, and each slot's chances of them (N, S, 2L + 1)."""
    landed = jnp.append(stage.value[ladder.view_slot, ladder.view_state], 0.0)[ladder.after_investment.view[..., 0]]
    payoff = (1 - primitives.depreciation) * landed[0] + primitives.depreciation * landed[1]

    by_action = slot_probabilities(ladder, choice.probability).transpose(1, 0, 2)
    action = np.arange(2 * ladder.levels + 1) - ladder.quality.T[..., None] + 1
    possible = (action >= 1) & (action <= ladder.levels + 1)
    action[..., 0], possible[..., 0] = 0, True
    return payoff, possible * jnp.take_along_axis(by_action, action * possible, axis=-1, mode="clip")


def _against_the_rest(payoff: Array, reach: Array, first: int, second: int) -> Array:
    """(S, own level, rival's level): the payoff of either of two slots, averaged over what the others do."""
    firms, states, levels = reach.shape
    rest = jnp.ones((states, 1))
    for slot in sorted(set(range(firms)) - {first, second}):
        rest = (rest[:, :, None] * reach[slot][:, None]).reshape(states, -1)
    return (rest @ payoff.reshape(levels**2, -1).T).reshape(states, levels, levels)
