"""The consolidation game behind the Game protocol."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd

from bayesmerge.errors import InputError
from bayesmerge.games.charts import Chart
from bayesmerge.games.consolidation import deviation, equilibrium, model, resolution, simulate, welfare
from bayesmerge.games.consolidation.data import HISTORY, MARKET, History, prepare, reduce, summaries
from bayesmerge.games.consolidation.exhibits import predictive_exhibits
from bayesmerge.games.consolidation.interpolation import unseen_levels
from bayesmerge.games.consolidation.paper import replicate
from bayesmerge.games.consolidation.policies import MergerPolicy
from bayesmerge.games.consolidation.primitives import horizon
from bayesmerge.games.consolidation.settings import (
    HIGHEST_FRONTIER,
    MONTHS_A_YEAR,
    ConsolidationSettings,
    parameters_of,
)
from bayesmerge.games.consolidation.strategies import Strategies
from bayesmerge.games.protocol import Evaluation, Evidence, Game, Parameter, Parameters, Scenario
from bayesmerge.numerics.solution import Solution
from bayesmerge.tables.options import note
from bayesmerge.tables.spec import Table
from bayesmerge.tasks.runner import side_by_side

_AGREEMENT = 0.02  # in the log-likelihood


class ConsolidationGame(Game):
    """Each month at most one player, picked at random, may exit, innovate, buy a rival or enter."""

    settings_type = ConsolidationSettings
    policy_type = MergerPolicy
    tables: ClassVar = {"main": HISTORY, "market": MARKET}
    measures: ClassVar = welfare.MEASURES
    uniqueness = "One player moves at a time and the horizon is finite, so backward induction gives one equilibrium."
    refinement = "Set frontier_nodes = 64 (or 8, if that is too large) and firm_margin to max_firms, and fit again."
    failure = (
        f"The frontier runs to level {HIGHEST_FRONTIER}, values overflow, or they need a finer grid than fits in "
        "memory. Lower the elasticity, frontier_step or the frontier's trend, or raise logit_scale."
    )

    def parameters(self, data: History) -> Sequence[Parameter]:
        return parameters_of(self.settings)

    def prepare(self, tables: Mapping[str, Table]) -> History:
        return prepare(tables, self.settings)

    def check_parameters(self, parameters: Parameters, data: History) -> None:
        if parameters.get("depreciation_rate", 0) * self.settings.max_firms > 1:
            raise InputError(
                f"depreciation_rate can be at most 1/{self.settings.max_firms}, since one firm falls at a time. "
                "Lower it, or max_firms."
            )

    def cautions(self, parameters: Parameters, data: History) -> list[str]:
        found, most = [], self.settings.max_firms
        if parameters.get("depreciation_rate", 0) * most >= 0.8:
            found.append(
                f"depreciation_rate is near 1/{most}, the most that the game can use, so firms may fall more often "
                "than it allows. Use coarser levels, or lower max_firms."
            )
        prices = np.asarray(welfare.observed_prices(self.settings, parameters, data))
        if np.mean(prices > self.settings.choke_price) > 0.25:
            found.append(
                f"The price is often above choke_price ({self.settings.choke_price:g}), where consumer surplus counts "
                "as negative, so do not quote its level or any percentage of it or of total surplus. Set choke_price "
                f"above {np.nanmax(prices):.3g}."
            )
        return found

    def check_policy(self, policy: MergerPolicy, data: History) -> None:
        if not 0 < horizon(data.market, policy) < len(data.market.months):
            raise InputError(f"end_year must lie between the first year and end_month, {self.settings.end_month}.")
        for option, switch in (("hhi_increase_cap", "hhi_cap"), ("credited_synergy", "price_cap")):
            if getattr(policy, switch) is None and getattr(policy, option) != getattr(MergerPolicy(), option):
                note(f"a policy has {option}, which does nothing without {switch}. Set that too")
        if policy.promised().threshold > policy.threshold:
            raise InputError("promised_threshold is above threshold. A surprise can only tighten the rule; lower it.")

    def check_observed(
        self, tables: Mapping[str, Table], parameters: Parameters, data: History, policy: MergerPolicy
    ) -> None:
        if policy.promised_threshold is not None or horizon(data.market, policy) < len(data.moves):
            raise InputError(
                "the observed policy cannot be a surprise, or end before the data do. Set observed_policy."
            )
        under_policy, at_all = jax.device_get(_possible(self.settings, parameters, data, policy))
        rows = data.rows if data.transitions is None else data.rows[data.transitions.months]
        if not at_all.all():
            cause = "this state needs a fall, a synergy or a step of the trend whose rate is zero. Raise the rate."
            raise tables["main"].error(rows[at_all.argmin()], None, cause)
        if not under_policy.all():
            merger = "this merger" if data.transitions is None else "the merger that leads to this state"
            cause = f"the observed policy forbids {merger}. Check it, or name a looser observed_policy."
            raise tables["main"].error(
                rows[under_policy.argmin()], "event" if data.transitions is None else None, cause
            )

    def anchor(self, parameters: Parameters, data: History, policy: MergerPolicy) -> None:
        return None

    def solve(self, parameters: Parameters, data: History, policy: MergerPolicy, anchor: Any = None) -> Solution:
        return equilibrium.solve(self.settings, parameters, data, policy)

    def observe(self, parameters: Parameters, data: History, policy: MergerPolicy, anchor: Any = None) -> Evidence:
        return model.observe(self.settings, parameters, data, policy)

    def outcomes(
        self, parameters: Parameters, data: History, policy: MergerPolicy, solution: Solution
    ) -> dict[str, Any]:
        return welfare.measure(self.settings, parameters, data, policy, solution.value)[0]

    def paths(self, parameters: Parameters, data: History, policy: MergerPolicy, solution: Solution) -> dict[str, Any]:
        return welfare.measure(self.settings, parameters, data, policy, solution.value)[1]

    def periods(self, data: History) -> np.ndarray:
        return np.asarray(data.market.months) / MONTHS_A_YEAR

    def evaluate(self, parameters: Parameters, data: History, policy: MergerPolicy, anchor: Any = None) -> Evaluation:
        return resolution.resolve(self.settings, parameters, data, policy).evaluation

    def strategies(self, parameters: Parameters, data: History, policy: MergerPolicy) -> Strategies:
        """Firm values, acquisition prices and choice curves; under a surprise, those before it."""
        return Strategies(self.settings, parameters, data, policy.promised())

    def simulate(
        self, parameters: Parameters, data: History, policy: MergerPolicy, rng: np.random.Generator
    ) -> pd.DataFrame:
        return simulate.simulate(self.settings, parameters, data, policy, rng)

    def summaries(self, table: pd.DataFrame) -> dict[str, pd.Series]:
        return summaries(table, self.settings)

    def deviation_gain(self, parameters: Parameters, data: History, policy: MergerPolicy, solution: Solution) -> float:
        return deviation.deviation_gain(self.settings, parameters, data, policy, np.asarray(solution.value.values))

    def unreduced(self, data: History, frontier_nodes: int = HIGHEST_FRONTIER) -> tuple["ConsolidationGame", History]:
        """This game on every number of firms and, by default, frontier level; and the data prepared for it."""
        settings = self.settings.unreduced(frontier_nodes)
        reduction = reduce(settings, data.states, data.frontier, data.watched)
        return ConsolidationGame(settings), data._replace(reduction=reduction)

    def approximation_errors(
        self, parameters: Parameters, data: History, policy: MergerPolicy, anchor: Any = None
    ) -> dict[str, float]:
        # Twice the nodes are far quicker than every level, and as good a witness where they agree.
        finer, finer_data = self.unreduced(data, 8 if self.settings.frontier_nodes == 4 else HIGHEST_FRONTIER)
        pair = (self, data), (finer, finer_data)

        def in_likelihood() -> dict[str, float]:
            used = float(_log_likelihood(self, parameters, data, policy))

            def gap(game: ConsolidationGame, own: History) -> float:
                return abs(used - float(_log_likelihood(game, parameters, own, policy)))

            # The finer nodes reach no higher, and so are no witness to what a far frontier would pay.
            unseen = self.settings.frontier_levels - data.reduction.near.nodes[0, -1]
            if unseen <= unseen_levels(self.settings, parameters) and (small := gap(finer, finer_data)) < _AGREEMENT:
                return {"log_likelihood": small}
            return {"log_likelihood": gap(*self.unreduced(data))}

        def in_welfare() -> dict[str, float]:
            if resolution.solve_bytes(finer.settings, data) > resolution.LARGEST_SOLVE:
                return {}
            used, better = (game.evaluate(parameters, own, policy).outcomes["total_surplus"] for game, own in pair)
            return {"total_surplus_share": abs(float(used / better - 1))}

        first, second = side_by_side(lambda measure: measure(), (in_likelihood, in_welfare))
        return first | second

    def exhibits(
        self, parameters: Parameters, data: History, draws: Mapping[str, np.ndarray], scenarios: Mapping[str, Scenario]
    ) -> dict[str, pd.DataFrame | Chart | str]:
        fan = predictive_exhibits(self.settings, draws, data, next(iter(scenarios.values())).policy)
        name, baseline = next((name, scenario) for name, scenario in scenarios.items() if scenario.against == name)
        tables = self.strategies({**parameters, **baseline.overrides}, data, baseline.policy).exhibits()
        return fan | {f"{title} ({name})": table for title, table in tables.items()}

    def replicate(
        self, parameters: Parameters, data: History, scenarios: Mapping[str, Scenario]
    ) -> dict[tuple[str, str], float]:
        return replicate.replicate(self.settings, parameters, data)


_possible = jax.jit(model.possible, static_argnums=0)


@partial(jax.jit, static_argnums=0)
def _log_likelihood(game: ConsolidationGame, parameters: Parameters, data: History, policy: MergerPolicy) -> Any:
    return sum(terms.sum() for terms in game.observe(parameters, data, policy).pointwise().values())
