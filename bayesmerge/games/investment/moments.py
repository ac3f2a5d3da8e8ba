"""Moments: the paper's three from a panel, or summary figures for those who have no panel."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import block_diag

from bayesmerge.errors import InputError
from bayesmerge.games.investment.model import FIRST_STEPS, expected_estimates, investment_rates, predicted_rates
from bayesmerge.games.investment.panel import Panel
from bayesmerge.games.investment.policies import MergerPolicy, industry_under, traced_solve
from bayesmerge.games.investment.welfare import totals, yearly
from bayesmerge.games.protocol import MomentSample, Parameters
from bayesmerge.numerics.bootstrap import bootstrap_covariance
from bayesmerge.numerics.solution import Solution

_PANEL_MOMENTS = ("investment_rate", "parties_investment", "rivals_investment", "investment_scatter")
_FEWEST_YEARS = 6
_MEANS = ("parties_capital", "rivals_capital", "parties_investment", "rivals_investment", "parties_share")
FIGURES = (*_MEANS, "price", "output", "separate_share", *FIRST_STEPS)
"""Means from the merger to the final year; the parties' first-year share (%) if separate; outside estimates."""


def data_moments(panel: Panel, rng: np.random.Generator) -> MomentSample:
    """The summary figures if there are any. Otherwise the three moments of section 3.4.1, bootstrapped over years.

    Two blocks join them. The scatter of i/k pins down `investment_noise` and nothing else; the first-step estimates
    bring their error into the standard errors.
    """
    if panel.figure_names:
        return MomentSample(panel.figure_names, panel.figures[0], np.diag(panel.figures[1] ** 2), clusters=None)
    if panel.capital.shape[1] < _FEWEST_YEARS:
        raise InputError(
            f"moments: the present firms are seen for {panel.capital.shape[1]} years, and the bootstrap needs "
            f'{_FEWEST_YEARS}. Add years, or set classical = "mle".'
        )
    rates = investment_rates(panel, panel.capital[:, 1:])
    blocks = [np.asarray(block) for block in (_by_year(panel, rates), _scatter(rates))]
    values = [block.mean(axis=0) for block in blocks]
    covariances = [bootstrap_covariance(lambda years: years.mean(axis=0), _detrended(block), rng) for block in blocks]
    names: tuple[str, ...] = _PANEL_MOMENTS
    if panel.estimates is not None:
        names += FIRST_STEPS[: len(panel.estimates.values)]
        values.append(panel.estimates.values)
        covariances.append(panel.estimates.covariance)
    return MomentSample(names, np.concatenate(values), block_diag(*covariances), clusters=rates.shape[1])


def model_moments(parameters: Parameters, panel: Panel, level: int | None) -> Solution:
    """The counterpart of `data_moments`: along the model's own path for figures, at the observed states for a panel."""
    if panel.figure_names:
        return _figures(parameters, panel, level)
    rates = predicted_rates(parameters, panel, level)
    scatter = _scatter(rates.value).mean() + parameters["investment_noise"] ** 2
    moments = jnp.append(_by_year(panel, rates.value).mean(axis=0), scatter)
    if panel.estimates is not None:
        moments = jnp.append(moments, expected_estimates(parameters, panel, panel.estimates))
    return rates._replace(value=moments)


def _by_year(panel: Panel, rates: Array) -> Array:
    investment = rates * panel.capital[:, :-1]
    groups = investment[: panel.parties], investment[panel.parties :]
    return jnp.stack([rates.mean(axis=0), *(group.mean(axis=0) for group in groups)], axis=1)


def _detrended(by_year: np.ndarray) -> np.ndarray:
    """What a polynomial trend leaves, scaled for its degrees of freedom. The trend itself is no sampling error."""
    years = len(by_year)
    time = np.vander(np.linspace(-1, 1, years), min(4, years // 4))
    return (by_year - time @ np.linalg.pinv(time) @ by_year) * np.sqrt(years / (years - time.shape[1]))


def _scatter(rates: Array) -> Array:
    """Half the mean squared change in i/k, (years - 2, 1). Independent noise adds its variance to it."""
    return jnp.mean(jnp.diff(rates) ** 2, axis=0)[:, None] / 2


def _figures(parameters: Parameters, panel: Panel, level: int | None) -> Solution:
    observed = MergerPolicy(merger=panel.completed)
    industry, solution = industry_under(parameters, panel, observed), traced_solve(parameters, panel, observed, level)
    separate = industry_under(parameters, panel, MergerPolicy())
    unchanged = jnp.tile(separate.capital[:, None], separate.years)
    known = {
        **parameters,
        **totals(industry, yearly(industry, solution.value.capital, panel.parties)),
        "separate_share": yearly(separate, unchanged, 2)["parties_share"][0],
    }
    return solution._replace(value=jnp.array([known[name] for name in panel.figure_names]))
