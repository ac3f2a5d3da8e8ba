"""The merger stage (Hollenbeck, section 2.3): proposals in a random, public order, and Nash bargaining.

Each proposer picks the partner with the largest surplus and draws a merger cost, uniform from 0 to twice
`merger_cost`. The two merge if the surplus covers the cost, and split what is left equally; their threat point is
that the next firm proposes. One merger ends the stage. Logit shocks of scale `logit_scale` smooth both choices.
"""

from itertools import permutations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import bernoulli, comb, factorial

from bayesmerge.games.ladder.states import Ladder

_BLOCKED = -1e6
_DILOGARITHM = (bernoulli(14) / factorial(np.arange(1, 16)))[::-1]


class MergerRules(NamedTuple):
    """What the stage takes as given."""

    allowed: Array
    """(P, S): the mergers that can happen."""
    carried: Array
    """(P, L + 1, S): the chance that the buyer takes over k of the seller's steps."""
    highest_cost: Array
    scale: Array


class MergerStage(NamedTuple):
    """The stage's outcome in each state, before the order of proposers is drawn."""

    value: Array
    """(N, S): each slot's expected value, the paper's V^M."""
    probability: Array
    """(P, S): the chance of each merger."""
    no_merger: Array
    """(S,)."""
    payment: Array
    """(P, S): the buyout price (equation 5) times its probability."""
    cost: Array
    """(S,): expected merger costs."""


def carried_steps(ladder: Ladder, synergy: Array) -> Array:
    """(P, L + 1, S): each of the seller's steps passes to the buyer with probability `synergy`."""
    steps = np.arange(ladder.levels + 1)
    kept, lost = (jnp.stack([share ** int(k) for k in steps]) for share in (synergy, 1 - synergy))
    binomial = comb(steps[:, None], steps) * kept * lost[np.maximum(steps[:, None] - steps, 0)]
    return binomial[ladder.quality[:, ladder.pairs[:, 1]]].transpose(1, 2, 0)


def merger_stage(ladder: Ladder, rules: MergerRules, worth: Array) -> MergerStage:
    """Solve the stage backwards for every order, given each view's `worth` (V,) once the stage is over."""
    return _bargain(ladder, rules, worth, worth[ladder.view.T])


def value_slopes(ladder: Ladder, rules: MergerRules, worth: Array) -> Array:
    """(S, N, N): the derivative of each slot's value with respect to the worth of each seat of the same state."""
    _, change = jax.linearize(lambda apart: _bargain(ladder, rules, worth, apart).value, worth[ladder.view.T])
    return jax.vmap(change)(1.0 * (np.arange(ladder.firms)[:, None, None] == ladder.seat.T)).T


def _bargain(ladder: Ladder, rules: MergerRules, worth: Array, apart: Array) -> MergerStage:
    worth, apart = jnp.append(worth, 0.0), jnp.where(ladder.quality.T > 0, apart, 0.0)
    buyer, seller = ladder.pairs.T
    party = (ladder.pairs[:, :, None] == np.arange(ladder.firms)).any(axis=1)
    merged = (rules.carried[:, None] * worth[ladder.after_merger.view.transpose(0, 3, 1, 2)]).sum(axis=2)
    joint = merged[np.arange(len(buyer)), buyer]
    orders = np.array(list(permutations(range(ladder.firms))))

    def one_turn(later: MergerStage, involved: Array) -> MergerStage:
        surplus = joint - later.value[buyer] - later.value[seller]
        appeal = jnp.where(rules.allowed & involved[:, None], surplus, _BLOCKED) / rules.scale
        top = jax.lax.stop_gradient(appeal.max(axis=0))
        weight = jnp.exp(appeal - top)
        partner = weight / weight.sum(axis=0)
        best = rules.scale * (top + jnp.log(weight.sum(axis=0)))
        agreed, passed, gain = _agreement(best, rules.highest_cost, rules.scale)
        deal, half_gain = partner * agreed, partner * gain / 2
        change = jnp.where(party[:, :, None], half_gain[:, None], deal[:, None] * (merged - later.value))
        return MergerStage(
            later.value + change.sum(axis=0),
            deal + passed * later.probability,
            passed * later.no_merger,
            deal * later.value[seller] + half_gain + passed * later.payment,
            agreed * best - gain + passed * later.cost,
        )

    def one_order(turns: Array) -> MergerStage:
        nothing = jnp.zeros_like(joint)
        stage = MergerStage(apart, nothing, nothing[0] + 1, nothing, nothing[0])
        for involved in turns:
            stage = one_turn(stage, involved)
        return stage

    return jax.tree.map(lambda by_order: by_order.mean(axis=0), jax.vmap(one_order)(party.T[orders]))


def _agreement(surplus: Array, highest_cost: Array, scale: Array) -> tuple[Array, Array, Array]:
    """P(c < surplus), P(c > surplus) and E[(surplus - c)+], for c uniform plus a logistic shock."""
    ends = jnp.stack([surplus, surplus - highest_cost]) / scale
    above = ends > 0
    tail = jnp.log1p(jnp.exp(jnp.where(above, -ends, ends)))
    softplus, mirrored = jnp.where(above, ends, 0.0) + tail, jnp.where(above, 0.0, -ends) + tail
    # The integral of softplus is a dilogarithm, whose Bernoulli series in `tail` is exact to rounding error.
    series = tail * jnp.polyval(_DILOGARITHM, -tail)
    integral = jnp.where(above, ends**2 / 2 + np.pi**2 / 6 - series, series)
    density = scale / highest_cost
    return (
        density * (softplus[0] - softplus[1]),
        jnp.where(above[0], density * (mirrored[1] - mirrored[0]), 1 - density * (softplus[0] - softplus[1])),
        scale * density * (integral[0] - integral[1]),
    )
