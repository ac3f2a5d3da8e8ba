"""Solves the game again for every draw and policy."""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from bayesmerge.games.protocol import Evaluation, Game
from bayesmerge.tasks.runner import Arrays, Runner
from bayesmerge.welfare.branches import Case, follow_branch, suspects
from bayesmerge.welfare.result import headline_of


class _Job(NamedTuple):
    game: Game
    data: Any
    names: tuple[str, ...]
    cases: dict[int, Case]  # By the code in a row.
    periods: int


def evaluate_policies(
    game: Game, data: Any, cases: Mapping[str, Case], names: Sequence[str], points: np.ndarray, runner: Runner
) -> Arrays:
    """Results (points, policies, ...) at `points`, whose columns are the parameters `names`.

    Each solve starts from its policy's anchor. At a few suspect points the policy is also followed from its reference;
    if that leads elsewhere or the branch ends, it is followed at every point.
    """
    codes = np.array([_code(case) for case in cases.values()])
    job = _Job(
        game, data, tuple(names), dict(zip(codes.tolist(), cases.values(), strict=True)), len(game.periods(data))
    )
    rows = np.column_stack([np.tile(codes, len(points)), np.repeat(points, len(codes), axis=0)])
    flat = runner.rows("Welfare", _evaluate_row, job, rows, batch=int(np.clip(len(rows) // 40, 5, 100)))
    results = {name: values.reshape(len(points), len(codes), *values.shape[1:]) for name, values in flat.items()}

    def follow(stage: str, cells: np.ndarray) -> np.ndarray:
        """Put what following gives in place of these (point, policy) cells. Returns those where that is news."""
        found = runner.rows(stage, _follow_row, job, rows[cells[:, 0] * len(codes) + cells[:, 1]], batch=3)
        before = results["outcomes"][tuple(cells.T)]
        noise = 1e-6 * np.nanmax(np.abs(before), initial=1.0)
        moved = found["converged"] & ~np.isclose(found["outcomes"], before, 1e-4, noise, equal_nan=True).all(axis=1)
        for name, values in results.items():
            values[tuple(cells[moved].T)] = found[name][moved]
        # A game with no equilibrium there has a failed solve, not a branch that ends.
        results["branch_ended"][tuple(cells.T)] = ended = found["branch_ended"] & results["converged"][tuple(cells.T)]
        return cells[moved | ended]

    measured = np.array(list(game.measures))[flat["measured"].any(axis=0)].tolist()
    levels = dict(zip(cases, results["outcomes"][..., list(game.measures).index(headline_of(measured))].T, strict=True))
    audited = [
        (int(point), policy)
        for policy, (name, case) in enumerate(cases.items())
        if case.reference
        for point in suspects(points, levels[name] - levels[case.scenario.against])
    ]
    if not audited:
        return results
    doubtful = np.unique(follow("Checking for jumps between equilibria", np.array(audited))[:, 1])
    if rest := sorted({(point, policy) for point in range(len(points)) for policy in doubtful} - set(audited)):
        follow("Following each policy from its reference", np.array(rest))
    return results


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
    return _as_arrays(job, reached.evaluation or Evaluation({}, {}, np.nan, False), reached.ended)


def _as_arrays(job: _Job, result: Evaluation, branch_ended: bool = False) -> Arrays:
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
    }
