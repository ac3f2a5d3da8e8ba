"""The check of an equilibrium, by plain enumeration and quadrature that share no algebra with the solver."""

from functools import reduce
from itertools import permutations

import numpy as np
from scipy.special import expit, logsumexp, softmax
from scipy.stats import binom

from bayesmerge.games.ladder.bellman import Primitives
from bayesmerge.games.ladder.states import Ladder

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(400)


def deviation_gain(ladder: Ladder, primitives: Primitives, synergy: float, action_value: np.ndarray) -> float:
    """The most that a firm gains by changing this period's action, plus any error in the value that it expects.

    `primitives` holds NumPy arrays. The gain counts the logit shocks, so it is zero in equilibrium.
    """
    own = ladder.quality[ladder.view_state, ladder.view_slot]
    menu, scale = primitives.menu, float(primitives.menu.scale)

    def utility(values: np.ndarray) -> np.ndarray:
        return np.where(menu.feasible[own], values[:, None] - menu.cost[own], -np.inf) / scale

    played, expected = softmax(utility(action_value), axis=-1), scale * logsumexp(utility(action_value), axis=-1)
    worth = np.asarray(primitives.flow + primitives.discount * expected.mean(axis=1))
    true_value = _action_values(ladder, primitives, played.mean(axis=1), _bargain(ladder, primitives, synergy, worth))
    obtained = expected + (played * (true_value - action_value)[:, None]).sum(axis=-1)
    best = scale * logsumexp(utility(true_value), axis=-1)
    return float(np.max((best - obtained).mean(axis=1) + np.abs((obtained - expected).mean(axis=1))))


def _bargain(ladder: Ladder, primitives: Primitives, synergy: float, worth: np.ndarray) -> np.ndarray:
    """(V,): values as the merger stage opens."""
    rules, scale = primitives.rules, float(primitives.rules.scale)
    costs = float(rules.highest_cost) * (_NODES + 1) / 2

    def worth_of(quality: np.ndarray) -> np.ndarray:
        return np.where(quality > 0, worth[ladder.views_of(quality)], 0.0)

    merged = np.zeros((len(ladder.pairs), *ladder.quality.shape))
    for pair, (buyer, seller) in enumerate(ladder.pairs):
        for steps in range(ladder.levels + 1):
            quality = ladder.quality.copy()
            quality[:, buyer], quality[:, seller] = quality[:, buyer] + steps, 0
            chance = binom.pmf(steps, ladder.quality[:, seller, None], synergy)
            merged[pair] += chance * worth_of(ladder.settle(quality, np.array(0))[0])

    by_order = []
    for order in permutations(range(ladder.firms)):
        value = worth_of(ladder.quality)
        for proposer in reversed(order):
            deals = [pair for pair, parties in enumerate(ladder.pairs) if proposer in parties]
            surplus = np.array([(merged[pair] - value)[:, ladder.pairs[pair]].sum(axis=1) for pair in deals])
            appeal = np.where(rules.allowed[deals], surplus / 2 / scale, -1e9)
            margin = logsumexp(appeal, axis=0)[:, None] - costs / scale
            agreed, gain = expit(margin) @ _WEIGHTS / 2, scale * np.logaddexp(margin, 0) @ _WEIGHTS / 2
            change = agreed[:, None] * (merged[deals] - value)
            for row, pair in enumerate(deals):
                other = sum(ladder.pairs[pair]) - proposer
                buys = ladder.quality[:, proposer] >= ladder.quality[:, other]
                premium = agreed * surplus[row] / 2
                change[row, :, proposer] = np.where(buys, gain, premium)
                change[row, :, other] = np.where(buys, premium, gain)
            value = value + (softmax(appeal, axis=0)[..., None] * change).sum(axis=0)
        by_order.append(value)
    return np.mean(by_order, axis=0)[ladder.view_state, ladder.view_slot]


def _action_values(ladder: Ladder, primitives: Primitives, strategy: np.ndarray, interim: np.ndarray) -> np.ndarray:
    """(V, L + 2): each action's expected `interim` value, over every profile of rivals' actions."""
    actions, fall = ladder.levels + 2, float(primitives.depreciation)
    payoff = np.tensordot([1 - fall, fall], np.append(interim, 0.0)[ladder.after_investment.view[..., 0]], axes=1)
    values = np.zeros_like(strategy)
    for view, (state, slot) in enumerate(zip(ladder.view_state, ladder.view_slot, strict=True)):
        rivals = [rival for rival in range(ladder.firms) if rival != slot]
        chances = [strategy[ladder.view[state, r]] if ladder.acts[state, r] else np.eye(actions)[0] for r in rivals]
        profiles = payoff[np.ix_(*ladder.reached[state, [slot, *rivals]])]
        values[view] = profiles.reshape(actions, -1) @ reduce(np.multiply.outer, chances).ravel()
    return values
