"""The distribution of the data around the equilibrium. Counts are conditional on the firms observed at risk."""

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Bernoulli, Binomial, Normal

from bayesmerge.games.lifecycle.cohorts import History
from bayesmerge.games.lifecycle.data import FirmPanel, LifecycleData
from bayesmerge.games.lifecycle.settings import LifecycleSettings
from bayesmerge.games.protocol import Parameters, Site
from bayesmerge.markets.noisy_cournot import normal_threshold

_TINY = 1e-100  # Keeps a logarithm and its derivative finite where a probability or a share underflows.


def sites(settings: LifecycleSettings, parameters: Parameters, data: LifecycleData, life: History) -> dict[str, Site]:
    """The observation sites. The pioneer is in none of the counts: it is certain to enter and to stay."""
    years = len(data.year)
    entries = data.entries - (jnp.arange(years) == 0)
    outside = settings.pool - 1 - (jnp.cumsum(entries) - entries)
    log_output = jnp.log(settings.output_scale * life.industry.output[:years])
    observed = {"entries": Site(Binomial(outside, _interior(life.turnover.entry[:years])), entries)}
    if data.panel is None:
        observed["exits"] = Site(Binomial(data.n_firms[:-1] - 1, exit_hazard(life)[: years - 1]), data.exits[1:])
        observed["log_output"] = Site(Normal(log_output, parameters["output_noise"]), jnp.log(data.output))
    else:
        observed |= _firm_sites(parameters, data.panel, life, log_output)
    if data.price is not None:
        known = ~jnp.isnan(data.price)
        prices = Normal(jnp.log(parameters["unit_cost"] * life.industry.price[:years]), parameters["price_noise"])
        observed["log_price"] = Site(prices, jnp.log(jnp.where(known, data.price, 1.0)), known.astype(float))
    return observed


def exit_hazard(life: History) -> Array:
    """The share of last year's firms, the pioneer aside, that leave in each year after the first (years - 1,)."""
    at_risk = life.firms[:-1, 1:]
    leaving = normal_threshold(-life.turnover.stay_score[1:, 1:]).probability
    return _interior(jnp.sum(at_risk * leaving, axis=1) / (jnp.sum(at_risk, axis=1) + _TINY))


def log_firm_shares(life: History, firm_noise: Array | float) -> Array:
    """The mean log share (years, cohorts) of a firm whose expected share is its cohort's."""
    return jnp.log(life.production.share + _TINY) - firm_noise**2 / 2


def _firm_sites(parameters: Parameters, panel: FirmPanel, life: History, log_output: Array) -> dict[str, Site]:
    """A firm's log output errs by a shock of the year and one of its own.

    The year's mean and each firm's contrast with the firms listed before it are independent normals.
    """
    years, noise = len(panel.output), parameters["firm_noise"]
    present = panel.output > 0
    rank = jnp.cumsum(present, axis=1)
    count = rank[:, -1]

    def split(values: Array) -> tuple[Array, Array]:
        totals = jnp.cumsum(jnp.where(present, values, 0.0), axis=1)
        return totals[:, -1] / count, (rank * values - totals) / jnp.sqrt(jnp.maximum(rank * (rank - 1), 1))

    mean, contrasts = split(jnp.log(jnp.where(present, panel.output, 1.0)))
    fitted_mean, fitted_contrasts = split(log_output[:, None] + log_firm_shares(life, noise)[:years, panel.cohort])
    leaving = normal_threshold(-life.turnover.stay_score[1:years, panel.cohort]).probability
    at_risk = present[:-1] & (panel.cohort > 0)
    spread = jnp.sqrt(parameters["output_noise"] ** 2 + noise**2 / count)
    return {
        "exits": Site(Bernoulli(_interior(leaving)), (~present[1:]).astype(int), at_risk.astype(float)),
        "log_output": Site(Normal(fitted_mean, spread), mean),
        "firm_output": Site(Normal(fitted_contrasts, noise), contrasts, (present & (rank > 1)).astype(float)),
    }


def _interior(probability: Array) -> Array:
    return jnp.clip(probability, _TINY, 1 - 1e-15)
