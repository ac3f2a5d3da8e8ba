"""The investment game behind the Game protocol."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd

from bayesmerge.games.investment import model, moments
from bayesmerge.games.investment.base import MergerGame
from bayesmerge.games.investment.data import MAX_NODES, TABLES, prepare
from bayesmerge.games.investment.exhibits import exhibits
from bayesmerge.games.investment.panel import Panel
from bayesmerge.games.investment.policies import MergerPolicy
from bayesmerge.games.investment.settings import PARAMETERS, InvestmentSettings
from bayesmerge.games.investment.simulate import simulate
from bayesmerge.games.protocol import Evidence, MomentSample, Parameter, Parameters, Scenario
from bayesmerge.numerics.smolyak import smolyak_size
from bayesmerge.numerics.solution import Solution
from bayesmerge.tables.spec import Table
from bayesmerge.tasks.runner import side_by_side

_rates = jax.jit(model.predicted_rates, static_argnums=2)
_moments = jax.jit(moments.model_moments, static_argnums=2)


class InvestmentGame(MergerGame):
    """The game estimated on a panel of firms, or on summary figures."""

    settings_type = InvestmentSettings
    tables: ClassVar = TABLES

    def parameters(self, data: Panel) -> Sequence[Parameter]:
        unused = "investment_noise" if data.capital.shape[1] == 1 else ""
        return [replace(parameter, used=parameter.name != unused) for parameter in PARAMETERS]

    def prepare(self, tables: Mapping[str, Table]) -> Panel:
        return prepare(tables, self.settings)

    def observe(self, parameters: Parameters, data: Panel, policy: MergerPolicy, anchor: Any = None) -> Evidence:
        return model.observe(parameters, data)

    def data_moments(self, data: Panel, rng: np.random.Generator) -> MomentSample:
        return moments.data_moments(data, rng)

    def model_moments(self, parameters: Parameters, data: Panel, policy: MergerPolicy, anchor: Any = None) -> Solution:
        return moments.model_moments(parameters, data, model.likelihood_level(data))

    def approximation_errors(
        self, parameters: Parameters, data: Panel, policy: MergerPolicy, anchor: Any
    ) -> dict[str, float]:
        # Against the next finer grid; for the solver along the path, against the grid of the counterfactuals.
        level, compute = model.likelihood_level(data), _moments if data.figure_names else _rates
        better, error = self.settings.grid_level if level is None else level + 1, np.nan
        if smolyak_size(len(data.capital), better) <= MAX_NODES:
            used, finer = side_by_side(partial(compute, parameters, data), (level, better))
            unit = data.figures[1] if data.figure_names else parameters["investment_noise"]
            error = float(np.max(np.abs(np.subtract(used.value, finer.value)) / unit)) if finer.converged else np.nan
        return {f"{'path' if level is None else 'grid'}_error_in_standard_deviations": error}

    def cautions(self, parameters: Parameters, data: Panel) -> list[str]:
        if not self.settings.firms_may_quit or data.merger_column == data.capital.shape[1] - 1:
            return []
        policy, last = MergerPolicy(merger=data.completed), data.first_year + len(data.years.price) - 1
        firms = self.details(parameters, data, policy, self.compiled_solve(parameters, data, policy))["firms"]
        return [
            f"At these estimates {name} would quit in {firm['quits']}, yet the panel has it producing until {last}. "
            "The estimates do not use the fact that it stayed, so the model probably undervalues staying."
            for name, firm in firms.items()
            if firm["quits"] is not None and firm["quits"] <= last
        ]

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

    def exhibits(
        self, parameters: Parameters, data: Panel, draws: Mapping[str, Any], scenarios: Mapping[str, Scenario]
    ) -> dict[str, pd.DataFrame | str]:
        return exhibits(parameters, data, draws)

    def replicate(
        self, parameters: Parameters, data: Panel, scenarios: Mapping[str, Scenario]
    ) -> dict[tuple[str, str], float]:
        # Imported here so that `python -m` can run the calibration that it rests on.
        from bayesmerge.games.investment.paper.replicate import replicate

        return replicate(parameters, self.settings)
