"""Investment in several units at once, at privately drawn costs, integrated in closed form.

The technology is that of Mermelstein, Nocke, Satterthwaite and Whinston (section 2.2). A firm has
``draws`` independent uniform costs, each good for one unit, and one dearer uniform greenfield cost,
good for any number. Its k-th unit therefore costs the k-th order statistic of its draws, and the
chance that the unit is bought is a binomial tail.

`invest` is exact where the value of units is concave. Elsewhere it applies the same cut-off rule
to the concave envelope of that value: the probabilities and outlay are still those of a feasible
strategy, but one that may stop inside a stretch that the best strategy would jump.
`invest_by_simulation` maximises draw by draw, and so measures that loss. Where it is large,
a game prices its own quasi-random draws with `cost_schedules`.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.special import comb

__all__ = ["CostRanges", "Investment", "cost_schedules", "invest", "invest_by_simulation", "simulate_cost_schedules"]


class CostRanges(NamedTuple):
    """Scalars: single-unit draws are U(low, high), and greenfield is U(high, greenfield_high)."""

    low: ArrayLike
    high: ArrayLike
    greenfield_high: ArrayLike


class Investment(NamedTuple):
    """A firm's investment before it sees its costs."""

    probability: Array
    """(..., M + 1): the chance of adding exactly 0, ..., M units."""
    outlay: Array
    """(...): expected spending."""


def invest(value: Array, draws: ArrayLike, room: ArrayLike, costs: CostRanges, *, max_draws: int) -> Investment:
    """Integrate the firm's choice over its cost draws (the paper's equations 6 and 7).

    Args:
        value: (..., M + 1), the discounted value of adding 0, ..., M units, gross of their cost.
            Entries beyond ``room`` are ignored, but must be finite.
        draws: integers that broadcast to (...), the number of single-unit cost draws.
        room: integers that broadcast to (...), the most units that the firm may add.
        costs: the ranges of the draws.
        max_draws: a static bound on ``draws``.
    """
    batch, most = value.shape[:-1], value.shape[-1] - 1
    # States go last, so that each operation is a long vector loop.
    gross = value.reshape(-1, most + 1).T
    draws, room = (jnp.broadcast_to(x, batch).reshape(-1) for x in (draws, room))
    rank = np.arange(1, most + 1)[:, None]

    greenfield = rank > draws
    low = jnp.where(greenfield, costs.high, costs.low)
    width = jnp.where(greenfield, costs.greenfield_high, costs.high) - low
    cutoff = jnp.clip((_ironed_increments(gross, room) - low) / width, 0.0, 1.0)
    bought, spent = _cheap_enough(jnp.where(rank <= room, cutoff, 0.0), draws, max_draws)

    at_least = jnp.concatenate([jnp.ones_like(gross[:1]), bought, jnp.zeros_like(gross[:1])])
    return Investment(
        probability=(at_least[:-1] - at_least[1:]).T.reshape(value.shape),
        outlay=(low * bought + width * spent).sum(axis=0).reshape(batch),
    )


def _ironed_increments(gross: Array, room: Array) -> Array:
    """(M, states): the slopes of the concave envelope of ``gross`` (M + 1, states), up to room.

    The slope into a level is the least, over the levels below it, of the steepest chord from there to it or beyond.
    """
    below = np.arange(gross.shape[0] - 1)[:, None]

    def reach(steepest: Array, end: tuple[Array, Array]) -> tuple[Array, Array]:
        level, height = end
        chord = (height - gross[:-1]) * (1.0 / jnp.maximum(level - below, 1))
        steepest = jnp.where((level <= room) & (chord > steepest), chord, steepest)
        return steepest, jnp.where(below < level, steepest, jnp.inf).min(axis=0)

    no_chord = jnp.full_like(gross[1:], -1e30)  # finite, or its derivative would be NaN
    return jax.lax.scan(reach, no_chord, (jnp.arange(1, len(gross)), gross[1:]), reverse=True)[1]


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _cheap_enough(cutoff: Array, draws: Array, max_draws: int) -> tuple[Array, Array]:
    """P(U <= cutoff) and E[U; U <= cutoff] for the standardised cost U of each unit, (M, states).

    Unit r <= N of N draws is Beta(r, N - r + 1). Its tails are summed in the negative binomial
    form, whose terms are all positive. Later units share the one uniform greenfield draw.
    """
    rank = np.arange(1, cutoff.shape[0] + 1)[:, None]
    tail, next_tail = jnp.zeros_like(cutoff), jnp.zeros_like(cutoff)
    for failures in reversed(range(max_draws)):
        counted = rank + failures <= draws
        tail = tail * (1 - cutoff) + jnp.where(counted, comb(rank - 1 + failures, failures), 0.0)
        next_tail = next_tail * (1 - cutoff) + jnp.where(counted, comb(rank + failures, failures), 0.0)
    power = jnp.ones_like(cutoff)
    for bit in range(cutoff.shape[0].bit_length()):
        power = power * jnp.where(rank >> bit & 1, cutoff ** (2**bit), 1.0)
    greenfield = rank > draws
    return (
        jnp.where(greenfield, cutoff, power * tail),
        jnp.where(greenfield, cutoff**2 / 2, rank / (draws + 1) * power * cutoff * next_tail),
    )


@_cheap_enough.defjvp
def _cheap_enough_jvp(
    max_draws: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # One density a unit keeps reverse mode from storing and replaying every term of the sums.
    cutoff, draws = primals
    _, density = jax.jvp(lambda u: _cheap_enough.fun(u, draws, max_draws)[0], (cutoff,), (jnp.ones_like(cutoff),))
    change = density * tangents[0]
    return _cheap_enough(cutoff, draws, max_draws), (change, cutoff * change)


def cost_schedules(position: ArrayLike, is_greenfield: ArrayLike, costs: CostRanges) -> Array:
    """(..., M + 1): the cost of adding 0, ..., M units, from each unit's place (..., M) in its range, 0 to 1."""
    low = jnp.where(is_greenfield, costs.high, costs.low)
    high = jnp.where(is_greenfield, costs.greenfield_high, costs.high)
    return jnp.cumulative_sum(low + position * (high - low), axis=-1, include_initial=True)


def simulate_cost_schedules(key: Array, costs: CostRanges, *, samples: int, max_draws: int, max_units: int) -> Array:
    """(max_draws + 1, max_units + 1, samples): the least cost of adding k units with N draws."""
    augment_key, greenfield_key = jax.random.split(key)
    shape = max(max_draws, max_units), samples
    single = jax.random.uniform(augment_key, shape, minval=costs.low, maxval=costs.high)
    greenfield = jax.random.uniform(greenfield_key, (samples,), minval=costs.high, maxval=costs.greenfield_high)
    held = np.arange(shape[0])[:, None] < np.arange(max_draws + 1)[:, None, None]
    marginal = jnp.sort(jnp.where(held, single, greenfield), axis=1)[:, :max_units]
    return jnp.pad(jnp.cumsum(marginal, axis=1), ((0, 0), (1, 0), (0, 0)))


def invest_by_simulation(value: Array, draws: ArrayLike, room: ArrayLike, schedules: Array) -> Investment:
    """`invest` by maximising for each of `simulate_cost_schedules`' samples. Not differentiable."""
    batch, units = value.shape[:-1], np.arange(value.shape[-1])

    def one_state(state: tuple[Array, Array, Array]) -> Investment:
        gross, count, limit = state
        gross, cost = jnp.where(units <= limit, gross, -jnp.inf), schedules[count]
        best, choice, spent = gross[0] - cost[0], jnp.zeros(cost.shape[1], int), cost[0]
        for added in units[1:]:
            net = gross[added] - cost[added]
            choice, spent = jnp.where(net > best, added, choice), jnp.where(net > best, cost[added], spent)
            best = jnp.maximum(best, net)
        return Investment(jnp.bincount(choice, length=units.size) / choice.size, spent.mean())

    draws, room = (jnp.broadcast_to(x, batch).reshape(-1) for x in (draws, room))
    flat = jax.lax.map(one_state, (value.reshape(-1, units.size), draws, room))
    return Investment(flat.probability.reshape(value.shape), flat.outlay.reshape(batch))
