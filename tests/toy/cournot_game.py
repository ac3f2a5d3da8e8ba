"""A Cournot duopoly whose posterior, estimates and welfare all have closed forms.

With price = demand - total output, each firm makes q = (demand - cost - tax) / 3. The data are noisy readings of q and
of the cost, so the model is linear and normal.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro.distributions import Normal

from bayesmerge.games import Column, Evidence, Game, Parameter, Settings, Site, TableSpec
from bayesmerge.numerics.newton import newton


class CournotSettings(Settings):
    unsolvable_above: float = 1e9  # The equations have no root where q would be larger.
    simulated_noise: float = 1.0  # Anything but 1 makes `simulate` disagree with the likelihood.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tax:
    tax: float = 0.0


class Cournot(Game):
    settings_type = CournotSettings
    policy_type = Tax
    tables: ClassVar = {
        "main": TableSpec(
            (
                Column("year", "year", "the year"),
                Column("output", "number", "output"),
                Column("cost", "number", "cost"),
            ),
            key=("year",),
        )
    }
    measures: ClassVar = {"consumer_surplus": "CS", "producer_surplus": "PS", "total_surplus": "TS", "output": "Q"}
    uniqueness = "Best replies are a contraction."

    def parameters(self, data):
        return [Parameter("demand", "intercept"), Parameter("cost", "marginal cost"), Parameter("damage", "harm", 0)]

    def prepare(self, tables):
        return tables["main"].frame[["year", "output", "cost"]].to_numpy(float).T

    def solve(self, parameters, data, policy, anchor=None):
        margin = parameters["demand"] - parameters["cost"] - policy.tax

        def equations(q):
            return jnp.where(margin / 3 > self.settings.unsolvable_above, 1 + q**2, (margin - q[::-1]) / 2 - q)

        return newton(equations, jnp.ones(2) if anchor is None else anchor, max_steps=5)

    def observe(self, parameters, data, policy, anchor=None):
        solution = self.solve(parameters, data, policy, anchor)
        sites = {
            "output_read": Site(Normal(solution.value[0] + 0 * data[1]), data[1]),
            "cost_read": Site(Normal(parameters["cost"] + 0 * data[2]), data[2]),
        }
        return Evidence(sites, solution.converged)

    def outcomes(self, parameters, data, policy, solution):
        total = solution.value.sum()
        consumers, firms = total**2 / 2, total**2 / 2
        rest = (policy.tax - parameters["damage"]) * total
        return {
            "consumer_surplus": consumers,
            "producer_surplus": firms,
            "total_surplus": consumers + firms + rest,
            "output": total,
        }

    def simulate(self, parameters, data, policy, rng):
        q = self.equilibrium(parameters, data, policy).value[0]
        noise = self.settings.simulated_noise * rng.standard_normal((2, data.shape[1]))
        return pd.DataFrame(
            {"year": data[0].astype(int), "output": float(q) + noise[0], "cost": parameters["cost"] + noise[1]}
        )

    def summaries(self, table):
        return {"output": table.set_index("year")["output"]}

    def deviation_gain(self, parameters, data, policy, solution):
        own, rival = np.asarray(solution.value)
        return float((parameters["demand"] - parameters["cost"] - policy.tax - rival) / 2 - own) ** 2
