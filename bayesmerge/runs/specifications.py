"""Fits every specification of a study, and sets their answers side by side."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from bayesmerge.errors import SolveError
from bayesmerge.inference.checks.predictive import pointwise_leave_one_out
from bayesmerge.runs.folder import COMPARISON, SPECIFICATIONS
from bayesmerge.runs.job import Job, Writer
from bayesmerge.runs.policies import complete_welfare
from bayesmerge.runs.record import TableRecord
from bayesmerge.runs.saved import SavedFit
from bayesmerge.runs.workers import Workers
from bayesmerge.studies.resolved import ResolvedStudy
from bayesmerge.studies.study_file import MAIN
from bayesmerge.tables.writing import csv_text, write_text
from bayesmerge.welfare.robustness import Comparison


@dataclass(frozen=True)
class Compared:
    """The fits by specification, each with its study, and the comparison, which also names those that failed."""

    fits: dict[str, tuple[SavedFit, ResolvedStudy]]
    comparison: Comparison


def run_specifications(
    jobs: Mapping[str, Job], workers: Workers, out: Path | None, overwrite: bool, write: Writer
) -> Compared:
    """The main study is fitted last, so its folder counts as unfinished, and is resumed, until all the others are."""
    folders = {name: out and (out if name == MAIN else out / SPECIFICATIONS / name) for name in jobs}
    for name, folder in folders.items():
        if folder and not overwrite:
            jobs[name].finished_in(folder)
    fits: dict[str, tuple[SavedFit, ResolvedStudy]] = {}
    failures: dict[str, str] = {}
    comparison: Comparison | None = None

    def finished() -> dict[str, SavedFit]:
        return {name: fit for name, (fit, _) in fits.items()}

    def write_compared(fit: SavedFit, folder: Path, overwrite: bool) -> None:
        nonlocal comparison
        comparison = _compare(jobs, finished() | {MAIN: fit}, failures)
        write(_with_comparison(fit, comparison), folder, overwrite)

    for number, name in enumerate(sorted(jobs, key=lambda name: name == MAIN), 1):
        if workers.progress:
            print(f"Specification {number} of {len(jobs)}: {name}", file=sys.stderr)
        try:
            fits[name] = _run(jobs[name], workers, folders[name], overwrite, write_compared if name == MAIN else write)
        except SolveError as error:
            failures[name] = str(error)
    if not fits:
        raise SolveError(f"no specification could be fitted. In the study itself: {failures[MAIN]}")
    comparison = comparison or _compare(jobs, finished(), failures)
    if MAIN in fits:
        fits[MAIN] = _with_comparison(fits[MAIN][0], comparison), fits[MAIN][1]
    elif out:  # Otherwise it was written with the main fit.
        write_text(out / COMPARISON, csv_text(comparison.table))
    return Compared({name: fits[name] for name in jobs if name in fits}, comparison)


def _compare(jobs: Mapping[str, Job], fits: Mapping[str, SavedFit], failures: Mapping[str, str]) -> Comparison:
    parts = [_rows(name, job, fits.get(name), failures.get(name)) for name, job in jobs.items()]
    columns = max((list(part) for part in parts), key=len)  # A failure's row has only a few of them.
    table = pd.concat(parts, ignore_index=True)[columns]
    return Comparison(table, _prediction({name: fits[name] for name in jobs if name in fits}))


def _with_comparison(fit: SavedFit, comparison: Comparison) -> SavedFit:
    return fit.changed(
        specifications=TableRecord.of(comparison.table), prediction=TableRecord.of(comparison.prediction)
    )


def _run(
    job: Job, workers: Workers, folder: Path | None, overwrite: bool, write: Writer
) -> tuple[SavedFit, ResolvedStudy]:
    if folder:
        return job.run_in(folder, workers, overwrite, write)
    fit = job.sample(workers)
    with workers.open(job.study.game) as runner:
        return complete_welfare(fit, job.study, runner), job.study


def _rows(name: str, job: Job, fit: SavedFit | None, failure: str | None) -> pd.DataFrame:
    """The rows of the specification's `welfare.csv`; for one that failed, a row with the cause alone."""
    if fit and (welfare := fit.welfare):
        rows = welfare.table().assign(data_kind=welfare.data_kind, warning=" ".join(welfare.warnings)).reset_index()
    else:
        rows = pd.DataFrame({"data_kind": [job.study.spec.data_kind], "warning": f"The fit failed: {failure}"})
    return rows.assign(specification=name)[["specification", *rows]]


def _prediction(fits: Mapping[str, SavedFit]) -> pd.DataFrame:
    """Leave-one-out scores of the fits that explain the very observations that the first one does."""
    first, rows, base = next(iter(fits.values())), {}, None
    for name, fit in fits.items():
        if all(fit.groups[group].equals(first.groups[group]) for group in ("observed_data", "constant_data")):
            terms = {str(site): np.concatenate(values.values) for site, values in fit.groups["log_likelihood"].items()}
            weights = {site: fit.groups["constant_data"][f"{site}_weight"].values for site in terms}
            scores = pointwise_leave_one_out(terms, weights)
            base = base or scores
            rows[name] = (*scores.total(scores.elpd), *scores.total(scores.elpd - base.elpd), scores.valid)
    columns = ["elpd", "elpd_error", "difference", "difference_error", "valid"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("specification")
