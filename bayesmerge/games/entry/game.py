"""The entry game behind the Game protocol."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import expit

from bayesmerge.errors import InputError
from bayesmerge.games.entry import deviation, equilibrium, model, simulate, welfare
from bayesmerge.games.entry.data import PANEL, EntryData, prepare
from bayesmerge.games.entry.equilibrium import Anchor, Payoffs, cold_start
from bayesmerge.games.entry.market_types import type_effects, type_log_chances
from bayesmerge.games.entry.policies import EntryPolicy
from bayesmerge.games.entry.settings import EntrySettings
from bayesmerge.games.protocol import Evaluation, Evidence, Game, Parameter, Parameters, Scenario
from bayesmerge.numerics.solution import Solution
from bayesmerge.tables.spec import Table


class EntryGame(Game):
    """Firms choose each year, at once, whether to be active in each of many independent markets."""

    settings_type = EntrySettings
    policy_type = EntryPolicy
    tables: ClassVar = {"main": PANEL}
    measures: ClassVar = welfare.MEASURES

    def parameters(self, data: EntryData) -> list[Parameter]:
        typed = self.settings.market_types > 1
        return [
            *(Parameter(f"fixed_effect_{i + 1}", f"Firm {i + 1}'s yearly profit intercept") for i in range(data.firms)),
            Parameter("size_effect", "Profit from one more class of market size"),
            Parameter("competition", "Profit lost for each unit of ln(1 + active rivals)"),
            Parameter("entry_cost", "Sunk cost of entering a market"),
            Parameter("type_spread", "Standard deviation of profit between market types", lower=0, used=typed),
            Parameter("type_on_first_firms", "Lean to better types, for each firm at a market's start", used=typed),
            Parameter("type_on_first_size", "The same for each class of its first size", used=typed),
        ]

    def prepare(self, tables: Mapping[str, Table]) -> EntryData:
        return prepare(tables["main"], self.settings)

    def check_policy(self, policy: EntryPolicy, data: EntryData) -> None:
        if policy.removed_firm > data.firms:
            raise InputError(f"removed_firm is {policy.removed_firm}, but the data have {data.firms} firms. Lower it.")

    def check_observed(
        self, tables: Mapping[str, Table], parameters: Parameters, data: EntryData, policy: EntryPolicy
    ) -> None:
        if policy.removed_firm and tables["main"].numbered("active")[:, policy.removed_firm - 1].any():
            tables["main"].warn(
                f"firm {policy.removed_firm} is active, but the policy in force in the data has closed it, so its "
                "choices are not fitted. Name another observed_policy."
            )

    def solve(self, parameters: Parameters, data: EntryData, policy: EntryPolicy, anchor: Any = None) -> Solution:
        start = cold_start(data, self.settings) if anchor is None else anchor
        solution = equilibrium.solve(Payoffs.of(parameters, data, policy, self.settings), start)
        return solution._replace(value=solution.value[0])

    def anchor(self, parameters: Parameters, data: EntryData, policy: EntryPolicy) -> Anchor:
        return equilibrium.anchor(parameters, data, policy, self.settings, cold_start(data, self.settings))

    def follow(
        self, parameters: Parameters, data: EntryData, policy: EntryPolicy, anchor: Any
    ) -> tuple[Evaluation, Anchor]:
        start = np.asarray(anchor.point)[0] if isinstance(anchor, Anchor) else anchor
        moved = equilibrium.anchor(parameters, data, policy, self.settings, np.asarray(start))
        return self.evaluate(parameters, data, policy, moved), moved

    def starts(
        self, parameters: Parameters, data: EntryData, policy: EntryPolicy, rng: np.random.Generator, count: int
    ) -> list[np.ndarray]:
        # Equilibria differ in which firm the others expect to be aggressive, so each start favours some firms.
        return [cold_start(data, self.settings) + rng.normal(0, 4, data.firms) for _ in range(count)]

    def observe(self, parameters: Parameters, data: EntryData, policy: EntryPolicy, anchor: Any = None) -> Evidence:
        return model.observe(self.solve(parameters, data, policy, anchor), parameters, data, policy.removed_firm)

    def outcomes(
        self, parameters: Parameters, data: EntryData, policy: EntryPolicy, solution: Solution
    ) -> dict[str, Any]:
        payoffs = Payoffs.of(parameters, data, policy, self.settings)
        return welfare.outcomes(solution.value, payoffs, parameters, data, policy)

    def paths(self, parameters: Parameters, data: EntryData, policy: EntryPolicy, solution: Solution) -> dict[str, Any]:
        return welfare.paths(solution.value, Payoffs.of(parameters, data, policy, self.settings), parameters, data)

    def periods(self, data: EntryData) -> np.ndarray:
        # Paths pool markets by the years since their first, which are calendar years only if all start together.
        return (0 if np.ptp(data.first_year) else data.first_year.min()) + np.arange(len(data.observed_for))

    def simulate(
        self, parameters: Parameters, data: EntryData, policy: EntryPolicy, rng: np.random.Generator
    ) -> pd.DataFrame:
        anchor = self.anchor(parameters, data, policy)
        # An anchor is as a rule accurate enough to draw from, which spares compiling another solve.
        close = float(anchor.residual) < 1e-5
        log_odds = np.asarray(anchor.point)[0] if close else self.equilibrium(parameters, data, policy, anchor).value
        types = np.exp(type_log_chances(parameters, data, self.settings.market_types))
        return simulate.simulate(_active(log_odds, policy), types, data, self.settings, rng)

    def summaries(self, table: pd.DataFrame) -> dict[str, pd.Series]:
        now, before = (table.filter(regex=rf"^{name}\d+$").to_numpy() for name in ("active", "lactive"))
        known = np.ones(len(table), bool)
        if not before.size:
            before = np.roll(now, 1, axis=0)
            known = (table["market"].eq(table["market"].shift()) & table["year"].diff().eq(1)).to_numpy(bool)
        counts = {"active_firms": now.sum(1), "entries": (now > before).sum(1), "exits": (now < before).sum(1)}
        return dict(pd.DataFrame(counts)[known].groupby(table["year"].to_numpy()[known]).mean().items())

    def deviation_gain(self, parameters: Parameters, data: EntryData, policy: EntryPolicy, solution: Solution) -> float:
        effects = np.asarray(type_effects(parameters, self.settings.market_types))
        gains = [
            deviation.deviation_gain(active, parameters, data, policy, self.settings.discount, effect)
            for active, effect in zip(np.split(_active(solution.value, policy), len(effects)), effects, strict=True)
        ]
        return float(np.max(gains))

    def cautions(self, parameters: Parameters, data: EntryData) -> list[str]:
        if parameters["competition"] >= 0 or data.firms == 1:
            return []
        remedy = "Set market_types = 3" if self.settings.market_types == 1 else "Raise market_types"
        return [
            f"competition is negative ({float(parameters['competition']):.3g}), so rivals seem to raise profit. That "
            "is what unobserved differences between markets produce, since good markets draw every firm. "
            f"{remedy}, or measure size better, before you report it or any policy's effect."
        ]

    def replicate(
        self, parameters: Parameters, data: EntryData, scenarios: Mapping[str, Scenario]
    ) -> dict[tuple[str, str], float]:
        cells = {}
        for name, scenario in scenarios.items():
            evaluation = self.evaluate({**parameters, **scenario.overrides}, data, scenario.policy, None)
            if evaluation.converged:
                cells["counterfactual", f"active_firms {name}"] = float(evaluation.outcomes["active_firms"])
        return cells


def _active(log_odds: np.ndarray, policy: EntryPolicy) -> np.ndarray:
    return expit(np.asarray(log_odds)) * (np.arange(1, log_odds.shape[1] + 1) != policy.removed_firm)
