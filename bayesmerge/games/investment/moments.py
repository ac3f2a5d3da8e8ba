"""Moments: the paper's three from a panel, or summary figures for those who have no panel."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import block_diag

from bayesmerge.games.investment import boxes
from bayesmerge.games.investment.model import FIRST_STEPS, expected_estimates, investment_rates, predicted_rates
from bayesmerge.games.investment.panel import Panel
from bayesmerge.games.investment.policies import MergerPolicy, industry_under
from bayesmerge.games.investment.welfare import totals, yearly
from bayesmerge.games.protocol import MomentSample, Parameters
from bayesmerge.numerics.bootstrap import bootstrap_covariance
from bayesmerge.numerics.solution import Solution

_PANEL_MOMENTS = ("investment_rate", "parties_investment", "rivals_investment")
_MEANS = ("parties_capital", "rivals_capital", "parties_investment", "rivals_investment", "parties_share")
FIGURES = (*_MEANS, "price", "output", "separate_share", *FIRST_STEPS)
"""Means from the merger to the final year; the parties' first-year share (%) if separate; outside estimates."""


def data_moments(panel: Panel, rng: np.random.Generator) -> MomentSample:
    """The summary figures if there are any. Otherwise the moments of section 3.4.1, bootstrapped over years.

    The first-step estimates come along as further moments, so that their error reaches the standard errors.
    """
    if panel.figure_names:
        return MomentSample(panel.figure_names, panel.figures[0], np.diag(panel.figures[1] ** 2))
    by_year = np.asarray(_by_year(panel, investment_rates(panel, panel.capital[:, 1:])))
    values, covariance = by_year.mean(axis=0), bootstrap_covariance(lambda years: years.mean(axis=0), by_year, rng)
    if panel.estimates is None:
        return MomentSample(_PANEL_MOMENTS, values, covariance)
    names = _PANEL_MOMENTS + FIRST_STEPS[: len(panel.estimates.values)]
    return MomentSample(
        names, np.r_[values, panel.estimates.values], block_diag(covariance, panel.estimates.covariance)
    )


def model_moments(parameters: Parameters, panel: Panel, start: Array | None, level: int) -> Solution:
    """The counterpart of `data_moments`: along the model's own path for figures, at the observed states for a panel."""
    if panel.figure_names:
        return _figures(parameters, panel, start, level)
    rates = predicted_rates(parameters, panel, start, level)
    moments = _by_year(panel, rates.value).mean(axis=0)
    if panel.estimates is not None:
        moments = jnp.append(moments, expected_estimates(parameters, panel, panel.estimates))
    return rates._replace(value=moments)


def _by_year(panel: Panel, rates: Array) -> Array:
    investment = rates * panel.capital[:, :-1]
    groups = investment[: panel.parties], investment[panel.parties :]
    return jnp.stack([rates.mean(axis=0), *(group.mean(axis=0) for group in groups)], axis=1)


def _figures(parameters: Parameters, panel: Panel, start: Array | None, level: int) -> Solution:
    industry = industry_under(parameters, panel, MergerPolicy(merger=panel.completed))
    solution = boxes.solve(industry, level, panel.settings.box_radius, start)
    separate = industry_under(parameters, panel, MergerPolicy())
    unchanged = jnp.tile(separate.capital[:, None], separate.years)
    known = {
        **parameters,
        **totals(industry, yearly(industry, solution.value.capital, panel.parties)),
        "separate_share": yearly(separate, unchanged, 2)["parties_share"][0],
    }
    return solution._replace(value=jnp.array([known[name] for name in panel.figure_names]))
