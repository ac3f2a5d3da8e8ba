"""What does not depend on strategies: the grid of states, flow payoffs, depreciation and entry.

An array over states has shape (N, N): a firm's own level, then its rival's. Levels 0 to S are capital, and the last,
`VACANT`, is the place of an entrant who has not yet arrived (the paper's -1).
"""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import comb

from bayesmerge.games.protocol import Parameters
from bayesmerge.games.scale.settings import ScaleSettings, conditions
from bayesmerge.markets.scale_cournot import Market, cournot
from bayesmerge.markets.unit_investment import CostRanges

VACANT = -1


class Grid(NamedTuple):
    """Static tables of the levels."""

    capital: np.ndarray
    """(N,): units held, 0 where vacant."""
    room: np.ndarray
    """(N,): the most units that can be added."""
    target: np.ndarray
    """(N, M + 1): the level after adding 0, ..., M units."""
    merged: np.ndarray
    """(N, N): the level of the merged firm, where it fits."""


class Industry(NamedTuple):
    """The primitives at one parameter value."""

    parameters: Parameters
    grid: Grid
    market: Market
    costs: CostRanges
    landing: Array
    """(N, M + 1, N): the chance of each level next period, after adding k units and depreciation (equation 4)."""
    valid: Array

    def after_entry(self, interim: Array) -> Array:
        """The expectation of an interim quantity (N, N, ...) just before an entrant may fill a vacant place."""
        chance, interim = self.parameters["entry_probability"], jnp.asarray(interim)
        lone, waiting = interim[:VACANT, VACANT], interim[VACANT, :VACANT]
        interim = interim.at[:VACANT, VACANT].set(lone + chance * (interim[:VACANT, 0] - lone))
        return interim.at[VACANT, :VACANT].set(waiting + chance * (interim[0, :VACANT] - waiting))

    def after_merger(self, before_entry: Array) -> Array:
        """In each state, what `after_entry` gives the merged firm, whose rival's place is vacant."""
        return before_entry[:, VACANT][self.grid.merged]


@cache
def make_grid(settings: ScaleSettings) -> Grid:
    """The tables for these settings."""
    top = settings.max_capital
    capital = np.append(np.arange(top + 1), 0)
    most = min(settings.max_investment, top)
    room = np.append(np.minimum(top - capital[:VACANT], most), 0)
    target = np.arange(top + 2)[:, None] + np.minimum(np.arange(most + 1), room[:, None])
    return Grid(capital, room, target, np.minimum(capital[:, None] + capital, top))


def make_industry(parameters: Parameters, settings: ScaleSettings) -> Industry:
    """Solve the product market in every state, and tabulate depreciation."""
    p = {name: jnp.asarray(value, float) for name, value in parameters.items()}
    market, landing, valid = _tabulate(p, settings)
    costs = CostRanges(p["augment_cost_low"], p["augment_cost_high"], p["greenfield_cost_high"])
    return Industry(p, make_grid(settings), market, costs, landing, valid)


@partial(jax.jit, static_argnums=1)
def _tabulate(p: Parameters, settings: ScaleSettings) -> tuple[Market, Array, Array]:
    grid = make_grid(settings)
    stocks = np.stack(np.meshgrid(grid.capital, grid.capital, indexing="ij"))
    market = cournot(stocks, p["market_size"], p["choke_price"], p["capital_share"], p["returns_to_scale"])

    held, kept = np.indices((settings.max_capital + 1,) * 2)
    survival = comb(held, kept) * (1 - p["depreciation"]) ** kept * p["depreciation"] ** np.maximum(held - kept, 0)
    survival = jnp.pad(survival, (0, 1)).at[VACANT, VACANT].set(1.0)
    return market, survival[grid.target], market.converged & jnp.all(jnp.array(list(conditions(p).values())))
