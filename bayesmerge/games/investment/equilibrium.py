"""The Markov perfect equilibrium: backward induction on Smolyak grids in log capital.

Each year's values are polynomials on a box. At each node, Newton's method solves the firms' first-order conditions
(equation 13) together, and the Bellman equation (12) gives the values to interpolate.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesmerge.games.investment.industry import Industry, Technology
from bayesmerge.numerics.implicit import ArrayMap, implicit_root
from bayesmerge.numerics.smolyak import Smolyak, smolyak
from bayesmerge.numerics.solution import Solution, verified

TOLERANCE = 1e-10
"""Of the first-order conditions, in units of capital for a unit of capital."""
_MAX_STEPS = 30
_STEP_CAP = 0.25


class Values(NamedTuple):
    """Each firm's value in units of capital, for every year after the first, or for one of them.

    Attributes:
        coefficients: (years - 1, firms, nodes), of the polynomials.
        centre, radius: (years - 1, firms), of the boxes, in log capital.
    """

    coefficients: Array
    centre: Array
    radius: Array

    def locate(self, capital: Array) -> Array:
        """`capital` (..., firms, count) in the coordinates of the box, which spans -1 to 1."""
        return (jnp.log(capital) - self.centre[..., None]) / self.radius[..., None]

    def year(self, year: int | slice) -> "Values":
        """The values that investment in the years at these positions leads to."""
        return Values(*(leaf[year] for leaf in self))


class Equilibrium(NamedTuple):
    """The values, and the path of `capital` (firms, years) that the firms follow from their initial stocks.

    `values` is None if no grid was used.
    """

    values: Any
    capital: Array


def invest(grid: Smolyak, technology: Technology, future: Values, capital: Array, offset: Any = 0.0) -> Solution:
    """Next year's capital (firms, count) at each state `capital`, given one year's `future` values.

    The search starts at `offset` in log capital from the centre of the box, since outside it the polynomials can
    have false roots. A root that is not a maximum for every firm counts as a failure.
    """
    firms = jnp.arange(len(capital))
    own_slopes = technology.discount * grid.gradient(future.coefficients)[firms, firms] / future.radius[:, None]
    derivatives = jnp.concatenate([own_slopes[:, None], grid.gradient(own_slopes) / future.radius[:, None]], axis=1)

    def net_cost(following: Array, slopes: Array) -> Array:
        return technology.marginal_cost(capital, technology.investment(capital, following)) - slopes / following

    def conditions(growth: Array) -> Array:
        following = capital * jnp.exp(growth)
        return net_cost(following, grid.evaluate(own_slopes, future.locate(following)))

    def search(_conditions: ArrayMap, start: Array) -> Array:
        def step(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            growth, _, _, steps = state
            following = capital * jnp.exp(growth)
            evaluated = derivatives @ grid.basis(future.locate(following))
            slopes, cross = evaluated[:, 0], evaluated[:, 1:]
            error, diagonal = jax.jvp(lambda stock: net_cost(stock, slopes), (following,), (following,))
            jacobian = jnp.eye(len(firms))[..., None] * diagonal[:, None] - cross / following[:, None]
            move = jnp.clip(_solve_blocks(jacobian, error), -_STEP_CAP, _STEP_CAP)
            return growth - move, jnp.max(jnp.abs(move)), jnp.all(jacobian[firms, firms] > 0), steps + 1

        # Newton's error squares, so the step after one this short would change nothing.
        state = (start, jnp.array(jnp.inf), jnp.array(True), jnp.array(0))
        growth, _, concave, _ = jax.lax.while_loop(lambda s: (s[1] > 1e-6) & (s[3] < _MAX_STEPS), step, state)
        return jnp.where(concave, growth, jnp.nan)

    guess = future.centre[:, None] + offset - jnp.log(capital)
    root = implicit_root(conditions, guess, search, tolerance=TOLERANCE, linear_solver=_solve_by_state)
    return root._replace(value=capital * jnp.exp(root.value))


def nodes(grid: Smolyak, centre: Array, radius: Array) -> Array:
    """The capital stocks (years, firms, nodes) of the grids on boxes (years, firms)."""
    return jnp.exp(centre[..., None] + radius[..., None] * grid.nodes)


def profits_at(industry: Industry, capital: Array) -> Solution:
    """Profits in units of capital at states (years, firms, count), in the same shape."""
    market = industry.market(jnp.moveaxis(capital, 0, -1))
    return market._replace(value=jnp.moveaxis(market.value.profits, -1, 0) / industry.capital_unit)


def backward_induction(industry: Industry, level: int, centre: Array, radius: Array) -> Solution:
    """The `Values` on the boxes (years - 1, firms) of every year after the first."""
    grid, technology = smolyak(centre.shape[1], level), industry.technology
    capital = nodes(grid, centre, radius)
    profits = profits_at(industry.from_year(1), capital)

    def earlier(carry: tuple[Values, Array], year: tuple[Array, ...]) -> tuple[tuple[Values, Array], Any]:
        (future, offset), (stocks, profit, box_centre, box_radius) = carry, year
        following = invest(grid, technology, future, stocks, offset)
        spent = technology.cost(stocks, technology.investment(stocks, following.value))
        continuation = grid.evaluate(future.coefficients, future.locate(following.value))
        coefficients = grid.fit(profit - spent + technology.discount * continuation)
        offset = jax.lax.stop_gradient(jnp.log(following.value) - future.centre[:, None])
        return (Values(coefficients, box_centre, box_radius), offset), (coefficients, following.residual)

    lasting = profits.value[-1] - technology.final_cost(capital[-1])
    last = Values(grid.fit(lasting / (1 - technology.discount)), centre[-1], radius[-1])
    years = (capital[:-1], profits.value[:-1], centre[:-1], radius[:-1])
    coefficients, residuals = jax.lax.scan(earlier, (last, radius[-1, :, None] * grid.nodes), years, reverse=True)[1]
    values = Values(jnp.concatenate([coefficients, last.coefficients[None]]), centre, radius)
    return verified(values, jnp.append(residuals, profits.residual), TOLERANCE, profits.converged)


def respond(industry: Industry, level: int, values: Values, capital: Array) -> Solution:
    """Next year's capital at given states (years - 1, firms, count), for every year but the last."""
    grid = smolyak(capital.shape[1], level)
    following = jax.vmap(partial(invest, grid, industry.technology))(values, capital)
    return verified(following.value, following.residual, TOLERANCE)


def follow(industry: Industry, level: int, values: Values, shocks: Array | None = None) -> Solution:
    """The path of capital (firms, years) from the initial stocks; `shocks` (years - 1, firms) add to i/k."""
    grid = smolyak(len(industry.capital), level)

    def later(capital: Array, year: tuple[Values, Array]) -> tuple[Array, Any]:
        planned = invest(grid, industry.technology, year[0], capital)
        following = planned.value + year[1][:, None] * capital
        return following, (following[:, 0], planned.residual)

    years = (values, jnp.zeros_like(values.centre) if shocks is None else shocks)
    path, residuals = jax.lax.scan(later, industry.capital[:, None], years)[1]
    return verified(jnp.concatenate([industry.capital[None], path]).T, residuals, TOLERANCE)


def inside(values: Values, capital: Array) -> Array:
    """Whether `capital` (firms, years - 1) lies in the box in every year after the first."""
    return jnp.all(jnp.abs(values.locate(capital.T[..., None])) <= 1)


@partial(jax.jit, static_argnames="level")
def solve_on(industry: Industry, level: int, centre: Array, radius: Array) -> Solution:
    """The `Equilibrium` on given boxes. A path that leaves them is a failure, since it rests on extrapolation."""
    values = backward_induction(industry, level, centre, radius)
    path = follow(industry, level, values.value)
    valid = values.converged & inside(values.value, path.value[:, 1:])
    return verified(
        Equilibrium(values.value, path.value), jnp.array([values.residual, path.residual]), TOLERANCE, valid
    )


def _solve_blocks(matrix: Array, target: Array) -> Array:
    """Solve (firms, firms, count) x = (firms, count) by elimination; own effects dominate, so no pivoting."""

    def eliminate(pivot: Array, system: Array) -> Array:
        row = system[pivot] / system[pivot, pivot]
        return (system - system[:, pivot, None] * row).at[pivot].set(row)

    return jax.lax.fori_loop(0, len(target), eliminate, jnp.concatenate([matrix, target[:, None]], axis=1))[:, -1]


def _solve_by_state(apply: ArrayMap, target: Array) -> Array:
    """Invert a linear map that never mixes states."""
    directions = jnp.eye(len(target))[..., None] * jnp.ones_like(target)
    return _solve_blocks(jax.vmap(apply, out_axes=1)(directions), target)
