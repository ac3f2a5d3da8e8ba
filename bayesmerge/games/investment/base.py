"""What the game is for any kind of data: solving a policy, measuring it, and saying what was found."""

from typing import Any, ClassVar

import jax
import numpy as np

from bayesmerge.errors import InputError
from bayesmerge.games.investment import deviation, findings, policies, welfare
from bayesmerge.games.investment.equilibrium import Equilibrium
from bayesmerge.games.investment.path.explain import firm_results
from bayesmerge.games.investment.path.primitives import primitives
from bayesmerge.games.investment.path.search import other_starts
from bayesmerge.games.investment.policies import MergerPolicy, industry_under
from bayesmerge.games.protocol import Evaluation, Game, Parameters
from bayesmerge.numerics.solution import Solution


class MergerGame(Game):
    """Cournot rivals invest each year in capital that lowers their costs, up to a final year.

    Its data have `settings`, `rivals`, `competitors`, `merger_year` and `final_year`, and a `policies.scenario`.
    Every solve starts from the present industry, so there is no anchor; one that is given is another start.
    """

    policy_type = MergerPolicy
    measures: ClassVar = welfare.MEASURES

    def check_policy(self, policy: MergerPolicy, data: Any) -> None:
        if not policy.merger and (policy.efficiency != 1 or policy.investment != "endogenous"):
            raise InputError("efficiency and investment describe a merger. Add merger = true, or remove them.")
        policies.check_divestiture(policy.divest or {}, data, "divest")

    def solve(self, parameters: Parameters, data: Any, policy: MergerPolicy, anchor: Any = None) -> Solution:
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((dict(parameters), data, policy))):
            return self.compiled_solve(parameters, data, policy, anchor)
        level = self.settings.grid_level if policies.on_grid(data) else None
        return policies.traced_solve(parameters, data, policy, level)

    def compiled_solve(self, parameters: Parameters, data: Any, policy: MergerPolicy, anchor: Any = None) -> Solution:
        return policies.solve_policy(parameters, data, policy, anchor)

    def equilibrium(self, parameters: Parameters, data: Any, policy: MergerPolicy, anchor: Any = None) -> Solution:
        return policies.required(parameters, data, policy, anchor)

    def anchor(self, parameters: Parameters, data: Any, policy: MergerPolicy) -> None:
        return None

    def starts(
        self, parameters: Parameters, data: Any, policy: MergerPolicy, rng: np.random.Generator, count: int
    ) -> list[Equilibrium]:
        # Other equilibria would differ in who is expected to stay, or else to grow.
        path = np.log(policies.capital_under(parameters, data, policy, grid=False).value.T).copy()
        guesses = list(path[0] + (path - path[0]) * rng.uniform(0.5, 1.5, (count, 1, path.shape[1])))
        if self.settings.firms_may_quit:
            guesses[:0] = other_starts(primitives(industry_under(parameters, data, policy.for_investment())), path)
        return [Equilibrium(None, np.exp(guess.T)) for guess in guesses[:count]]

    def outcomes(self, parameters: Parameters, data: Any, policy: MergerPolicy, solution: Solution) -> dict[str, Any]:
        return welfare.accounts(parameters, data, policy, solution.value.capital)[0]

    def paths(self, parameters: Parameters, data: Any, policy: MergerPolicy, solution: Solution) -> dict[str, Any]:
        return welfare.accounts(parameters, data, policy, solution.value.capital)[1]

    def periods(self, data: Any) -> np.ndarray:
        return np.arange(data.merger_year, data.final_year + 1)

    def evaluate(self, parameters: Parameters, data: Any, policy: MergerPolicy, anchor: Any) -> Evaluation:
        if anchor is None:
            capital, residual, converged = policies.capital_under(parameters, data, policy)
        else:
            (_, capital), residual, converged = policies.solve_policy(parameters, data, policy, anchor)
        return Evaluation(*welfare.accounts(parameters, data, policy, capital), np.asarray(residual), converged)

    def follow(self, parameters: Parameters, data: Any, policy: MergerPolicy, anchor: Any) -> tuple[Evaluation, None]:
        return self.evaluate(parameters, data, policy, anchor), None

    def deviation_gain(self, parameters: Parameters, data: Any, policy: MergerPolicy, solution: Solution) -> float:
        industry = industry_under(parameters, data, policy.for_investment())
        level = getattr(self.settings, "grid_level", 0)
        return deviation.deviation_gain(industry, level, solution.value, self.settings.firms_may_quit)

    def details(self, parameters: Parameters, data: Any, policy: MergerPolicy, solution: Solution) -> dict[str, Any]:
        if not solution.converged:
            return {"firms": {}}
        industry, capital = industry_under(parameters, data, policy), solution.value.capital
        path = np.log(capital if len(capital) == len(industry.capital) else policies.combine(capital)).T.copy()
        names, unit = data.competitors(policy.merger), float(industry.capital_unit)
        return {"firms": firm_results(primitives(industry), path, names, data.merger_year, unit)}

    def remarks(self, parameters: Parameters, data: Any, policy: MergerPolicy, solution: Solution) -> list[str]:
        if not solution.converged:
            return [policies.failure(parameters, data, policy)]
        sentences = findings.who_stays(parameters, data, policy.for_investment(), solution.value.capital)
        if solution.value.values is None and policies.on_grid(data):
            sentences.append("The grid failed here, so this is the solution along the path, which is less exact.")
        return sentences + ([] if policy.merger else findings.capital_swing(parameters, data))
