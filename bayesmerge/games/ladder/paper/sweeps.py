"""Comparative statics: long-run outcomes with and without mergers as one parameter moves (section 5)."""

from collections.abc import Sequence
from itertools import product

import pandas as pd

from bayesmerge.errors import InputError, unknown
from bayesmerge.games.ladder.equilibrium import Start, find_equilibrium, priced
from bayesmerge.games.ladder.policies import MergerPolicy
from bayesmerge.games.ladder.settings import PARAMETERS, LadderSettings, check_parameters
from bayesmerge.games.ladder.welfare import measure
from bayesmerge.games.protocol import Parameters
from bayesmerge.numerics.solution import Solution

REGIMES = {"no_mergers": MergerPolicy(allow_mergers=False), "mergers": MergerPolicy()}

SECTION_5 = {
    "entry_cost": (0.5, 1.5, 2.5, 3.5, 5.0, 7.0, 10.0),
    "synergy": (0.0, 0.1, 0.25, 0.5, 0.75, 1.0),
    "entrant_quality_cap": (10, 8, 6, 4, 2, 1),
    "innovation_cap": (10, 7, 5, 3, 1),
    "differentiation": (0.75, 1.0, 1.15, 1.25),
}


def sweep(
    settings: LadderSettings, parameters: Parameters, name: str, values: Sequence[float] | None = None
) -> pd.DataFrame:
    """A row for each regime and value of the parameter `name`; the paper's five have default `values`.

    As in the paper, each solve starts from the last. A row whose solve failed has no outcomes.
    """
    known = SECTION_5 if values is None else parameters
    if name not in known:
        raise unknown("parameter to sweep", name, known)
    values = SECTION_5[name] if values is None else values
    for value, declared in product(values, (one for one in PARAMETERS if one.name == name)):
        if not declared.lower <= value <= declared.upper:
            raise InputError(f"{name} is {value}. Give values from {declared.lower:g} to {declared.upper:g}.")
        check_parameters({**parameters, name: value}, settings)
    rows = []
    for regime, policy in REGIMES.items():
        start = None
        for value in values:
            solution, outcomes = steady_state(settings, {**parameters, name: value}, policy, start)
            start = solution.value if solution.converged else start
            rows.append({"policy": regime, name: value, "converged": bool(solution.converged), **outcomes})
    return pd.DataFrame(rows)


def steady_state(
    settings: LadderSettings, parameters: Parameters, policy: MergerPolicy, start: Start = None
) -> tuple[Solution, dict[str, float]]:
    """An equilibrium and its long-run means a period; there are none if the solve failed."""
    solution = find_equilibrium(settings, parameters, policy, start)
    means = measure(settings, parameters, priced(settings, parameters, policy), solution.value).means
    return solution, {name: float(mean) for name, mean in means.items() if solution.converged}
