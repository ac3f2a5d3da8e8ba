"""Solves the game again for every draw and policy."""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from bayesmerge.games.protocol import Evaluation, Game
from bayesmerge.numerics.intervals import MAX_END_ERROR, quantiles, tails
from bayesmerge.tasks.runner import Arrays, Runner, concatenate
from bayesmerge.welfare.branches import Case, follow_branch, jumps_move_an_end, suspects
from bayesmerge.welfare.dataset import headline_position

_RARE = 0.025  # Of the points followed.
_SURVEYS = (range(0, 200, 4), range(200))  # The same points however many are added.


class _Job(NamedTuple):
    game: Game
    data: Any
    names: tuple[str, ...]
    cases: dict[int, Case]  # By the code in a row.
    periods: int


def evaluate_policies(
    game: Game,
    data: Any,
    cases: Mapping[str, Case],
    names: Sequence[str],
    points: np.ndarray,
    runner: Runner,
    earlier: Arrays | None = None,
) -> Arrays:
    """Results (points, policies, ...) at `points`, whose columns are the parameters `names`.

    Each solve starts from its policy's anchor. At a few suspect points the policy is also followed from its reference.
    If that leads over a large jump, it is followed in the tails, and at a survey of other points, which shows how
    common such jumps are. If they might move an end of the interval, or the policy led to another branch, it is
    followed at the points that could be carried past an end; and then at every point, unless it rarely led elsewhere.

    Args:
        earlier: What this function gave for the first of the points, which are not solved again.
    """
    codes = np.array([_code(case) for case in cases.values()])
    job = _Job(
        game, data, tuple(names), dict(zip(codes.tolist(), cases.values(), strict=True)), len(game.periods(data))
    )
    rows = np.column_stack([np.tile(codes, len(points)), np.repeat(points, len(codes), axis=0)])
    results = _with_new_points(job, rows.reshape(len(points), len(codes), -1), runner, earlier)

    def follow(stage: str, wanted: np.ndarray) -> None:
        """Put what following gives in place of the results (points, policies) that are `wanted`."""
        cells = np.argwhere(wanted & ~results["followed"])
        if not len(cells):
            return
        found = runner.rows(stage, _follow_row, job, rows[cells[:, 0] * len(codes) + cells[:, 1]], batch=3)
        at, before = tuple(cells.T), results["outcomes"][tuple(cells.T)]
        noise = 1e-6 * np.nanmax(np.abs(before), initial=1.0)
        moved = found["converged"] & ~np.isclose(found["outcomes"], before, 1e-4, noise, equal_nan=True).all(axis=1)
        for name, values in found.items():
            results[name][tuple(cells[moved].T)] = values[moved]
        # A game with no equilibrium there has a failed solve, not a branch that ends.
        results["branch_ended"][at] = ended = found["branch_ended"] & results["converged"][at]
        results["jumps"][at] = np.where(ended[:, None], found["jumps"], 0.0)
        results["followed"][at], results["moved"][at] = True, moved
        results["shifts"][at] = results["outcomes"][at] - before

    headline, policies = headline_position(game, results), list(cases)
    levels = results["outcomes"][..., headline]
    change = levels - levels[:, [policies.index(case.scenario.against) for case in cases.values()]]
    audited = np.zeros(change.shape, bool)
    for policy, case in enumerate(cases.values()):
        if case.reference:
            audited[suspects(points, change[:, policy]), policy] = True
    follow("Checking for jumps between equilibria", audited)

    ends, jumps, followed = quantiles(change, tails(0.95)), results["jumps"][..., headline], results["followed"]
    depth = np.minimum(change - ends[0], ends[1] - change)
    jumpy = jumps.max(axis=0) > MAX_END_ERROR * (ends[1] - ends[0])
    for survey in _SURVEYS:
        surveyed = np.isin(np.arange(len(points)), survey)
        follow("Surveying the jumps", jumpy & (surveyed[:, None] | ~(depth > 0)))
        for policy in np.flatnonzero(jumpy).tolist():
            jumpy[policy] = _might_move_an_end(change[:, policy], jumps[:, policy], followed[:, policy], surveyed)

    # The suspects' own jumps are extremes. One that the survey does not match is too rare to move an end far.
    shift = np.nan_to_num(np.abs(results["shifts"][..., headline])).max(axis=0)
    reach = np.maximum(np.where(jumpy, jumps[surveyed].max(axis=0), 0.0), shift)
    follow("Following branches near the tails", (jumpy | results["moved"].any(axis=0)) & ~(depth > reach))
    common = results["moved"].sum(axis=0) > _RARE * results["followed"].sum(axis=0)
    follow("Following each policy from its reference", common)
    return results


def _with_new_points(job: _Job, rows: np.ndarray, runner: Runner, earlier: Arrays | None) -> Arrays:
    """Results for all `rows` (points, policies, columns). Resampling repeats some points, which are solved once."""
    known = len(earlier["converged"]) if earlier else 0
    _, first, same = np.unique(rows[:, 0], axis=0, return_index=True, return_inverse=True)
    source, solved = (
        np.concatenate([np.arange(known), first[same.ravel()][known:]]),
        np.union1d(np.arange(known), first),
    )
    parts = [earlier] if earlier else []
    if len(fresh := rows[solved[known:]].reshape(-1, rows.shape[2])):
        # A task has whole points, since a game may share work between one point's policies.
        batch = max(int(np.clip(len(fresh) // 40, 5, 100)) // rows.shape[1], 1) * rows.shape[1]
        flat = runner.rows("Welfare", _evaluate_row, job, fresh, batch=batch)
        shape = len(solved) - known, rows.shape[1]
        new = {name: values.reshape(*shape, *values.shape[1:]) for name, values in flat.items()}
        new |= {name: np.zeros_like(new["converged"]) for name in ("followed", "moved")}
        parts.append(new | {"shifts": np.zeros_like(new["outcomes"])})
    return {name: values[np.searchsorted(solved, source)] for name, values in concatenate(parts).items()}


def _might_move_an_end(change: np.ndarray, jumps: np.ndarray, followed: np.ndarray, surveyed: np.ndarray) -> bool:
    """Each point that was not followed is taken to be as likely to have one jump of the survey as another."""
    possible = np.where(followed, jumps, jumps[surveyed, None])
    return bool(jumps_move_an_end(np.tile(change, len(possible)), possible.ravel(), 0.95))


def _code(case: Case) -> int:
    """A checksum of a policy's definition names it in a row, so a checkpoint is never taken for an edited policy."""
    own = case.scenario.policy, case.scenario.overrides
    return zlib.crc32(repr((own, case.reference and _code(case.reference))).encode())


def _evaluate_row(job: _Job, row: np.ndarray) -> Arrays:
    scenario, anchor, _ = job.cases[int(row[0])]
    parameters = dict(zip(job.names, row[1:], strict=True)) | scenario.overrides
    return _as_arrays(job, job.game.evaluate(parameters, job.data, scenario.policy, anchor))


def _follow_row(job: _Job, row: np.ndarray) -> Arrays:
    scenario, _, reference = job.cases[int(row[0])]
    assert reference is not None
    reached = follow_branch(job.game, job.data, dict(zip(job.names, row[1:], strict=True)), scenario, reference)
    return _as_arrays(job, reached.evaluation or Evaluation({}, {}, np.nan, False), reached.ended, reached.jump)


def _as_arrays(job: _Job, result: Evaluation, branch_ended: bool = False, jump: np.ndarray | float = 0.0) -> Arrays:
    if not isinstance(result.residual, np.ndarray):
        result = jax.device_get(result)
    measures, gap = job.game.measures, np.full(job.periods, np.nan)
    outcomes = np.array([result.outcomes.get(name, np.nan) for name in measures], float)
    paths = np.array([result.paths.get(name, gap) for name in measures], np.float32)
    return {
        "outcomes": outcomes if result.converged else np.full_like(outcomes, np.nan),
        "paths": paths if result.converged else np.full_like(paths, np.nan),
        "measured": np.array([name in result.outcomes for name in measures]),
        "traced": np.array([name in result.paths for name in measures]),
        "converged": np.asarray(result.converged, bool),
        "residual": np.asarray(result.residual, float),
        "branch_ended": np.asarray(branch_ended),
        "jumps": np.full(len(measures), jump),
    }
