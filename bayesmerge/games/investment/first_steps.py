"""The static estimates: CES demand by GMM, marginal costs from Cournot, and the cost regression."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from bayesmerge.errors import InputError
from bayesmerge.games.investment.panel import Estimates, Panel, log_costs
from bayesmerge.markets.regression import Regression, linear_gmm, ols


class FirstSteps(NamedTuple):
    """The regressions, with coefficients named after the parameters.

    Attributes:
        demand, demand_ols: Equation 4, in quantities; `substitution` is sigma and `constant` is b.
        costs: Equation 5. A firm's coefficient is its cost against the merged firm, or else the last one listed.
        estimates: What the likelihood uses of them.
    """

    demand: Regression
    demand_ols: Regression
    costs: Regression
    estimates: Estimates

    def summary(self) -> pd.DataFrame:
        """Tables 3 and 4: a row a coefficient, and the fit's statistics."""
        equations = {"demand, OLS": self.demand_ols, "demand, GMM": self.demand, "costs": self.costs}
        table = pd.concat({name: fit.summary() for name, fit in equations.items()}, names=["equation", "term"])
        statistics = {
            ("demand, GMM", "first-stage F"): self.demand.first_stage_f["substitution"],
            ("costs", "adjusted R2"): self.costs.adjusted_r2,
        }
        return pd.concat([table, pd.Series(statistics).rename_axis(table.index.names).to_frame("estimate")])


def first_steps(panel: Panel) -> FirstSteps:
    """Estimate demand, recover each firm's marginal cost at that estimate, and regress it on capital."""
    rows, years = panel.rows, panel.years
    instruments = {f"instrument{number}": series for number, series in enumerate(years.instruments.T, start=1)}
    market = pd.DataFrame(
        {
            "relative demand": np.log(years.output / years.fringe_output),
            "substitution": -np.log(years.price / years.fringe_price),
            **instruments,
        }
    )
    demand = linear_gmm(market, "relative demand", ["substitution"], list(instruments))
    substitution = demand.coefficients["substitution"]
    costs = np.asarray(log_costs(rows, years, substitution))
    if substitution <= 0 or not np.isfinite(costs).all():
        raise InputError(
            f"demand: at the estimated elasticity of substitution, {substitution:.3g}, demand is too inelastic for "
            "the largest firm's share. Check the instruments, or set first_steps = false and give a prior."
        )

    reference = panel.active[0] if panel.completed else len(panel.firms) - 1
    dummies = {f"firm {name}": rows.firm == index for index, name in enumerate(panel.firms) if index != reference}
    table = pd.DataFrame({"log cost": costs, "scale_economy": -np.log(rows.capital), "year": rows.year, **dummies})
    cost_fit = ols(table, "log cost", ["scale_economy", *dummies], effects=["year"], errors="classical")

    contrasts = np.eye(2 if panel.completed else 1, len(cost_fit.coefficients))
    contrasts[1:, 1:3] = panel.split
    estimates = Estimates(
        np.r_[substitution, contrasts @ cost_fit.coefficients.to_numpy()],
        block_diag(demand.covariance.iloc[0, 0], contrasts @ cost_fit.covariance.to_numpy() @ contrasts.T),
        contrasts @ cost_fit.loadings,
    )
    return FirstSteps(demand, ols(market, "relative demand", ["substitution"]), cost_fit, estimates)
