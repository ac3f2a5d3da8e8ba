"""The paper's own algorithm (section 4.2 and appendix B): an independent check, and the baseline for speed.

It updates all years at once. Investment takes a step along its payoff's gradient, values take a Bellman step, and
both are stretched by spectral step lengths. It shares the grid and the profits with the main solver, nothing else.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesmerge.games.investment.equilibrium import Values, nodes, profits_at
from bayesmerge.games.investment.industry import Industry
from bayesmerge.numerics.smolyak import smolyak
from bayesmerge.numerics.solution import Solution, verified

_LEARNING_RATE = 0.1


class _Iterate(NamedTuple):
    point: Any
    gap: Any
    lengths: Any
    steps: Array


@partial(jax.jit, static_argnames=("level", "tolerance", "max_steps"))
def spectral_iteration(
    industry: Industry,
    level: int,
    centre: Array,
    radius: Array,
    damping: float = 0.1,
    tolerance: float = 1e-10,
    max_steps: int = 20_000,
) -> tuple[Solution, Array]:
    """The `Values` on the boxes (years - 1, firms), and the number of steps. `damping` is the paper's kappa.

    It starts from investment that carries each node to the same node of the next box, and the values of doing so.
    """
    grid, technology = smolyak(centre.shape[1], level), industry.technology
    capital, firms = nodes(grid, centre, radius), jnp.arange(centre.shape[1])
    profits = profits_at(industry.from_year(1), capital).value
    last, stocks = (profits - technology.final_cost(capital))[-1:] / (1 - technology.discount), capital[:-1]

    def year_gaps(year: tuple[Array, ...]) -> tuple[Array, Array]:
        stock, profit, investment, value, next_value, *box = year
        future, following = Values(grid.fit(next_value), *box), technology.next_capital(stock, investment)
        polynomials = jnp.stack([future.coefficients, grid.gradient(future.coefficients)[firms, firms]])
        continuation, slope = technology.discount * grid.evaluate(polynomials, future.locate(following))
        gain = slope / (future.radius[:, None] * following) - technology.marginal_cost(stock, investment)
        return _LEARNING_RATE * gain, profit - technology.cost(stock, investment) + continuation - value

    def gaps(point: tuple[Array, Array]) -> tuple[Array, Array]:
        next_values = jnp.concatenate([point[1][1:], last])
        return jax.lax.map(year_gaps, (stocks, profits[:-1], *point, next_values, centre[1:], radius[1:]))

    def error(gap: tuple[Array, Array]) -> Array:
        return jnp.maximum(jnp.abs(gap[0]).max() / _LEARNING_RATE, jnp.abs(gap[1]).max())

    def step(old: _Iterate) -> _Iterate:
        moves = jax.tree.map(jnp.multiply, old.lengths, old.gap)
        point = jax.tree.map(jnp.add, old.point, moves)
        gap = gaps(point)

        def length(move: Array, new: Array, previous: Array) -> Array:
            ratio = damping * jnp.linalg.norm(move.ravel()) / jnp.linalg.norm((new - previous).ravel())
            return jnp.where(ratio > 0, ratio, damping)

        return _Iterate(point, gap, jax.tree.map(length, moves, gap, old.gap), old.steps + 1)

    def carried(later: Array, flow: Array) -> tuple[Array, Array]:
        return (flow + technology.discount * later,) * 2

    investment = technology.investment(stocks, capital[1:])
    values = jax.lax.scan(carried, last[0], profits[:-1] - technology.cost(stocks, investment), reverse=True)[1]
    first = _Iterate((investment, values), gaps((investment, values)), (jnp.array(damping),) * 2, jnp.array(0))
    found = jax.lax.while_loop(lambda it: (error(it.gap) > tolerance) & (it.steps < max_steps), step, first)
    coefficients = grid.fit(jnp.concatenate([found.point[1], last]))
    return verified(Values(coefficients, centre, radius), error(found.gap), tolerance), found.steps
