"""The life-cycle game behind the Game protocol."""

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from jax import Array

from bayesmerge.errors import InputError, SolveError
from bayesmerge.games.charts import Chart
from bayesmerge.games.lifecycle import compiled, deviation, equilibrium, exhibits, model, simulate, welfare
from bayesmerge.games.lifecycle.clearing import HASTY, TOLERANCE
from bayesmerge.games.lifecycle.cohorts import History
from bayesmerge.games.lifecycle.data import HISTORY, LifecycleData, annual_table, prepare
from bayesmerge.games.lifecycle.economy import Economy, build_economy
from bayesmerge.games.lifecycle.equilibrium import Anchor
from bayesmerge.games.lifecycle.paper import replicate
from bayesmerge.games.lifecycle.plans import gain_from_other_plans
from bayesmerge.games.lifecycle.policies import EntryPolicy
from bayesmerge.games.lifecycle.settings import QUARTERS_A_YEAR, LifecycleSettings, lifecycle_parameters
from bayesmerge.games.protocol import Evaluation, Evidence, Game, OwnEstimate, Parameter, Parameters, Scenario
from bayesmerge.numerics.solution import Solution
from bayesmerge.tables.spec import Table

_TOLERATED_GAIN = 1e-4  # Over the entry cost.


def _two_step(game: "LifecycleGame", parameters: Parameters, data: LifecycleData, level: float) -> OwnEstimate:
    from bayesmerge.games.lifecycle.paper.two_step.estimator import with_standard_errors

    return with_standard_errors(data, game.settings)


class LifecycleGame(Game):
    """Firms time their entry into a product generation as entry costs fall, learn by producing, and exit."""

    settings_type = LifecycleSettings
    policy_type = EntryPolicy
    tables: ClassVar = {"main": HISTORY}
    measures: ClassVar = welfare.MEASURES
    compiler_options: ClassVar = compiled.COMPILER_OPTIONS
    estimators: ClassVar = {"two-step": _two_step}

    def parameters(self, data: LifecycleData) -> list[Parameter]:
        return lifecycle_parameters(self.settings, priced=data.price is not None, panel=data.panel is not None)

    def prepare(self, tables: Mapping[str, Table]) -> LifecycleData:
        return prepare(tables["main"], self.settings)

    def check_parameters(self, parameters: Parameters, data: LifecycleData) -> None:
        if parameters["elasticity"] == 1:
            raise InputError("consumer surplus is infinite when elasticity is 1. Raise it.")
        for name in ("entry_cost", "entry_shock", "exit_shock", "cost_shock", "spillover"):
            if parameters[name] == 0:
                raise InputError(f"{name} is 0, where the game is not defined. Give a small positive value.")

    def check_policy(self, policy: EntryPolicy, data: LifecycleData) -> None:
        if policy.protection_quarters > (longest := QUARTERS_A_YEAR * self.settings.horizon):
            raise InputError(
                f"protection_quarters is {policy.protection_quarters:g}, beyond the horizon. "
                f"Use {longest} to protect the pioneer for good, or raise the setting `horizon`."
            )

    def check_observed(
        self, tables: Mapping[str, Table], parameters: Parameters, data: LifecycleData, policy: EntryPolicy
    ) -> None:
        closed = data.year - data.year[0] + 1 <= policy.protection_quarters / QUARTERS_A_YEAR
        tables["main"].require(
            ~tables["main"].frame["year"].isin(data.year[closed & (data.n_firms > 1)]),
            None,
            "{year} has several firms, but the observed policy protects the pioneer all that year. Shorten it.",
        )

    def solve(self, parameters: Parameters, data: LifecycleData, policy: EntryPolicy, anchor: Any = None) -> Solution:
        return self._solved(parameters, policy, anchor).solution

    def compiled_solve(
        self, parameters: Parameters, data: LifecycleData, policy: EntryPolicy, anchor: Any = None
    ) -> Solution:
        evaluation, reached = self._measured(parameters, data, policy, anchor)
        converged: Any = (
            evaluation.converged and self._other_plans(parameters, policy, reached.unknowns) <= _TOLERATED_GAIN
        )
        return Solution(reached.unknowns, evaluation.residual, converged)

    def evaluate(self, parameters: Parameters, data: LifecycleData, policy: EntryPolicy, anchor: Any) -> Evaluation:
        return self._measured(parameters, data, policy, anchor).evaluation

    def follow(
        self, parameters: Parameters, data: LifecycleData, policy: EntryPolicy, anchor: Any
    ) -> tuple[Evaluation, None]:
        return self.evaluate(parameters, data, policy, anchor), None  # The anchor never selects the equilibrium.

    def anchor(self, parameters: Parameters, data: LifecycleData, policy: EntryPolicy) -> Anchor:
        cold = self._measured(parameters, data, policy, None).anchor
        if self.settings.production == "dynamic":
            return cold
        # A solve from bare unknowns measures its Jacobian there, and now they are the root.
        return self._measured(parameters, data, policy, cold.unknowns).anchor

    def hasty(self, anchor: Anchor) -> Anchor:
        return anchor._replace(patience=np.int64(HASTY)) if self.settings.production == "static" else anchor

    def starts(
        self, parameters: Parameters, data: LifecycleData, policy: EntryPolicy, rng: np.random.Generator, count: int
    ) -> list[np.ndarray]:
        # Equilibria would differ in when firms expect crowding, so each start has a wave of high and low prices.
        years, starts = (
            np.arange(self.settings.horizon),
            np.zeros((count, *equilibrium.as_anchor(self.settings, None).unknowns.shape)),
        )
        starts[:, 0] = 0.1 * np.sin(years / rng.uniform(1, 8, (count, 1)) + rng.uniform(0, 2 * np.pi, (count, 1)))
        starts[:, 1:] = rng.uniform(0, 0.1, (count, starts.shape[1] - 1, 1))  # and in which cohorts race to learn
        return list(starts)

    def observe(self, parameters: Parameters, data: LifecycleData, policy: EntryPolicy, anchor: Any = None) -> Evidence:
        solution, life, _ = self._solved(parameters, policy, anchor)
        return Evidence(model.sites(self.settings, parameters, data, life), solution.converged)

    def outcomes(
        self, parameters: Parameters, data: LifecycleData, policy: EntryPolicy, solution: Solution
    ) -> dict[str, Any]:
        money = welfare.money_scale(self.settings, _unit_cost(parameters, data))
        return welfare.outcomes(self.settings, *self._life(parameters, policy, solution), money)

    def paths(
        self, parameters: Parameters, data: LifecycleData, policy: EntryPolicy, solution: Solution
    ) -> dict[str, Any]:
        return welfare.paths(self.settings, *self._life(parameters, policy, solution), _unit_cost(parameters, data))

    def periods(self, data: LifecycleData) -> np.ndarray:
        return data.year[0] + np.arange(self.settings.horizon)

    def simulate(
        self, parameters: Parameters, data: LifecycleData, policy: EntryPolicy, rng: np.random.Generator
    ) -> pd.DataFrame:
        evaluation, reached = self._measured(parameters, data, policy, None)
        if not evaluation.converged:
            raise SolveError("No equilibrium was found to simulate from. Widen the shocks, or raise the spillover.")
        _, life = compiled.life_at(self.settings, parameters, policy, reached.unknowns)
        return simulate.simulate(self.settings, parameters, data, life, rng)

    def summaries(self, table: pd.DataFrame) -> dict[str, pd.Series]:
        years = annual_table(table).set_index("year")
        return {**dict(years[["n_firms", "entries", "exits"]].items()), "output": years["n_firms"] * years["q_mean"]}

    def deviation_gain(
        self, parameters: Parameters, data: LifecycleData, policy: EntryPolicy, solution: Solution
    ) -> float:
        rebate = equilibrium.learning_value(self.settings, np.asarray(solution.value))
        economy, life = compiled.life_at(self.settings, parameters, policy, solution.value)
        gain = deviation.deviation_gain(self.settings, economy, life, rebate)
        return gain * float(welfare.money_scale(self.settings, _unit_cost(parameters, data)))

    def exhibits(
        self,
        parameters: Parameters,
        data: LifecycleData,
        draws: Mapping[str, np.ndarray],
        scenarios: Mapping[str, Scenario],
    ) -> dict[str, pd.DataFrame | Chart | str]:
        anchors = {s.policy: self.anchor({**parameters, **s.overrides}, data, s.policy) for s in scenarios.values()}

        def solved(point: Parameters, scenario: Scenario) -> compiled.Measured:
            return self._measured({**point, **scenario.overrides}, data, scenario.policy, anchors[scenario.policy])

        def outcomes(point: Parameters, scenario: Scenario) -> dict[str, float]:
            result = solved(point, scenario).evaluation
            paid = np.polyval((result.paths["entries"] * result.paths["entry_cost"])[::-1], self.settings.discount)
            measures: dict[str, Any] = result.outcomes | {"entry_costs": paid}
            return measures if result.converged else dict.fromkeys(measures, np.nan)

        def gain(point: Parameters, scenario: Scenario) -> float:
            result, reached = solved(point, scenario)
            point = {**point, **scenario.overrides}
            return self._other_plans(point, scenario.policy, reached.unknowns) if result.converged else np.nan

        points, found = pd.DataFrame(draws), dict[str, pd.DataFrame | Chart | str]()
        found |= exhibits.surplus_exhibits(outcomes, parameters, points, scenarios)
        if self.settings.production == "dynamic":
            found |= exhibits.output_check(gain, points, scenarios, _TOLERATED_GAIN)
        if data.price is not None:
            found["Entry costs in money (price x output)"] = welfare.costs_in_money(self.settings, draws)
        return found

    def remarks(
        self, parameters: Parameters, data: LifecycleData, policy: EntryPolicy, solution: Solution
    ) -> list[str]:
        if solution.converged or self.settings.production == "static":
            return []
        cause = (
            "At the root that was found, a firm gains by another plan of output, so it is no equilibrium."
            if solution.residual <= TOLERANCE
            else "No root was found in which older firms keep their lead and none sells more than the whole market."
        )
        return [f"{cause} Private learning may be too strong: raise spillover, or lower own_learning."]

    def replicate(
        self, parameters: Parameters, data: LifecycleData, scenarios: Mapping[str, Scenario]
    ) -> dict[tuple[str, str], float]:
        return replicate.replicate(
            self.settings, parameters, data, partial(self.evaluate, parameters, data, anchor=None)
        )

    def _other_plans(self, parameters: Parameters, policy: EntryPolicy, unknowns: Any) -> float:
        """The gain from another plan of output, over the entry cost. With static production firms make no plans."""
        if self.settings.production == "static":
            return 0.0
        economy, life = compiled.life_at(self.settings, parameters, policy, unknowns)
        rebate = equilibrium.learning_value(self.settings, np.asarray(unknowns))
        return gain_from_other_plans(self.settings.discount, economy, life, rebate) / float(parameters["entry_cost"])

    def _life(self, parameters: Parameters, policy: EntryPolicy, solution: Solution) -> tuple[Economy, History]:
        economy = build_economy(self.settings, parameters, policy)
        return economy, equilibrium.expected_history(self.settings, economy, solution.value)

    def _solved(self, parameters: Parameters, policy: EntryPolicy, anchor: Any) -> equilibrium.Solved:
        economy = build_economy(self.settings, parameters, policy)
        return equilibrium.solve_equilibrium(self.settings, economy, equilibrium.as_anchor(self.settings, anchor))

    def _measured(
        self, parameters: Parameters, data: LifecycleData, policy: EntryPolicy, anchor: Any
    ) -> compiled.Measured:
        return compiled.solve_and_measure(self.settings, parameters, policy, anchor, priced=data.price is not None)


def _unit_cost(parameters: Parameters, data: LifecycleData) -> Array | None:
    return None if data.price is None else parameters["unit_cost"]
