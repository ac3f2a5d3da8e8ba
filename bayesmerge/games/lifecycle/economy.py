"""Demand, learning and entry costs under a policy: all that follows from a path of prices alone.

Output is in units of `output_scale`, and costs and prices in units of the reference cost.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmerge.games.lifecycle.policies import EntryPolicy
from bayesmerge.games.lifecycle.settings import QUARTERS_A_YEAR, LifecycleSettings
from bayesmerge.games.protocol import Parameters


class Economy(NamedTuple):
    """The primitives. Arrays are (years,); the other scalars are the parameters of the same name, in money.

    Attributes:
        demand: Log output if price were the reference cost times the trend.
        trend: The log cost trend, which demand shares: a substitute gets cheaper at the same rate.
        given_cost: The log cost index that holds without learning; zero with it.
        learning: The learning elasticity in force.
        own_weight: The extra weight of own experience, 1 / spillover - 1.
        entry_cost: The common entry cost in resources (C_t), before `entry_tax`, which is in money too.
        access: The share of waiting firms that may enter.
    """

    demand: Array
    trend: Array
    given_cost: Array
    learning: Array
    own_weight: Array
    launch_experience: Array
    elasticity: Array
    cost_shock: Array
    entry_cost: Array
    entry_tax: Array
    access: Array
    entry_shock: Array
    scrap_value: Array
    exit_shock: Array


class Industry(NamedTuple):
    """Industry paths (years,). `cost` is a newcomer's, and its log is `cost_index` plus the trend."""

    cost_index: Array
    experience: Array
    output: Array
    cost: Array
    price: Array


def build_economy(settings: LifecycleSettings, parameters: Parameters, policy: EntryPolicy) -> Economy:
    """The primitives at these parameters under this policy."""
    years = np.arange(settings.horizon)
    age = years / settings.reference_age - 1
    entry_cost = entry_cost_path(settings, parameters, policy)
    economy = Economy(
        demand=parameters["demand_level"] + parameters["demand_growth"] * age + parameters["demand_curvature"] * age**2,
        trend=-parameters["cost_trend"] * (years - settings.reference_age),
        given_cost=jnp.zeros(settings.horizon),
        learning=parameters["own_learning"],
        own_weight=1 / parameters["spillover"] - 1,
        launch_experience=jnp.exp(parameters["launch_experience"]),
        elasticity=parameters["elasticity"],
        cost_shock=parameters["cost_shock"],
        entry_cost=entry_cost,
        entry_tax=policy.entry_tax * entry_cost,
        access=jnp.clip(years + 1 - policy.protection_quarters / QUARTERS_A_YEAR, 0, 1),
        entry_shock=parameters["entry_shock"] * parameters["entry_cost"],
        scrap_value=parameters["scrap_value"] * parameters["entry_cost"],
        exit_shock=parameters["exit_shock"] * parameters["entry_cost"],
    )
    selling_at_cost = industry_paths(settings, economy, jnp.zeros(settings.horizon))
    return economy._replace(
        given_cost=jnp.where(policy.learning, 0.0, selling_at_cost.cost_index),
        learning=jnp.where(policy.learning, economy.learning, 0.0),
    )


def entry_cost_path(settings: LifecycleSettings, parameters: Parameters, policy: EntryPolicy) -> Array:
    """The yearly means (years,) of the quarterly entry cost of equation (19), which is flat after its decline."""
    quarters = np.minimum(np.arange(settings.horizon * QUARTERS_A_YEAR), settings.decline_quarters)
    early = np.minimum(quarters, settings.decline_quarters / 2)
    late_slope = parameters["entry_cost_late_decline" if settings.entry_cost_slopes == 2 else "entry_cost_decline"]
    fall = parameters["entry_cost_decline"] * early + late_slope * (quarters - early)
    fall = jnp.where(policy.constant_entry_cost, 0.0, fall)
    return parameters["entry_cost"] * (1 - fall.reshape(-1, QUARTERS_A_YEAR).mean(axis=1))


def industry_paths(settings: LifecycleSettings, economy: Economy, markup: Array) -> Industry:
    """Output, experience and cost when log price exceeds the log cost of a newcomer by `markup` (years,)."""
    # The cost index is 1 at the experience of `reference_age` years of output at the output scale.
    unlearned = economy.given_cost + economy.learning * np.log(settings.reference_age)

    def year(experience: Array, demand: Array) -> tuple[Array, tuple[Array, Array]]:
        output = jnp.exp(demand + economy.elasticity * economy.learning * jnp.log(experience))
        return experience + output, (experience, output)

    demand = economy.demand - economy.elasticity * (unlearned + markup)
    experience, output = jax.lax.scan(year, economy.launch_experience, demand)[1]
    index = unlearned - economy.learning * jnp.log(experience)
    cost = jnp.exp(index + economy.trend)
    return Industry(index, experience, output, cost, cost * jnp.exp(markup))
