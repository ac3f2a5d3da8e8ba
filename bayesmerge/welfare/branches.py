"""The equilibrium that a policy leads to: the one reached by bringing it in gradually from its reference's."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from bayesmerge.games.protocol import Evaluation, Game, Scenario, part_way
from bayesmerge.numerics.intervals import MAX_END_ERROR, quantiles, tails
from bayesmerge.numerics.solution import SAME_ROOT, same_root, same_shape

_SHORTEST_STEP = 1 / 32
_BEYOND_ANY = 1e100  # Stands for a jump of unknown size, where infinity would give NaN.


class Case(NamedTuple):
    """A policy and where its solves start. `reference` is the case that it is followed from, if it can be."""

    scenario: Scenario
    anchor: Any
    reference: "Case | None" = None


class Reached(NamedTuple):
    """Where a branch led, with an anchor there; None for both if no equilibrium was found.

    If it `ended` before the policy was fully in, the industry was followed on from where the solver then landed. The
    `jump` is how far that moved each of the game's measures, and infinite if the solver landed nowhere.
    """

    evaluation: Evaluation | None
    anchor: Any
    ended: bool = False
    jump: np.ndarray | float = 0.0


def can_follow(game: Game, data: Any, values: Mapping[str, Any], case: Case, reference: Case) -> bool:
    """Whether the game may have several equilibria, and the reference's can start a solve under the policy."""
    if game.uniqueness or case.anchor is None or not same_shape(case.anchor, reference.anchor):
        return False
    scenario = reference.scenario
    return game.follow({**values, **scenario.overrides}, data, scenario.policy, reference.anchor)[1] is not None


def follow_branch(game: Game, data: Any, values: Mapping[str, Any], scenario: Scenario, reference: Case) -> Reached:
    """Bring the policy in, with the parameters that it sets, in steps along `Game.between`.

    A step is halved unless the equilibrium moves about as the last step foretold. If even the shortest one surprises,
    the branch has a kink there if solving back returns to the step's start, and otherwise it has ended.
    """
    before, after = ({**values, **each.overrides} for each in (reference.scenario, scenario))
    old, new = reference.scenario.policy, scenario.policy

    def problem(share: float) -> tuple[dict[str, Any], Any]:
        moved = {name: np.float64(part_way(before[name], value, share)) for name, value in after.items()}
        return moved, game.between(old, new, share)

    def solve(parameters: Mapping[str, Any], policy: Any, start: Any) -> Reached:
        evaluation, anchor = game.follow(parameters, data, policy, start)
        return Reached(evaluation, anchor) if evaluation.converged and anchor is not None else _LOST

    def levels(reached: Reached) -> np.ndarray:
        assert reached.evaluation is not None
        return np.array([reached.evaluation.outcomes.get(name, np.nan) for name in game.measures], float)

    here = solve(before, old, reference.anchor)
    if here.evaluation and repr(problem(0.0)[1]) != repr(old):
        here = solve(*problem(0.0), here.anchor)
    done, step, pace, jumps = float(repr(problem(0.0)) == repr(problem(1.0))), _SHORTEST_STEP, None, []
    while here.evaluation and done < 1:
        goal = 1.0 if done + 1.25 * step >= 1 else done + step
        there = solve(*problem(goal), here.anchor)
        move = _move(here.anchor, there.anchor) if there.evaluation else None
        smooth = move is not None and _foreseen(move, 0 * move if pace is None else (goal - done) * pace)
        if not smooth and step > _SHORTEST_STEP:
            step /= 2
            continue
        while not there.evaluation and goal < 1:  # Just past its end, a branch leaves a solver wandering.
            goal = min(2 * goal - done, 1.0)
            there = solve(*problem(goal), here.anchor)
        if not there.evaluation:
            return _LOST._replace(ended=True, jump=np.inf)
        if not smooth:
            back = solve(*problem(done), there.anchor)
            if back.evaluation and not same_root(back.anchor, here.anchor):
                jumps.append(np.abs(levels(back) - levels(here)))
            elif move is None or not back.evaluation:  # The whole step is then counted, for want of a closer measure.
                jumps.append(np.abs(levels(there) - levels(here)))
        pace = _move(here.anchor, there.anchor) / (goal - done)
        here, done, step = there, goal, 2 * step
    return here._replace(ended=bool(jumps), jump=sum(jumps, np.zeros(len(game.measures))))


_LOST = Reached(None, None)


def _move(start: Any, end: Any) -> np.ndarray:
    """The change in every array of an anchor, each as a share of its size."""
    pairs = ((np.ravel(a).astype(float), np.ravel(b)) for a, b in zip(*map(jax.tree.leaves, (start, end)), strict=True))
    return np.concatenate([(b - a) / np.abs(a).max(initial=1) for a, b in pairs])


def _foreseen(move: np.ndarray, expected: np.ndarray) -> bool:
    return bool(np.abs(move - expected).max() <= np.abs(expected).max() + SAME_ROOT)


def jumps_move_an_end(change: np.ndarray, jump: np.ndarray, level: float) -> np.ndarray:
    """By policy, whether adding or removing the jumps (draws, policies) moves an end of the change's interval far."""
    jump = np.minimum(jump, _BEYOND_ANY)
    ends, *shifted = (quantiles(change + side * jump, tails(level)) for side in (0, 1, -1))
    return np.abs(shifted - ends).max(axis=(0, 1)) > MAX_END_ERROR * (ends[1] - ends[0])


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
