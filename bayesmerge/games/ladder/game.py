"""The quality ladder behind the Game protocol."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd

from bayesmerge.errors import InputError
from bayesmerge.games.ladder import deviation, model, simulate, welfare
from bayesmerge.games.ladder.bellman import primitives_of
from bayesmerge.games.ladder.data import PANEL, LadderData, prepare, snapshots, warn_of_capped_moves
from bayesmerge.games.ladder.equilibrium import Anchor, anchor_at, find_equilibrium, priced, solve_ladder, zero_values
from bayesmerge.games.ladder.investment import action_menu, feasible_actions
from bayesmerge.games.ladder.paper import replicate
from bayesmerge.games.ladder.policies import MergerPolicy, allowed_mergers
from bayesmerge.games.ladder.settings import PARAMETERS, LadderSettings, check_parameters
from bayesmerge.games.protocol import Evaluation, Evidence, Game, Parameter, Parameters, Scenario
from bayesmerge.numerics.solution import Solution
from bayesmerge.tables.spec import Table


class LadderGame(Game):
    """Firms climb a moving quality ladder, enter, leave and buy each other, in many independent markets."""

    settings_type = LadderSettings
    policy_type = MergerPolicy
    tables: ClassVar = {"main": PANEL}
    measures: ClassVar = welfare.MEASURES

    def parameters(self, data: LadderData) -> tuple[Parameter, ...]:
        return PARAMETERS

    def prepare(self, tables: Mapping[str, Table]) -> LadderData:
        return prepare(tables["main"], self.settings.ladder)

    def check_parameters(self, parameters: Parameters, data: LadderData) -> None:
        check_parameters(parameters, self.settings)

    def check_policy(self, policy: MergerPolicy, data: LadderData) -> None:
        if policy.protected_quality > self.settings.levels:
            raise InputError(f"protected_quality is above the ladder's {self.settings.levels} levels. Lower it.")

    def check_observed(
        self, tables: Mapping[str, Table], parameters: Parameters, data: LadderData, policy: MergerPolicy
    ) -> None:
        ladder = self.settings.ladder
        allowed = np.asarray(allowed_mergers(ladder, policy))
        for seen in snapshots(tables["main"], ladder):
            if seen.pair < len(allowed) and not allowed[seen.pair, seen.state(ladder)]:
                cause = "the policy in force forbids this acquisition. Correct the row, or change `observed_policy`."
                raise tables["main"].error(seen.rows[ladder.pairs[seen.pair, 1]], "acquired_by", cause)
        if min(parameters["innovation_cap"], parameters["entrant_quality_cap"]) < ladder.levels:
            warn_of_capped_moves(tables["main"], ladder, np.asarray(feasible_actions(self.settings, parameters)))

    def solve(self, parameters: Parameters, data: LadderData, policy: MergerPolicy, anchor: Any = None) -> Solution:
        return solve_ladder(self.settings, parameters, primitives_of(self.settings, parameters, policy), anchor)

    def compiled_solve(
        self, parameters: Parameters, data: LadderData, policy: MergerPolicy, anchor: Any = None
    ) -> Solution:
        return find_equilibrium(self.settings, parameters, policy, anchor)

    def anchor(self, parameters: Parameters, data: LadderData, policy: MergerPolicy) -> Anchor:
        return anchor_at(self.settings, parameters, policy)

    def evaluate(self, parameters: Parameters, data: LadderData, policy: MergerPolicy, anchor: Any) -> Evaluation:
        solution = find_equilibrium(self.settings, parameters, policy, anchor)
        found = self._measure(parameters, data, policy, solution)
        return Evaluation(found.outcomes, found.paths, solution.residual, solution.converged)

    def starts(
        self, parameters: Parameters, data: LadderData, policy: MergerPolicy, rng: np.random.Generator, count: int
    ) -> list[np.ndarray]:
        # Equilibria differ in who is expected to fight, so each start gives every view its own taste for climbing.
        views, actions = zero_values(self.settings).shape
        slopes = rng.uniform(0, 2 * float(parameters["step_cost_high"]), (count, views, 1))
        return list(slopes * np.arange(actions))

    def observe(self, parameters: Parameters, data: LadderData, policy: MergerPolicy, anchor: Any = None) -> Evidence:
        primitives = primitives_of(self.settings, parameters, policy)
        solution = solve_ladder(self.settings, parameters, primitives, anchor)
        return model.observe(self.settings.ladder, primitives, solution, data)

    def outcomes(
        self, parameters: Parameters, data: LadderData, policy: MergerPolicy, solution: Solution
    ) -> dict[str, Any]:
        primitives = primitives_of(self.settings, parameters, policy)
        return welfare.measure(self.settings, parameters, primitives, solution.value, data.last_state).outcomes

    def paths(
        self, parameters: Parameters, data: LadderData, policy: MergerPolicy, solution: Solution
    ) -> dict[str, Any]:
        primitives = primitives_of(self.settings, parameters, policy)
        return welfare.measure(self.settings, parameters, primitives, solution.value, data.last_state).paths

    def periods(self, data: LadderData) -> np.ndarray:
        return np.max(data.first_period + data.periods) - 1 + np.arange(self.settings.horizon)

    def simulate(
        self, parameters: Parameters, data: LadderData, policy: MergerPolicy, rng: np.random.Generator
    ) -> pd.DataFrame:
        return self.simulate_near(parameters, data, policy, rng, None)

    def simulate_near(
        self, parameters: Parameters, data: LadderData, policy: MergerPolicy, rng: np.random.Generator, anchor: Any
    ) -> pd.DataFrame:
        data = jax.device_get(data)
        solution = self.equilibrium(parameters, data, policy, anchor)
        chain = jax.device_get(self._measure(parameters, data, policy, solution).chain)
        return simulate.simulate(self.settings.ladder, parameters, chain.strategy, chain.mergers, data, rng)

    def summaries(self, table: pd.DataFrame) -> dict[str, pd.Series]:
        return simulate.summaries(table)

    def deviation_gain(
        self, parameters: Parameters, data: LadderData, policy: MergerPolicy, solution: Solution
    ) -> float:
        primitives, synergy = priced(self.settings, parameters, policy), float(parameters["synergy"])
        return deviation.deviation_gain(self.settings.ladder, primitives, synergy, np.asarray(solution.value))

    def approximation_errors(
        self, parameters: Parameters, data: LadderData, policy: MergerPolicy, anchor: Any
    ) -> dict[str, float]:
        """The change in each rate when four times as many cost types respond to the same equilibrium values."""
        finer = self.settings.model_copy(update={"cost_types": 4 * self.settings.cost_types})
        solution = find_equilibrium(self.settings, parameters, policy, anchor)
        primitives = priced(self.settings, parameters, policy)
        used, better = (
            welfare.measure(self.settings, parameters, primitives._replace(menu=menu), solution.value).outcomes
            for menu in (primitives.menu, _menu(finer, dict(parameters)))
        )
        return {
            f"cost_types_{name}": abs(float(better[name] - used[name])) if solution.converged else np.nan
            for name in ("innovation_rate", "entry_rate", "merger_rate")
        }

    def replicate(
        self, parameters: Parameters, data: LadderData, scenarios: Mapping[str, Scenario]
    ) -> dict[tuple[str, str], float]:
        return replicate.replicate(self.settings, parameters)

    def _measure(
        self, parameters: Parameters, data: LadderData, policy: MergerPolicy, solution: Solution
    ) -> welfare.Measured:
        primitives = priced(self.settings, parameters, policy)
        return welfare.measure(self.settings, parameters, primitives, solution.value, np.asarray(data.last_state))


_menu = jax.jit(action_menu, static_argnums=0)
