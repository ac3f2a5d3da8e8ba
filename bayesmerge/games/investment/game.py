"""The investment game behind the Game protocol."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from bayesmerge.errors import InputError
from bayesmerge.games.investment import boxes, deviation, model, moments, welfare
from bayesmerge.games.investment.data import MAX_NODES, TABLES, prepare
from bayesmerge.games.investment.equilibrium import Equilibrium
from bayesmerge.games.investment.exhibits import exhibits
from bayesmerge.games.investment.panel import Panel, observed_industry
from bayesmerge.games.investment.policies import MergerPolicy, check_divestiture, industry_under, required, solve_policy
from bayesmerge.games.investment.settings import PARAMETERS, InvestmentSettings
from bayesmerge.games.investment.simulate import simulate
from bayesmerge.games.protocol import Evaluation, Evidence, Game, MomentSample, Parameter, Parameters, Scenario
from bayesmerge.numerics.smolyak import smolyak_size
from bayesmerge.numerics.solution import Solution
from bayesmerge.tables.spec import Table

_rates = jax.jit(model.predicted_rates, static_argnums=3)
_moments = jax.jit(moments.model_moments, static_argnums=3)


class InvestmentGame(Game):
    """Cournot rivals invest each year in capital that lowers their costs, up to a final year."""

    settings_type = InvestmentSettings
    policy_type = MergerPolicy
    tables: ClassVar = TABLES
    measures: ClassVar = welfare.MEASURES

    def parameters(self, data: Panel) -> Sequence[Parameter]:
        unused = "investment_noise" if data.capital.shape[1] == 1 else ""
        return [replace(parameter, used=parameter.name != unused) for parameter in PARAMETERS]

    def prepare(self, tables: Mapping[str, Table]) -> Panel:
        return prepare(tables, self.settings)

    def check_policy(self, policy: MergerPolicy, data: Panel) -> None:
        if not policy.merger and (policy.efficiency != 1 or policy.investment != "endogenous"):
            raise InputError("efficiency and investment describe a merger. Add merger = true, or remove them.")
        check_divestiture(policy.divest or {}, data, "divest")

    def solve(self, parameters: Parameters, data: Panel, policy: MergerPolicy, anchor: Any = None) -> Solution:
        return solve_policy(parameters, data, policy, None if anchor is None else anchor.values.centre)

    def anchor(self, parameters: Parameters, data: Panel, policy: MergerPolicy) -> Equilibrium:
        return self.solve(parameters, data, policy).value

    def equilibrium(self, parameters: Parameters, data: Panel, policy: MergerPolicy, anchor: Any = None) -> Solution:
        return required(self.solve(parameters, data, policy, anchor), policy)

    def likelihood_anchor(self, parameters: Parameters, data: Panel, policy: MergerPolicy) -> Any:
        # Only paths that were not observed need a search for their boxes.
        if data.figure_names:
            industry = industry_under(parameters, data, MergerPolicy(merger=data.completed))
        else:
            industry = model.outlook(observed_industry(parameters, data), data.capital)
        return boxes.find_centres(industry, boxes.idle_path(industry)) if industry.years > 1 else None

    def starts(
        self, parameters: Parameters, data: Panel, policy: MergerPolicy, rng: np.random.Generator, count: int
    ) -> list[Equilibrium]:
        # Other equilibria would differ in who is expected to grow, so each start scales the firms' growth apart.
        found = self.anchor(parameters, data, policy)
        first = jnp.log(found.capital[:, 0])
        centres = first + (found.values.centre - first) * rng.uniform(0.5, 1.5, (count, 1, len(first)))
        return [found._replace(values=found.values._replace(centre=centre)) for centre in centres]

    def observe(self, parameters: Parameters, data: Panel, policy: MergerPolicy, anchor: Any = None) -> Evidence:
        return model.observe(parameters, data, anchor)

    def data_moments(self, data: Panel, rng: np.random.Generator) -> MomentSample:
        return moments.data_moments(data, rng)

    def model_moments(self, parameters: Parameters, data: Panel, policy: MergerPolicy, anchor: Any = None) -> Solution:
        return moments.model_moments(parameters, data, anchor, self.settings.likelihood_grid_level)

    def outcomes(self, parameters: Parameters, data: Panel, policy: MergerPolicy, solution: Solution) -> dict[str, Any]:
        return welfare.accounts(parameters, data, policy, solution.value.capital)[0]

    def paths(self, parameters: Parameters, data: Panel, policy: MergerPolicy, solution: Solution) -> dict[str, Any]:
        return welfare.accounts(parameters, data, policy, solution.value.capital)[1]

    def periods(self, data: Panel) -> np.ndarray:
        return np.arange(data.merger_year, data.final_year + 1)

    def evaluate(self, parameters: Parameters, data: Panel, policy: MergerPolicy, anchor: Any) -> Evaluation:
        # Left outside one `jit`, all policies with the same number of firms share a compiled solver.
        solution = self.solve(parameters, data, policy, anchor)
        totals, series = welfare.accounts(parameters, data, policy, solution.value.capital)
        return Evaluation(totals, series, solution.residual, solution.converged)

    def approximation_errors(
        self, parameters: Parameters, data: Panel, policy: MergerPolicy, anchor: Any
    ) -> dict[str, float]:
        level, compute = self.settings.likelihood_grid_level, _moments if data.figure_names else _rates
        error = np.nan
        if smolyak_size(len(data.capital), level + 1) <= MAX_NODES:
            used, finer = (compute(parameters, data, anchor, each) for each in (level, level + 1))
            unit = data.figures[1] if data.figure_names else parameters["investment_noise"]
            error = float(jnp.max(jnp.abs(used.value - finer.value) / unit)) if finer.converged else np.nan
        return {"grid_error_in_standard_deviations": error}

    def simulate(
        self, parameters: Parameters, data: Panel, policy: MergerPolicy, rng: np.random.Generator
    ) -> pd.DataFrame:
        return simulate(parameters, data, rng)

    def summaries(self, table: pd.DataFrame) -> dict[str, pd.Series]:
        by_year = table.groupby("year")
        return {
            "capital": by_year.capital.sum(),
            "largest_firm_capital": by_year.capital.max(),
            "smallest_firm_capital": by_year.capital.min(),
            "largest_firm_share": by_year.output.max() / by_year.output.sum(),
        }

    def deviation_gain(self, parameters: Parameters, data: Panel, policy: MergerPolicy, solution: Solution) -> float:
        industry = industry_under(parameters, data, policy.for_investment())
        return deviation.deviation_gain(industry, self.settings.grid_level, solution.value)

    def exhibits(
        self, parameters: Parameters, data: Panel, draws: Mapping[str, Any], scenarios: Mapping[str, Scenario]
    ) -> dict[str, pd.DataFrame]:
        return exhibits(parameters, data, draws)

    def replicate(
        self, parameters: Parameters, data: Panel, scenarios: Mapping[str, Scenario]
    ) -> dict[tuple[str, str], float]:
        # Imported here so that `python -m` can run the calibration that it rests on.
        from bayesmerge.games.investment.paper.replicate import replicate

        return replicate(parameters, self.settings)
