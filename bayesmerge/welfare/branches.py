"""The equilibrium that a policy leads to: the one reached by bringing it in gradually from its reference's."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from bayesmerge.games.protocol import Evaluation, Game, Scenario
from bayesmerge.numerics.solution import same_root, same_shape

_LONGEST_STEP, _SHORTEST_STEP = 1 / 2, 1 / 32


class Case(NamedTuple):
    """A policy and where its solves start. `reference` is the case that it is followed from, if it can be."""

    scenario: Scenario
    anchor: Any
    reference: "Case | None" = None


class Reached(NamedTuple):
    """Where a branch led, with an anchor there; None for both if no equilibrium was found on the way.

    If it `ended` before the policy was fully in, the industry was followed on from where the solver then landed.
    """

    evaluation: Evaluation | None
    anchor: Any
    ended: bool


def can_follow(game: Game, data: Any, values: Mapping[str, Any], case: Case, reference: Case) -> bool:
    """Whether the game may have several equilibria, and the reference's can start a solve under the policy."""
    if game.uniqueness or case.anchor is None or not same_shape(case.anchor, reference.anchor):
        return False
    scenario = reference.scenario
    return game.follow({**values, **scenario.overrides}, data, scenario.policy, reference.anchor)[1] is not None


def follow_branch(game: Game, data: Any, values: Mapping[str, Any], scenario: Scenario, reference: Case) -> Reached:
    """Switch the policy's discrete options at once, then move its numbers, and the parameters that it sets, in steps.

    A step stays on the branch if solving back from its end returns to its start. One that does not is halved.
    """
    before, after = ({**values, **each.overrides} for each in (reference.scenario, scenario))
    old, new = reference.scenario.policy, scenario.policy

    def problem(share: float) -> tuple[dict[str, Any], Any]:
        moved = {name: np.float64(_between(before[name], value, share)) for name, value in after.items()}
        if (phased := game.between(old, new, share)) is not None:
            return moved, phased
        return moved, jax.tree.map(lambda a, b: _between(a, b, share), old, new) if same_shape(old, new) else new

    def solve(parameters: Mapping[str, Any], policy: Any, start: Any) -> Reached:
        evaluation, anchor = game.follow(parameters, data, policy, start)
        return Reached(evaluation, anchor, False) if evaluation.converged and anchor is not None else _LOST

    here = solve(before, old, reference.anchor)
    if here.evaluation and problem(0.0)[1] != old:
        here = solve(*problem(0.0), here.anchor)
    done, step, ended = float(problem(0.0) == problem(1.0)), _LONGEST_STEP, False
    while here.evaluation and done < 1:
        goal = min(done + step, 1.0)
        there = solve(*problem(goal), here.anchor)
        smooth = there.evaluation is not None
        if smooth and not same_root(there.anchor, here.anchor):
            back = solve(*problem(done), there.anchor)
            smooth = back.evaluation is not None and same_root(back.anchor, here.anchor)
        if smooth or step <= _SHORTEST_STEP:
            here, done, step, ended = there, goal, min(2 * step, _LONGEST_STEP), ended or not smooth
        else:
            step /= 2
    return here._replace(ended=ended)


_LOST = Reached(None, None, False)


def suspects(points: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The draws (by row of `points`) at which a jump between branches would show first.

    They are the two that a smooth function of the parameters fits worst, the two extremes, a typical one, and one
    whose solve failed.
    """
    solved = np.flatnonzero(np.isfinite(change))
    failed = np.flatnonzero(~np.isfinite(change))[:1]
    if not len(solved):
        return failed
    varied = points[solved][:, np.ptp(points[solved], axis=0) > 0]
    standard = (varied - varied.mean(axis=0)) / varied.std(axis=0)
    terms = np.column_stack([np.ones(len(solved)), standard, standard**2])[:, : max(len(solved) // 4, 1)]
    misfit = change[solved] - terms @ np.linalg.lstsq(terms, change[solved])[0]
    ranked = np.argsort(change[solved])
    return np.union1d(solved[[misfit.argmin(), misfit.argmax(), *ranked[[0, len(ranked) // 2, -1]]]], failed)


def _between(old: Any, new: Any, share: float) -> Any:
    gradual = isinstance(old, float) and isinstance(new, float) and np.isfinite(new - old)
    return old + share * (new - old) if gradual and share < 1 else new
