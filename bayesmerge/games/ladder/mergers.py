"""The merger stage (Hollenbeck, section 2.3): proposals in a random, public order, and Nash bargaining.

A merger's surplus S is the joint value less both firms' values if the next firm proposes instead. The seller is paid
its own value plus S / 2 (equation 5), and the buyer alone bears the merger cost c (equation 7), so a deal needs
S / 2 >= c. A proposer picks the partner with the largest surplus, and c is then drawn, uniform from 0 to twice
`merger_cost`. The better firm buys, or the proposer if they are equal. One merger ends the stage. Logit shocks of scale
`logit_scale` smooth the choice of partner and the buyer's consent.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import bernoulli, comb, factorial

from bayesmerge.games.ladder.states import Ladder

_BLOCKED = -1e6
DILOGARITHM = (bernoulli(14) / factorial(np.arange(1, 16)))[::-1].copy()
"""The integral of softplus is a dilogarithm. These terms of its Bernoulli series are exact to rounding error."""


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
    apart = jnp.where(ladder.quality.T > 0, worth[ladder.view.T], 0.0)
    landed = jnp.append(worth, 0.0)[ladder.after_merger.view.transpose(0, 3, 1, 2)]
    merged = (rules.carried[:, None] * landed).sum(axis=2)
    better, worse = ladder.pairs.T
    joint = merged[np.arange(len(better)), better]
    slots = np.arange(ladder.firms)[:, None]
    party = (slots == better[:, None, None]) | (slots == worse[:, None, None])

    def one_turn(later: MergerStage, proposer: Array) -> tuple[MergerStage, None]:
        share = (joint - later.value[better] - later.value[worse]) / 2
        involved = (proposer == better) | (proposer == worse)
        appeal = jnp.where(rules.allowed & involved[:, None], share, _BLOCKED) / rules.scale
        top = jax.lax.stop_gradient(appeal.max(axis=0))
        weight = jnp.exp(appeal - top)
        partner = weight / weight.sum(axis=0)
        best = rules.scale * (top + jnp.log(weight.sum(axis=0)))
        agreed, passed, gain = _agreement(best, rules.highest_cost, rules.scale)
        deal = partner * agreed
        buys = slots == jnp.where(ladder.tied, proposer, better[:, None])[:, None]
        change = deal[:, None] * jnp.where(party, share[:, None], merged - later.value)
        change = jnp.where(buys, (partner * gain)[:, None], change)
        price = jnp.where(party & ~buys, later.value, 0.0).sum(axis=1) + share
        return MergerStage(
            later.value + change.sum(axis=0),
            deal + passed * later.probability,
            passed * later.no_merger,
            deal * price + passed * later.payment,
            agreed * best - gain + passed * later.cost,
        ), None

    def one_order(proposers: Array) -> MergerStage:
        nothing = jnp.zeros_like(joint)
        return jax.lax.scan(one_turn, MergerStage(apart, nothing, nothing[0] + 1, nothing, nothing[0]), proposers)[0]

    return jax.tree.map(lambda by_order: by_order.mean(axis=0), jax.vmap(one_order)(jnp.asarray(ladder.orders)))


def _agreement(share: Array, highest_cost: Array, scale: Array) -> tuple[Array, Array, Array]:
    """P(c < share), P(c > share) and E[(share - c)+], for c uniform plus a logistic shock."""
    ends = jnp.stack([share, share - highest_cost]) / scale
    above = ends > 0
    tail = jnp.log1p(jnp.exp(jnp.where(above, -ends, ends)))
    softplus, mirrored = jnp.where(above, ends, 0.0) + tail, jnp.where(above, 0.0, -ends) + tail
    series = tail * jnp.polyval(DILOGARITHM, -tail)
    integral = jnp.where(above, ends**2 / 2 + np.pi**2 / 6 - series, series)
    density = scale / highest_cost
    return (
        density * (softplus[0] - softplus[1]),
        jnp.where(above[0], density * (mirrored[1] - mirrored[0]), 1 - density * (softplus[0] - softplus[1])),
        scale * density * (integral[0] - integral[1]),
    )
