"""The scale-economy duopoly as a `Game`."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayesmerge.errors import InputError
from bayesmerge.games.charts import Chart
from bayesmerge.games.protocol import Evaluation, Evidence, Game, Parameter, Parameters, Scenario
from bayesmerge.games.scale import compiled, welfare
from bayesmerge.games.scale import data as panel
from bayesmerge.games.scale.commitments import best_commitments
from bayesmerge.games.scale.data import Panel
from bayesmerge.games.scale.deviation import deviation_gains
from bayesmerge.games.scale.equilibrium import Equilibrium, dispersed_starts, solve
from bayesmerge.games.scale.figures import state_charts
from bayesmerge.games.scale.industry import VACANT, make_industry
from bayesmerge.games.scale.model import observed_choices, sites
from bayesmerge.games.scale.paper.replicate import replicate
from bayesmerge.games.scale.planner import solve_planner
from bayesmerge.games.scale.policies import MergerPolicy, PhasedPolicy, Policy
from bayesmerge.games.scale.settings import PARAMETERS, ScaleSettings, check_parameters
from bayesmerge.games.scale.simulate import simulate
from bayesmerge.numerics.solution import Solution
from bayesmerge.tables.spec import Table

_BINDING = 0.01  # the share of periods at a limit of the grid from which a user is told


class ScaleGame(Game):
    """Two firms that grow by investing or by merging (Mermelstein, Nocke, Satterthwaite and Whinston)."""

    settings_type = ScaleSettings
    policy_type = MergerPolicy
    tables: ClassVar = {"main": panel.PANEL}
    measures: ClassVar = welfare.MEASURES

    def parameters(self, data: Panel) -> Sequence[Parameter]:
        return PARAMETERS

    def prepare(self, tables: Mapping[str, Table]) -> Panel:
        return panel.prepare(tables["main"], self.settings)

    def check_parameters(self, parameters: Parameters, data: Panel) -> None:
        check_parameters(parameters)

    def check_policy(self, policy: MergerPolicy, data: Panel) -> None:
        if policy.small_total > policy.large_total:
            raise InputError(
                f"small_total ({policy.small_total}) is above large_total ({policy.large_total}): it blocks nothing. "
                f"To approve only small mergers, set large_total = {self.settings.max_capital + 1}."
            )
        if policy.authority != "markov" and policy.producer_weight != 1:
            raise InputError(
                'only an authority that decides case by case has a producer_weight. Add authority = "markov".'
            )

    def check_observed(
        self, tables: Mapping[str, Table], parameters: Parameters, data: Panel, policy: MergerPolicy
    ) -> None:
        if policy.authority == "planner":
            raise InputError("the planner is a benchmark, not a source of data. Choose another observed_policy.")
        permits = np.asarray(policy.permits(self.settings.max_capital))
        panel.check_observed(tables["main"], data, permits, float(parameters["entry_probability"]))

    def solve(self, parameters: Parameters, data: Any, policy: MergerPolicy, anchor: Any = None) -> Solution:
        solver = solve_planner if policy.authority == "planner" else solve
        return solver(make_industry(parameters, self.settings), policy, anchor)

    def compiled_solve(self, parameters: Parameters, data: Any, policy: Policy, anchor: Any = None) -> Solution:
        return compiled.solve(self.settings, compiled.industry_at(self.settings, parameters), policy, anchor)

    def evaluate(self, parameters: Parameters, data: Any, policy: Policy, anchor: Any) -> Evaluation:
        return self.follow(parameters, data, policy, anchor)[0]

    def follow(self, parameters: Parameters, data: Any, policy: Policy, anchor: Any) -> tuple[Evaluation, Any]:
        """The planner's problem has one solution, so it has no branch to follow."""
        industry = compiled.industry_at(self.settings, parameters)
        solution = compiled.solve(self.settings, industry, policy, anchor)
        outcomes, paths, _ = compiled.measure(self.settings, industry, policy, solution.value)
        evaluation = Evaluation(outcomes, paths, solution.residual, solution.converged)
        return evaluation, None if policy.authority == "planner" else solution.value

    def between(self, before: MergerPolicy, after: MergerPolicy, share: float) -> Policy:
        """The policy `share` of the way from one to the other, along which the equilibrium moves continuously."""
        return after if share == 1 or before == after else PhasedPolicy(before, after, share)

    def likelihood_anchor(self, parameters: Parameters, data: Panel, policy: MergerPolicy) -> Equilibrium:
        # Not in `check_observed`: the game without entry can still be solved beside data that have entrants.
        entered = (data.merger | (data.opening == VACANT).any(1)) & (data.operating != VACANT).all(1)
        if parameters["entry_probability"] == 0 and entered.any():
            raise InputError("the data have entrants, so they cannot be fitted with entry_probability = 0. Raise it.")
        return self.anchor(parameters, data, policy)

    def observe(self, parameters: Parameters, data: Panel, policy: MergerPolicy, anchor: Any = None) -> Evidence:
        industry = make_industry(parameters, self.settings)
        solution = solve(industry, policy, anchor)
        return Evidence(sites(industry, observed_choices(industry, policy, solution.value), data), solution.converged)

    def outcomes(self, parameters: Parameters, data: Any, policy: MergerPolicy, solution: Solution) -> dict[str, Any]:
        return welfare.outcomes(self._analyse(parameters, policy, solution), self.settings)

    def paths(self, parameters: Parameters, data: Any, policy: MergerPolicy, solution: Solution) -> dict[str, Any]:
        return welfare.paths(self._analyse(parameters, policy, solution), self.settings)

    def periods(self, data: Any) -> np.ndarray:
        return np.arange(self.settings.horizon)

    def simulate(
        self, parameters: Parameters, data: Panel, policy: MergerPolicy, rng: np.random.Generator
    ) -> pd.DataFrame:
        return self.simulate_near(parameters, data, policy, rng, None)

    def simulate_near(
        self, parameters: Parameters, data: Panel, policy: MergerPolicy, rng: np.random.Generator, anchor: Any
    ) -> pd.DataFrame:
        equilibrium = self.equilibrium(parameters, data, policy, anchor).value
        choices = observed_choices(make_industry(parameters, self.settings), policy, equilibrium)
        return simulate(choices, parameters, data, rng)

    def deviation_gain(self, parameters: Parameters, data: Any, policy: MergerPolicy, solution: Solution) -> float:
        """Zero under the planner, whose firms choose nothing. It includes any error in the values themselves."""
        if policy.authority == "planner":
            return 0.0
        industry = compiled.industry_at(self.settings, parameters)
        return float(np.abs(deviation_gains(industry, policy, solution.value)).max())

    def starts(
        self, parameters: Parameters, data: Any, policy: MergerPolicy, rng: np.random.Generator, count: int
    ) -> list[Equilibrium]:
        return (
            []
            if policy.authority == "planner"
            else dispersed_starts(compiled.industry_at(self.settings, parameters), rng, count)
        )

    def approximation_errors(
        self, parameters: Parameters, data: Panel, policy: MergerPolicy, anchor: Any
    ) -> dict[str, float]:
        industry = compiled.industry_at(self.settings, parameters)
        gains = deviation_gains(industry, policy, self.anchor(parameters, data, policy))
        return {
            "ironing_loss_mean_in_data": float(gains[data.operating, data.operating[:, ::-1]].mean()),
            "ironing_loss_largest": float(gains.max()),
            "grid_limit_rate": float(self.evaluate(parameters, data, policy, anchor).outcomes["grid_limit_rate"]),
        }

    def summaries(self, table: pd.DataFrame) -> dict[str, pd.Series]:
        return panel.summaries(table)

    def exhibits(
        self, parameters: Parameters, data: Panel, draws: Mapping[str, np.ndarray], scenarios: Mapping[str, Scenario]
    ) -> dict[str, pd.DataFrame | Chart | str]:
        table = pd.DataFrame(draws)
        return {
            **state_charts(self.settings, parameters, table, scenarios),
            **best_commitments(self, parameters, table),
        }

    def remarks(self, parameters: Parameters, data: Any, policy: MergerPolicy, solution: Solution) -> list[str]:
        if not solution.converged:
            return []
        rate = self.evaluate(parameters, data, policy, solution.value).outcomes["grid_limit_rate"]
        sentence = (
            f"A firm invests up to a limit of the grid in {rate:.0%} of periods. Raise max_capital or max_investment."
        )
        return [sentence] if rate >= _BINDING else []

    def replicate(
        self, parameters: Parameters, data: Panel, scenarios: Mapping[str, Scenario]
    ) -> dict[tuple[str, str], float]:
        return replicate(self, parameters)

    def states(self, parameters: Parameters, policy: MergerPolicy) -> pd.DataFrame:
        """A row a start-of-period state: its steady-state probability, what happens there, and its present values.

        A capital of -1 is the place of an entrant who has not yet arrived.
        """
        industry, solution = compiled.industry_at(self.settings, parameters), self.equilibrium(parameters, None, policy)
        columns = compiled.measure(self.settings, industry, policy, solution.value).by_state
        levels = [*range(self.settings.max_capital + 1), VACANT]
        index = pd.MultiIndex.from_product([levels] * 2, names=["capital1", "capital2"])
        table = pd.DataFrame({name: np.ravel(column) for name, column in columns.items()}, index=index)
        return table.drop((VACANT, VACANT)).sort_index()

    def static_merger_effects(self, parameters: Parameters) -> pd.DataFrame:
        """The change in one period's price and surplus from a merger, for each pair of stocks that can merge."""
        effects = welfare.static_merger_effects(make_industry(parameters, self.settings))
        index = pd.MultiIndex.from_product([range(self.settings.max_capital + 1)] * 2, names=["capital1", "capital2"])
        return pd.DataFrame({name: np.ravel(effect) for name, effect in effects.items()}, index=index).dropna()

    def _analyse(self, parameters: Parameters, policy: MergerPolicy, solution: Solution) -> welfare.Analysis:
        return welfare.analyse(make_industry(parameters, self.settings), policy, solution.value)
