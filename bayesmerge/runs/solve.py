"""The game solved at one parameter value."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmerge.games.protocol import Game
from bayesmerge.games.registry import portable_source
from bayesmerge.numerics.solution import Solution
from bayesmerge.studies.resolved import ResolvedStudy


@dataclass(frozen=True)
class Equilibrium:
    """The result of `Study.solve`.

    Attributes:
        outcomes: Present values of surplus, then the game's other measures.
        paths: Expected series, a row a period.
        solution: Call it for the solver's own arrays.
        deviation_gain: Call it for the most that a firm gains by deviating, computed apart from the solver.
        data_kind: That of the study, whose data give the first state.
        details: What else the game says of this equilibrium.
        remarks: What a reader must know, such as why the solve failed or a restriction that binds.
    """

    converged: bool
    residual: float
    outcomes: dict[str, float]
    paths: pd.DataFrame
    solution: Callable[[], Solution]
    deviation_gain: Callable[[], float]
    data_kind: str
    details: dict[str, Any] = field(default_factory=dict)
    remarks: tuple[str, ...] = ()

    def __repr__(self) -> str:
        status = f"{self.data_kind} data, converged={self.converged}, residual={self.residual:.2g}"
        return f"Equilibrium({status}, outcomes={self.outcomes})" + "".join(f"\n{text}" for text in self.remarks)


class _Definition:
    """When it is unpickled, it defines a game from the user's own file, so that the game can be unpickled next."""

    def __init__(self, game: Game) -> None:
        self.source = portable_source(game)

    def __reduce__(self) -> tuple[Any, ...]:
        return _define, (self.source,)


def _define(source: Callable[[], Any] | None) -> _Definition:
    if source:
        source()
    definition = _Definition.__new__(_Definition)
    definition.source = source
    return definition


class _Problem(NamedTuple):
    definition: _Definition
    game: Game
    arguments: tuple[Any, Any, Any]  # Parameters, data and policy.
    anchor: Any

    def solution(self) -> Solution:
        return self.game.equilibrium(*self.arguments, self.anchor)

    def deviation_gain(self) -> float:
        return float(self.game.deviation_gain(*self.arguments, self.solution()))


def solve(study: ResolvedStudy, policy: str | None, changes: Mapping[str, Any]) -> Equilibrium:
    """Under a policy (the baseline for None), at the point values with `changes`, from the game's own start."""
    scenario, game = study.scenario(policy), study.game
    arguments = (study.values_with(changes) | scenario.overrides, study.data, scenario.policy)
    problem = _Problem(_Definition(game), game, arguments, game.anchor(*arguments))
    result = game.evaluate(*arguments, problem.anchor)
    converged, details, remarks = bool(result.converged), {}, []
    if (type(game).details, type(game).remarks) != (Game.details, Game.remarks):  # Or the solve would be wasted.
        solution = game.compiled_solve(*arguments, problem.anchor)
        details, remarks = game.details(*arguments, solution), game.remarks(*arguments, solution)
        converged = converged and bool(solution.converged)  # A game may check one solve more than each of thousands.
    if game.failure and not (converged or remarks):
        remarks = [game.failure]
    paths = {name: np.asarray(result.paths[name]) for name in game.measures if name in result.paths}
    return Equilibrium(
        converged,
        float(result.residual),
        {name: float(result.outcomes[name]) for name in game.measures if name in result.outcomes},
        pd.DataFrame(paths, pd.Index(game.periods(study.data), name="period")),
        problem.solution,
        problem.deviation_gain,
        study.spec.data_kind,
        details,
        tuple(remarks),
    )
