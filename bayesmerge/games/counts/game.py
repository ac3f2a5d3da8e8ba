"""The game of counts behind the Game protocol."""

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd
from jax import Array

from bayesmerge.errors import InputError
from bayesmerge.games import Chart, Evidence, Game, Parameter, Parameters, Scenario, Solution, Table
from bayesmerge.games.counts import deviation, equilibrium, exhibits, model, simulate, welfare
from bayesmerge.games.counts.data import PANEL, CountsData, prepare
from bayesmerge.games.counts.grid import demand_grid
from bayesmerge.games.counts.paper import replicate
from bayesmerge.games.counts.policies import CountsPolicy
from bayesmerge.games.counts.settings import CountsSettings

_TOLERATED_ERROR = 0.1  # In the log-likelihood.
_FINE_STEP = 0.03  # Times the shock's variance. A finer grid has errors far below that, so they need not be measured.
_grid = jax.jit(demand_grid, static_argnums=2)


class CountsGame(Game):
    """Identical firms enter and leave many independent markets, of which only the number of firms is seen."""

    settings_type = CountsSettings
    policy_type = CountsPolicy
    tables: ClassVar = {"main": PANEL}
    measures: ClassVar = welfare.MEASURES
    uniqueness = (
        "Only one symmetric equilibrium has firms stay whenever all of them profit by staying "
        "(Abbring, Campbell, Tilly and Yang)."
    )

    def parameters(self, data: CountsData) -> list[Parameter]:
        levels, hidden = min(self.settings.profit_levels, self.settings.max_firms), self.settings.market_effect
        profits = [
            Parameter(
                f"profit_{n}",
                f"Yearly profit of a market with {n}{' or more' * (n == levels)} firm{'s' * (n > 1)}, a unit of size",
                lower=0,
                used=n <= levels,
            )
            for n in range(1, max(levels, 4) + 1)
        ]
        return [
            *profits,
            Parameter("sunk_cost", "Cost of entry, in years of fixed cost", lower=0),
            Parameter("cost_shock", "Standard deviation of a market's log cost in a year", lower=0),
            Parameter("effect_*", "The effect of any covariate", used=False),
            *(Parameter(*effect) for effect in data.effects),
            Parameter("market_spread", "Standard deviation of the unobserved effect on log profit", 0, used=hidden),
            Parameter("first_year_shift", "Log of the demand behind a first year's firms, over its own", used=hidden),
            Parameter("growth", "Mean yearly growth of population (%)"),
            Parameter("volatility", "Standard deviation of that growth (%)", lower=0),
        ]

    def prepare(self, tables: Mapping[str, Table]) -> CountsData:
        return prepare(tables["main"], self.settings)

    def check_parameters(self, parameters: Parameters, data: CountsData) -> None:
        for name, value in parameters.items():
            if value == 0 and (name in ("cost_shock", "volatility") or name.startswith("profit_")):
                raise InputError(f"{name} is 0, where the game is not defined. Give a positive value.")

    def check_observed(
        self, tables: Mapping[str, Table], parameters: Parameters, data: CountsData, policy: CountsPolicy
    ) -> None:
        if self.settings.market_effect and policy != CountsPolicy():
            raise InputError(
                "with market_effect, the policy in force in the data must have no options. Make such a policy the "
                "observed_policy, or set market_effect = false."
            )
        entered = data.follows & (data.firms > np.roll(data.firms, 1, axis=1))
        tables["main"].require(
            ~(entered & (data.firms > (policy.licences or np.inf)))[data.present],
            "firms",
            f"market {{market}} grew to {{firms}} firms, but the policy in force allows {policy.licences} licences. "
            "Correct the row or the policy.",
        )

    def solve(self, parameters: Parameters, data: CountsData, policy: CountsPolicy, anchor: Any = None) -> Solution:
        return equilibrium.solve(parameters, demand_grid(parameters, data, self.settings), policy, self.settings)

    def anchor(self, parameters: Parameters, data: CountsData, policy: CountsPolicy) -> None:
        """None: there is one equilibrium, and the solver finds it from its own start."""

    def observe(self, parameters: Parameters, data: CountsData, policy: CountsPolicy, anchor: Any = None) -> Evidence:
        return model.observe(self.solve(parameters, data, policy), parameters, data, policy, self.settings)

    def outcomes(
        self, parameters: Parameters, data: CountsData, policy: CountsPolicy, solution: Solution
    ) -> dict[str, Any]:
        return welfare.outcomes(
            welfare.forecast(solution.value, parameters, data, policy, self.settings), self.settings
        )

    def paths(
        self, parameters: Parameters, data: CountsData, policy: CountsPolicy, solution: Solution
    ) -> dict[str, Any]:
        return welfare.paths(welfare.forecast(solution.value, parameters, data, policy, self.settings), self.settings)

    def periods(self, data: CountsData) -> np.ndarray:
        return data.year.max() + np.arange(1, self.settings.horizon + 1)

    def simulate(
        self, parameters: Parameters, data: CountsData, policy: CountsPolicy, rng: np.random.Generator
    ) -> pd.DataFrame:
        return simulate.simulate(self, parameters, data, policy, rng)

    def summaries(self, table: pd.DataFrame) -> dict[str, pd.Series]:
        follows = table["market"].eq(table["market"].shift()) & table["year"].diff().eq(1)
        change = table["firms"].diff()[follows]
        series = {"active_firms": table["firms"], "entries": change.clip(lower=0), "exits": (-change).clip(lower=0)}
        return {name: values.groupby(table["year"]).mean().dropna() for name, values in series.items()}

    def deviation_gain(
        self, parameters: Parameters, data: CountsData, policy: CountsPolicy, solution: Solution
    ) -> float:
        return deviation.deviation_gain(solution.value, parameters, policy, self.settings)

    def approximation_errors(
        self, parameters: Parameters, data: CountsData, policy: CountsPolicy, anchor: Any
    ) -> dict[str, float]:
        """How far the log-likelihood moves on a wider grid with twice the points, and twice the unobserved effects."""
        return {"interpolation_log_likelihood": abs(float(_grid_error(self.settings, parameters, data, policy)))}

    def cautions(self, parameters: Parameters, data: CountsData) -> list[str]:
        cautions = exhibits.cautions(parameters, self.settings)
        step = float(_grid(parameters, data, self.settings).step)
        if step < _FINE_STEP * parameters["cost_shock"] ** 2 and not self.settings.market_effect:
            return cautions
        error = abs(float(_grid_error(self.settings, parameters, data, CountsPolicy())))
        if not error <= _TOLERATED_ERROR:
            remedy = "grid_points and effect_points" if self.settings.market_effect else "grid_points"
            cautions.append(f"A finer grid moves the log-likelihood by {error:.2g}. Double {remedy}, and fit again.")
        return cautions

    def remarks(self, parameters: Parameters, data: CountsData, policy: CountsPolicy, solution: Solution) -> list[str]:
        if not solution.converged:
            return ["Values change too sharply with demand for the grid. Raise grid_points or cost_shock."]
        doubts = exhibits.restriction(parameters, self.settings) + exhibits.fast_growth(parameters, self.settings)
        return [*doubts, exhibits.demand_assumption(self.settings)]

    def exhibits(
        self,
        parameters: Parameters,
        data: CountsData,
        draws: Mapping[str, np.ndarray],
        scenarios: Mapping[str, Scenario],
    ) -> dict[str, pd.DataFrame | Chart | str]:
        return {
            "Consumers": exhibits.demand_assumption(self.settings),
            "What a rival costs": exhibits.competition(draws, self.settings),
        }

    def replicate(
        self, parameters: Parameters, data: CountsData, scenarios: Mapping[str, Scenario]
    ) -> dict[tuple[str, str], float]:
        return replicate.cells(self, data)


@partial(jax.jit, static_argnums=0)
def _grid_error(settings: CountsSettings, parameters: Parameters, data: CountsData, policy: CountsPolicy) -> Array:
    def log_likelihood(settings: CountsSettings, **options: float) -> Array:
        solution = equilibrium.solve(parameters, demand_grid(parameters, data, settings, **options), policy, settings)
        return model.histories(solution.value, parameters, data, policy, settings).log_prob(data.firms).sum()

    doubled = {"grid_points": 2 * settings.grid_points, "effect_points": 2 * settings.effect_points - 1}
    return log_likelihood(settings.model_copy(update=doubled), margin=7.0) - log_likelihood(settings)
