"""The search for other equilibria of any game: dispersed starts, and continuation in a parameter from both sides.

A search can show that there are several equilibria, never that there is only one. It needs a game whose
`Solution.value` can serve as the anchor of another solve.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from bayesmerge.errors import InputError, unknown
from bayesmerge.games.protocol import Game, Parameters
from bayesmerge.numerics.solution import Solution, same_root

__all__ = ["Found", "Search", "find_equilibria", "trace_both_ways"]


class Found(NamedTuple):
    """An equilibrium, its outcomes, and the routes that led to it."""

    solution: Solution
    outcomes: dict[str, float]
    found_by: tuple[str, ...]


class Search(list[Found]):
    """The distinct equilibria, with the one that the anchor selects first if its solve converged."""

    def __init__(self, equilibria: list[Found], attempts: int, failures: int) -> None:
        super().__init__(equilibria)
        self.attempts, self.failures = attempts, failures

    def summary(self) -> pd.DataFrame:
        """A row an equilibrium: how many routes found it, the first of them, and its outcomes."""
        rows = [{"routes": len(f.found_by), "first_route": f.found_by[0], **f.outcomes} for f in self]
        return pd.DataFrame(rows, index=pd.RangeIndex(1, len(rows) + 1, name="equilibrium"))


def find_equilibria(
    game: Game,
    parameters: Parameters,
    data: Any,
    policy: Any,
    rng: np.random.Generator | int = 0,
    *,
    anchor: Any = None,
    starts: int = 8,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    steps: int = 10,
) -> Search:
    """Solve at `parameters` by several routes, and keep the distinct equilibria.

    Args:
        rng: A generator, or a seed, for the starts.
        anchor: The selection rule in use; by default the game's own.
        starts: How many of the game's dispersed starts to try.
        ranges: For each named parameter, two values from which to walk to its own, each solve starting from the last.
        steps: The solves in each walk.
    """
    ranges = ranges or {}
    _check_walks(parameters, list(ranges), steps)
    point = _as_arrays(parameters)
    anchor = game.anchor(point, data, policy) if anchor is None else anchor
    routes = {"anchor": game.compiled_solve(point, data, policy, anchor)}
    for number, start in enumerate(game.starts(point, data, policy, np.random.default_rng(rng), starts), 1):
        routes[f"start {number}"] = game.compiled_solve(point, data, policy, start)
    for name, ends in ranges.items():
        for end in ends:
            values = np.linspace(end, point[name], steps)
            *_, routes[f"{name} from {end:g}"] = _walk(game, point, data, policy, name, values)

    equilibria: list[Found] = []
    for route, solution in routes.items():
        if not solution.converged:
            continue
        for index, known in enumerate(equilibria):
            if same_root(known.solution.value, solution.value):
                equilibria[index] = known._replace(found_by=(*known.found_by, route))
                break
        else:
            equilibria.append(Found(solution, _outcomes(game, point, data, policy, solution), (route,)))
    return Search(equilibria, len(routes), sum(not solution.converged for solution in routes.values()))


def trace_both_ways(
    game: Game, parameters: Parameters, data: Any, policy: Any, name: str, values: Sequence[float]
) -> pd.DataFrame:
    """Follow the equilibrium up and then down the `values` of one parameter, to see where the two paths part.

    Returns a row for each value and direction, with `converged`, `multiple` and the outcomes of converged solves.
    """
    _check_walks(parameters, [name], len(values))
    point, line = _as_arrays(parameters), np.sort(np.asarray(values, float))
    rising = list(_walk(game, point, data, policy, name, line))
    falling = list(_walk(game, point, data, policy, name, line[::-1]))[::-1]
    rows = []
    for value, up, down in zip(line, rising, falling, strict=True):
        multiple = bool(up.converged and down.converged) and not same_root(up.value, down.value)
        for direction, solution in (("up", up), ("down", down)):
            row = {name: value, "direction": direction, "converged": bool(solution.converged), "multiple": multiple}
            if solution.converged:
                row |= _outcomes(game, {**point, name: np.asarray(value)}, data, policy, solution)
            rows.append(row)
    return pd.DataFrame(rows)


def _check_walks(parameters: Parameters, names: list[str], steps: int) -> None:
    for name in names:
        if name not in parameters:
            raise unknown("parameter", name, parameters, "the search for equilibria")
    if steps < 2:
        raise InputError(f"continuation needs at least 2 parameter values, not {steps}; give more.")


def _walk(
    game: Game, parameters: Parameters, data: Any, policy: Any, name: str, values: np.ndarray
) -> Iterator[Solution]:
    """The solution at each value, from the last one that converged."""
    anchor = game.anchor({**parameters, name: np.asarray(values[0])}, data, policy)
    for value in values:
        solution = game.compiled_solve({**parameters, name: np.asarray(value)}, data, policy, anchor)
        anchor = solution.value if solution.converged else anchor
        yield solution


def _as_arrays(parameters: Parameters) -> dict[str, np.ndarray]:
    """One type for every value, so that all routes share compiled code."""
    return {name: np.asarray(value, float) for name, value in parameters.items()}


@partial(jax.jit, static_argnums=0)
def _measure(game: Game, parameters: Parameters, data: Any, policy: Any, solution: Solution) -> dict[str, Any]:
    return game.outcomes(parameters, data, policy, solution)


def _outcomes(game: Game, parameters: Parameters, data: Any, policy: Any, solution: Solution) -> dict[str, float]:
    results = _measure(game, parameters, data, policy, solution)
    return {name: float(results[name]) for name in game.measures if name in results}
