"""The likelihood: observed investment rates around the equilibrium policy, and the first-step estimates."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import MultivariateNormal, Normal

from bayesmerge.errors import InputError
from bayesmerge.games.investment import boxes
from bayesmerge.games.investment.equilibrium import TOLERANCE, backward_induction, follow, inside, respond
from bayesmerge.games.investment.industry import Industry
from bayesmerge.games.investment.panel import Estimates, Panel, log_costs, observed_industry
from bayesmerge.games.investment.path import traced
from bayesmerge.games.protocol import Evidence, Parameters, Site
from bayesmerge.numerics.solution import Solution, verified

FIRST_STEPS = ("substitution", "scale_economy", "efficiency_gain")


def likelihood_level(panel: Panel) -> int | None:
    """The level of the likelihood's grid, or None for the solver along the path.

    A panel that reaches the final year shows who stayed: everyone. Its likelihood is conditional on that.
    """
    settings = panel.settings
    if not panel.figure_names and panel.first_year + len(panel.years.price) > panel.final_year:
        settings = settings.model_copy(update={"firms_may_quit": False})
    return settings.likelihood_grid_level if settings.uses_grid(len(panel.capital)) else None


def observe(parameters: Parameters, panel: Panel) -> Evidence:
    """The observation sites."""
    if panel.capital.shape[1] == 1:
        raise InputError(
            'the present firms are seen for one year, which shows no investment. Set likelihood = "moments".'
        )
    rates = predicted_rates(parameters, panel, likelihood_level(panel))
    observed = investment_rates(panel, panel.capital[:, 1:])
    sites = {"investment_rate": Site(Normal(rates.value, parameters["investment_noise"]), observed)}
    if panel.estimates is not None:
        expected = expected_estimates(parameters, panel, panel.estimates)
        distribution = MultivariateNormal(expected, covariance_matrix=panel.estimates.covariance)
        sites["first_steps"] = Site(distribution, panel.estimates.values)
    return Evidence(sites, rates.converged)


def investment_rates(panel: Panel, following: Any) -> Array:
    """i/k (firms, years - 1) if the observed stocks are followed by the stocks `following`."""
    return following / panel.capital[:, :-1] - 1 + panel.settings.depreciation


def predicted_rates(parameters: Parameters, panel: Panel, level: int | None) -> Solution:
    """The equilibrium's i/k at every observed state but the last. A prediction outside its box is a failure."""
    if level is None:
        build = partial(observed_industry, panel=panel)
        found = traced.next_capital(build, parameters, panel.settings.firms_may_quit, panel.capital[:, :-1])
        return found._replace(value=investment_rates(panel, found.value))
    industry, capital = observed_industry(parameters, panel), jnp.asarray(panel.capital)
    values = values_around(industry, capital, panel.settings.box_radius, level)
    planned = respond(industry, level, values.value, capital.T[:-1, :, None])
    following = planned.value[..., 0].T
    valid = values.converged & inside(values.value, following)
    return verified(
        investment_rates(panel, following), jnp.array([values.residual, planned.residual]), TOLERANCE, valid
    )


def outlook(industry: Industry, capital: Any) -> Industry:
    """The industry from the last year of the observed `capital` (firms, years) on."""
    return industry.from_year(capital.shape[1] - 1)._replace(capital=capital[:, -1])


def values_around(industry: Industry, capital: Array, radius: float, level: int) -> Solution:
    """The `Values` for the years of the observed `capital` (firms, years), on boxes that cover it.

    Where the game outlasts the data, the later boxes follow the path from the last observed state.
    """
    centre, radii = boxes.covering(capital, radius)
    seen, later = len(centre), outlook(industry, capital)
    if later.years == 1:
        return backward_induction(industry, level, centre, radii)
    unseen, _, found = traced.held_path(later, None)
    radii = jnp.concatenate([radii, jnp.full(unseen.shape, radius)])
    values = backward_induction(industry, level, jnp.concatenate([centre, unseen]), radii)
    future = jax.lax.stop_gradient(values.value.year(slice(seen, None)))
    stays = inside(future, follow(jax.lax.stop_gradient(later), level, future).value[:, 1:])
    return verified(values.value.year(slice(seen)), values.residual, TOLERANCE, values.converged & stays & found)


def expected_estimates(parameters: Parameters, panel: Panel, estimates: Estimates) -> Array:
    """The mean of the first-step estimates if `parameters` are true.

    Costs were recovered at the estimated elasticity, so an error in it shifts the cost regression by a known amount.
    This is what ties a completed merger's efficiency gain to the elasticity.
    """
    truth = jnp.array([parameters[name] for name in FIRST_STEPS[: len(estimates.values)]])
    at_truth = estimates.loadings @ log_costs(panel.rows, panel.years, parameters["substitution"])
    return truth.at[1:].add(estimates.values[1:] - at_truth)
