"""The entry game behind the Game protocol."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayesmerge.errors import InputError
from bayesmerge.games.entry import deviation, equilibrium, model, simulate, welfare
from bayesmerge.games.entry.data import PANEL, EntryData, prepare
from bayesmerge.games.entry.policies import EntryPolicy
from bayesmerge.games.entry.settings import EntrySettings
from bayesmerge.games.protocol import Evidence, Game, Parameter, Parameters, Scenario
from bayesmerge.numerics.solution import Solution
from bayesmerge.tables.spec import Table


class EntryGame(Game):
    """Firms choose each year, at once, whether to be active in each of many independent markets."""

    settings_type = EntrySettings
    policy_type = EntryPolicy
    tables: ClassVar = {"main": PANEL}
    measures: ClassVar = welfare.MEASURES

    def parameters(self, data: EntryData) -> list[Parameter]:
        return [
            *(Parameter(f"fixed_effect_{i + 1}", f"Firm {i + 1}'s yearly profit intercept") for i in range(data.firms)),
            Parameter("size_effect", "Profit from one more class of market size"),
            Parameter("competition", "Profit lost for each unit of ln(1 + active rivals)"),
            Parameter("entry_cost", "Sunk cost of entering a market"),
        ]

    def prepare(self, tables: Mapping[str, Table]) -> EntryData:
        return prepare(tables["main"], self.settings)

    def check_policy(self, policy: EntryPolicy, data: EntryData) -> None:
        if policy.removed_firm > data.firms:
            raise InputError(f"removed_firm is {policy.removed_firm}, but the data have {data.firms} firms. Lower it.")

    def solve(self, parameters: Parameters, data: EntryData, policy: EntryPolicy, anchor: Any = None) -> Solution:
        return equilibrium.solve(parameters, data, policy, self.settings.discount, anchor)

    def starts(
        self, parameters: Parameters, data: EntryData, policy: EntryPolicy, rng: np.random.Generator, count: int
    ) -> list[np.ndarray]:
        # Equilibria differ in which firm the others expect to be aggressive, so each start favours some firms.
        return [4.0 * equilibrium.incumbency(data) - 2 + rng.normal(0, 4, data.firms) for _ in range(count)]

    def observe(self, parameters: Parameters, data: EntryData, policy: EntryPolicy, anchor: Any = None) -> Evidence:
        return model.observe(self.solve(parameters, data, policy, anchor), data)

    def outcomes(
        self, parameters: Parameters, data: EntryData, policy: EntryPolicy, solution: Solution
    ) -> dict[str, Any]:
        play = self._play(parameters, data, policy, solution)
        return welfare.outcomes(play, parameters, data, policy, self.settings.discount)

    def paths(self, parameters: Parameters, data: EntryData, policy: EntryPolicy, solution: Solution) -> dict[str, Any]:
        return welfare.paths(self._play(parameters, data, policy, solution), data)

    def periods(self, data: EntryData) -> np.ndarray:
        return data.first_year.min() + np.arange(len(data.observed_for))

    def simulate(
        self, parameters: Parameters, data: EntryData, policy: EntryPolicy, rng: np.random.Generator
    ) -> pd.DataFrame:
        solution = self.equilibrium(parameters, data, policy)
        return simulate.simulate(np.asarray(self._play(parameters, data, policy, solution).active), data, rng)

    def summaries(self, table: pd.DataFrame) -> dict[str, pd.Series]:
        now, before = (table.filter(regex=rf"^{name}\d+$").to_numpy() for name in ("active", "lactive"))
        counts = {"active_firms": now.sum(1), "entries": (now > before).sum(1), "exits": (now < before).sum(1)}
        return dict(pd.DataFrame(counts).groupby(table["year"].to_numpy()).mean().items())

    def deviation_gain(self, parameters: Parameters, data: EntryData, policy: EntryPolicy, solution: Solution) -> float:
        active = np.asarray(self._play(parameters, data, policy, solution).active)
        return deviation.deviation_gain(active, parameters, data, policy, self.settings.discount)

    def replicate(
        self, parameters: Parameters, data: EntryData, scenarios: Mapping[str, Scenario]
    ) -> dict[tuple[str, str], float]:
        cells = {}
        for name, scenario in scenarios.items():
            evaluation = self.evaluate({**parameters, **scenario.overrides}, data, scenario.policy, None)
            if evaluation.converged:
                cells["counterfactual", f"active_firms {name}"] = float(evaluation.outcomes["active_firms"])
        return cells

    def _play(
        self, parameters: Parameters, data: EntryData, policy: EntryPolicy, solution: Solution
    ) -> equilibrium.Play:
        return equilibrium.play(solution.value, parameters, data, policy, self.settings.discount)
