"""Why firms invest, and what the merger does to that: sections 6 and 7 of Fukasawa and Ohashi."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bayesmerge.errors import SolveError
from bayesmerge.games.investment.equilibrium import Values, follow, inside, respond, solve_on
from bayesmerge.games.investment.industry import Industry
from bayesmerge.games.investment.panel import Panel
from bayesmerge.games.investment.path.local import feedback
from bayesmerge.games.investment.path.primitives import primitives
from bayesmerge.games.investment.policies import MergerPolicy, combine, equilibrium_under, industry_under
from bayesmerge.games.protocol import Parameters
from bayesmerge.numerics.smolyak import smolyak

_CHANNELS = ["production_scale", "margin_expansion", "capital_scale", "efficiency_gain"]
_GAINS = ["production_efficiency", "product_market", "investment_efficiency", "investment_competition"]


class _Margins(NamedTuple):
    """What a unit of own capital does in each year, (firms, years)."""

    saving: Array  # The fall in marginal cost.
    output: Array
    stealing: Array  # The gain from rivals' retreat, relative to the direct saving on own output.


class _Gains(NamedTuple):
    """The first year's marginal gains from investment. The leading axis of 2 is dynamic, then static."""

    parts: Array  # (2, 4, firms): MGI1 to MGI4.
    weights: Array  # (2, firms, years): the discounted capital that a unit invested leaves in each year.
    valid: Array


def investment_elasticities(parameters: Parameters, panel: Panel, policy: MergerPolicy) -> pd.DataFrame:
    """Table 8: the elasticity of the column firm's first-year investment to the row firm's capital."""
    policy = policy.for_investment()
    industry, (values, capital) = (
        industry_under(parameters, panel, policy),
        equilibrium_under(parameters, panel, policy),
    )
    stocks, following = np.asarray(capital).T[:2]
    if values is None:
        slopes = feedback(primitives(industry), np.log(capital).T.copy())[0] * following[:, None] / stocks
    else:
        slopes = np.asarray(_transitions(industry, panel.settings.grid_level, values, capital))[0]
    investment = following - (1 - panel.settings.depreciation) * stocks
    elasticities = (slopes - (1 - panel.settings.depreciation) * np.eye(len(stocks))) * stocks / investment[:, None]
    names = panel.competitors(policy.merger)
    return pd.DataFrame(elasticities.T, index=pd.Index(names, name="capital of"), columns=names)


def investment_incentives(parameters: Parameters, panel: Panel) -> pd.DataFrame:
    """Tables 9 and 12: the first year's marginal gain from investment, in money for a unit of capital.

    Each firm is taken at the investment that it makes without the merger, so `change` has the sign of its response.
    A row is a group (parties or rivals, weighted by capital), a source of gain (MGI1 to MGI4) and a calibration:
    "static" ignores how later investment responds. The last five columns add up to `change`.
    """
    level, policies = panel.settings.grid_level, (MergerPolicy(), MergerPolicy(merger=True))
    apart, merged = (industry_under(parameters, panel, policy) for policy in policies)
    before, after = (equilibrium_under(parameters, panel, policy) for policy in policies)
    if before.values is None or after.values is None:
        raise SolveError("investment incentives need values on a grid, and this industry is solved along its path.")
    path, second = before.capital, np.asarray(after.capital[:, 1])
    without = _gains(apart, level, before.values, path[:, 1])
    deviations = np.where(np.eye(len(second), dtype=bool), combine(path)[:, 1], second)
    room = 1.5 * np.abs(np.log(deviations / second)).max(axis=0)
    values = solve_on(merged, level, after.values.centre, jnp.maximum(after.values.radius, room)).value.values
    each = [_gains(merged, level, values, jnp.asarray(state)) for state in deviations]
    if not all(gains.valid for gains in each):
        raise SolveError("investment incentives: the no-merger investment leaves the merger's boxes. Raise box_radius.")
    with_merger = np.stack([gains.parts[..., firm] for firm, gains in enumerate(each)], axis=-1)
    plain = industry_under(parameters, panel, MergerPolicy(merger=True, efficiency=0.0))
    channels = np.asarray(_channels(apart, plain, merged, path, without.weights))

    # Both parties are compared with the one merged firm.
    with_merger, stocks, rows = with_merger[..., np.r_[0, : len(second)]], np.asarray(apart.capital), {}
    for group, members in {"parties": slice(2), "rivals": slice(2, None)}.items():
        weights = stocks[members] / stocks[members].sum()
        for index, calibration in enumerate(("dynamic", "static")):
            levels = np.stack([with_merger[index], without.parts[index]], axis=1)
            block = np.concatenate([levels, np.pad(channels[index], ((0, 2), (0, 0), (0, 0)))], axis=1)
            block = block[..., members] @ weights
            for gain, row in zip(["total", *_GAINS], [block.sum(axis=0), *block], strict=True):
                rows[group, gain, calibration] = row
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["merger", "no_merger", *_CHANNELS])
    table.index = pd.MultiIndex.from_tuples(rows, names=["group", "gain", "calibration"])
    table.insert(2, "change", table.merger - table.no_merger)
    return table.assign(others=table.change - table[_CHANNELS].sum(axis=1))


@partial(jax.jit, static_argnames="level")
def _transitions(industry: Industry, level: int, values: Values, capital: Array) -> Array:
    """The derivative (years - 1, firms, firms) of next year's capital in this year's, along `capital`."""
    states = jnp.repeat(capital.T[:-1, :, None], len(capital), axis=-1)
    directions = jnp.broadcast_to(jnp.eye(len(capital)), states.shape)
    return jax.jvp(lambda stocks: respond(industry, level, values, stocks).value, (states,), (directions,))[1]


def _margins(industry: Industry, capital: Array) -> _Margins:
    def profits(added: Array) -> Array:
        return industry.market(capital + added[:, None]).value.profits

    total = jnp.einsum("jtj->jt", jax.jacfwd(profits)(jnp.zeros(len(capital))))
    saving = industry.scale_economy * industry.marginal_costs(capital) / capital
    output = industry.market(capital).value.outputs
    return _Margins(saving, output, jnp.where(output > 0, total / (saving * output) - 1, 0.0))


@partial(jax.jit, static_argnames="level")
def _gains(industry: Industry, level: int, values: Values, second: Array) -> _Gains:
    """The gains if capital is `second` in the second year, and equilibrium play follows."""
    technology, grid = industry.technology, smolyak(len(second), level)
    path = follow(industry._replace(capital=second), level, values.year(slice(1, None)))
    capital = jnp.column_stack([industry.capital, path.value])
    own = jnp.einsum("tjj->jt", _transitions(industry, level, values, capital))
    carried = jnp.stack([own, jnp.full_like(own, 1 - technology.depreciation)])
    left = jnp.pad(jnp.cumprod(carried.at[..., 0].set(1.0), axis=-1), ((0, 0), (0, 0), (1, 0)))
    weights = left * technology.weights(industry.years)

    margins, stocks = _margins(industry, capital), capital[:, :-1]
    direct = weights * margins.saving * margins.output
    investment = technology.investment(stocks, capital[:, 1:])
    response = carried - 1 + technology.depreciation
    dearer = (
        technology.marginal_cost(stocks, investment) * response - technology.adjustment * (investment / stocks) ** 2
    )
    cheaper = -industry.capital_unit * jnp.sum(weights[..., :-1] * dearer, axis=-1)
    upkeep = jax.grad(lambda stock: technology.final_cost(stock).sum())(capital[:, -1])
    cheaper -= industry.capital_unit * weights[..., -1] * upkeep
    parts = jnp.stack([direct.sum(axis=-1), (direct * margins.stealing).sum(axis=-1), cheaper], axis=1)

    first = values.year(0)
    slopes = jnp.einsum("jjn->j", grid.evaluate(grid.gradient(first.coefficients), first.locate(second[:, None])))
    total = industry.capital_unit * technology.discount * slopes / (first.radius * second)
    strategic = jnp.stack([total - parts[0].sum(axis=0), jnp.zeros_like(total)])
    return _Gains(
        jnp.concatenate([parts, strategic[:, None]], axis=1), weights, path.converged & inside(values, path.value)
    )


@jax.jit
def _channels(apart: Industry, plain: Industry, merged: Industry, capital: Array, weights: Array) -> Array:
    """The change in MGI1 and MGI2 by channel, (2, 2, 4, firms), along the no-merger `capital`.

    Four steps lead from separate firms to the merged one: joint output, the output of a merger without the
    efficiency gain (`plain`), its joint capital, and the gain. For rivals, the first and third are nothing.
    """
    firms = np.r_[0, : len(capital) - 1]
    start = _margins(apart, capital)
    scaled, end = (_Margins(*(part[firms] for part in _margins(each, combine(capital)))) for each in (plain, merged))
    joint = start._replace(output=combine(start.output)[firms])
    softer = _Margins(start.saving, scaled.output, scaled.stealing.at[:2].set(start.stealing[:2]))
    flows = jnp.array(
        [
            [step.saving * step.output, step.saving * step.output * step.stealing]
            for step in (start, joint, softer, scaled, end)
        ]
    )
    return jnp.einsum("djt,cgjt->dgcj", weights, jnp.diff(flows, axis=0))
