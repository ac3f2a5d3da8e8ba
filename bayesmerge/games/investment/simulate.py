"""Panels drawn from the model."""

from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from bayesmerge.errors import SolveError
from bayesmerge.games.investment.equilibrium import follow, inside
from bayesmerge.games.investment.industry import Industry
from bayesmerge.games.investment.model import likelihood_level, values_around
from bayesmerge.games.investment.panel import Panel, Years, cost_effects, log_costs, observed_industry
from bayesmerge.games.investment.path.primitives import Primitives, primitives
from bayesmerge.games.investment.path.search import search
from bayesmerge.games.protocol import Parameters
from bayesmerge.markets.ces_cournot import CesDemand, cournot

_SHOCK_SCALES = (0.5, 1.0, 1.0)
_SMALLEST_SHARE = 1e-6


def simulate(parameters: Parameters, panel: Panel, rng: np.random.Generator) -> pd.DataFrame:
    """A panel with new shocks to demand, costs and investment; those to demand and costs as large as in `panel`.

    Budgets, fringe prices, instruments and the capital up to the present firms' first year stay as they are.
    """
    rows, years, substitution = panel.rows, panel.years, parameters["substitution"]
    firm_costs, year_costs = map(np.asarray, cost_effects(parameters, panel))
    net = np.asarray(log_costs(rows, years, substitution)) + parameters["scale_economy"] * np.log(rows.capital)
    effects = panel.effect_loadings @ net
    residuals = net - effects[rows.firm] - effects[len(panel.firms) + rows.year]
    cost_noise = np.sqrt(residuals @ residuals / max(len(net) - len(effects) + 1, 1))
    demand = _redraw_tastes(years, substitution, rng)

    capital = np.ones((len(panel.firms), len(year_costs)))
    capital[rows.firm, rows.year] = rows.capital
    if panel.capital.shape[1] > 1:
        industry = _observed_industry(parameters, panel)
        # Years after the panel follow its last, so each year's demand moves as that of the nearest observed year.
        nearest = np.minimum(panel.start + np.arange(industry.years), len(year_costs) - 1)
        redrawn = industry.demand._replace(
            output=industry.demand.output * (demand.output / years.output)[nearest],
            spending_share=demand.spending_share[nearest],
        )
        shocks = parameters["investment_noise"] * rng.standard_normal(panel.capital[:, 1:].T.shape)
        capital[panel.active, panel.start :] = _draw_capital(industry._replace(demand=redrawn), panel, shocks)

    logs = firm_costs[:, None] + year_costs - parameters["scale_economy"] * np.log(capital)
    costs = np.full(capital.shape, np.inf)
    costs[rows.firm, rows.year] = np.exp(logs[rows.firm, rows.year] + cost_noise * rng.standard_normal(len(net)))
    price, outputs = _markets(demand, costs)
    return _table(panel, capital, outputs, years._replace(price=price), demand.budget)


def _table(panel: Panel, capital: np.ndarray, outputs: np.ndarray, years: Years, budget: np.ndarray) -> pd.DataFrame:
    """The main table from `capital` and `outputs` (all firms, years); the fringe gets the rest of the budget."""
    firm, year = panel.rows.firm, panel.rows.year
    fringe_output = (budget - years.price * outputs.sum(axis=0)) / years.fringe_price
    columns = {
        "year": panel.first_year + year,
        "firm": np.array(panel.firms)[firm],
        "capital": capital[firm, year],
        # A panel cannot hold an idle firm, whose cost its share would not reveal.
        "output": np.maximum(outputs, _SMALLEST_SHARE * outputs.sum(axis=0))[firm, year],
        "price": years.price[year],
        "fringe_price": years.fringe_price[year],
        "fringe_output": fringe_output[year],
    }
    instruments = {f"instrument{number}": series[year] for number, series in enumerate(years.instruments.T, start=1)}
    return pd.DataFrame(columns | instruments)


_observed_industry = jax.jit(observed_industry)
_cournot = jax.jit(cournot)


def _redraw_tastes(years: Years, substitution: float, rng: np.random.Generator) -> CesDemand:
    relative_price = np.log(years.price / years.fringe_price)
    tastes = np.log(years.output / years.fringe_output) + substitution * relative_price
    tastes = tastes.mean() + tastes.std(ddof=min(1, len(tastes) - 1)) * rng.standard_normal(len(tastes))
    share = 1 / (1 + np.exp(-tastes - (1 - substitution) * relative_price))
    return CesDemand(years.price, years.demand(substitution).budget * share / years.price, share, substitution)


def _markets(demand: CesDemand, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Prices and outputs, where absent firms have infinite `costs` (all firms, years)."""
    market = _cournot(demand, np.minimum(costs, 1e3 * costs.min(axis=0)))
    if not market.converged:
        raise SolveError("simulate: some year has no Cournot equilibrium. Raise the elasticity of substitution.")
    return np.asarray(market.value.price), np.asarray(market.value.outputs)


def _draw_capital(industry: Industry, panel: Panel, shocks: np.ndarray) -> Array:
    """The path under `shocks`. On a grid, the boxes are moved from the undisturbed path onto it."""
    settings, level, game = panel.settings, likelihood_level(panel), primitives(industry)
    if level is None:
        capital, valid = _follow_plans(game, settings.firms_may_quit, shocks)
    else:
        capital = np.exp(search(game, may_quit=False).path[: len(shocks) + 1].T)
        for scale in _SHOCK_SCALES:
            capital, valid = _move(industry, capital, scale * shocks, settings.box_radius, level)
    if not valid:
        raise SolveError(
            "simulate: no equilibrium was found around the simulated path. Lower investment_noise, or count a firm "
            "that is driven out of the market in the fringe."
        )
    return capital


def _follow_plans(game: Primitives, may_quit: bool, shocks: np.ndarray) -> tuple[Any, bool]:
    """Each year the firms plan anew from where the last shock has left them."""
    stocks = [np.exp(game.start)]
    for year, shock in enumerate(shocks):
        plan = search(game.from_year(year, np.log(stocks[-1])), may_quit)
        stocks.append(np.exp(plan.path[1]) + shock * stocks[-1])
        if plan.cause or (stocks[-1] <= 0).any():
            return None, False
    return np.array(stocks).T, True


@partial(jax.jit, static_argnames=("radius", "level"))
def _move(industry: Industry, capital: Array, shocks: Array, radius: float, level: int) -> tuple[Array, Array]:
    values = values_around(industry, capital, radius, level)
    path = follow(industry, level, values.value, shocks)
    return path.value, values.converged & path.converged & inside(values.value, path.value[:, 1:])
