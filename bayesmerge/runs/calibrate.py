"""Simulation-based calibration: fit data drawn from the priors, and see how often each interval holds the truth."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import kstest

from bayesmerge.errors import BayesmergeError, InputWarning
from bayesmerge.inference.sampling.health import mixing
from bayesmerge.inference.sampling.method import sample
from bayesmerge.inference.unbounded import Priors
from bayesmerge.numerics.intervals import quantiles, tails
from bayesmerge.runs.estimate import classical_estimate, locate_posterior
from bayesmerge.runs.fit import versions
from bayesmerge.runs.folder import require_no_result, unfinished_run
from bayesmerge.runs.policies import evenly_spaced, solve_policies, with_every_parameter
from bayesmerge.runs.workers import Workers
from bayesmerge.studies.plain import interval_level, plain_name, whole_number
from bayesmerge.studies.resolved import ResolvedStudy
from bayesmerge.tables.paths import user_path
from bayesmerge.tables.reading import read_table
from bayesmerge.tables.writing import as_written, csv_text, write_text
from bayesmerge.tasks.runner import Arrays, Runner, stack
from bayesmerge.welfare.result import Welfare

_COLUMNS = ["truth", "rank", "mean", "lower", "upper", "classical", "classical_lower", "classical_upper"]
MAX_REPLICATIONS = 100_000
_UNMIXED = 1.1  # Replications are short, so only an R-hat far from 1 shows that one has gone wrong.


@dataclass(frozen=True)
class Calibration:
    """The result of `Study.calibrate`. All its data are simulated.

    Attributes:
        replications: A row for each replication and quantity. `rank` is the truth's place in the posterior, 0 to 1.
        failures: The cause of each replication that gave no posterior.
    """

    replications: pd.DataFrame
    failures: dict[int, str]
    attempted: int
    level: float

    FILES: ClassVar = ("calibration.csv", "replications.csv")

    def summary(self) -> pd.DataFrame:
        """A row a quantity: bias, RMSE and coverage of both methods, and the p-value of uniform ranks.

        A replication with no classical interval is counted in `classical_missing` and left out of its coverage.
        """
        rows = {}
        for name, fits in self.replications.dropna(subset=["truth", "mean"]).groupby("quantity", sort=False):
            row = {"fits": len(fits), "rank_p_value": kstest(fits["rank"], "uniform").pvalue}
            for prefix, point in (("", "mean"), ("classical_", "classical")):
                error, bounded = fits[point] - fits["truth"], fits.dropna(subset=[f"{prefix}lower", f"{prefix}upper"])
                covered = bounded["truth"].between(bounded[f"{prefix}lower"], bounded[f"{prefix}upper"])
                row |= {f"{prefix}bias": error.mean(), f"{prefix}rmse": (error**2).mean() ** 0.5}
                row |= {f"{prefix}coverage": covered.mean()}
            rows[name] = row | {"classical_missing": len(fits) - len(bounded)}
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("quantity")
        return table.assign(failed=len(self.failures), unmixed=self.unmixed, data_kind="simulated")

    @property
    def unmixed(self) -> int:
        """The replications whose chains disagree. They stay in the tables."""
        return int((self.replications.groupby("replication")["r_hat"].first() > _UNMIXED).sum())

    def save(self, folder: str | Path) -> None:
        """Write the summary and every replication, the failed ones with their cause."""
        failed = pd.DataFrame({"replication": list(self.failures), "failure": list(self.failures.values())})
        every = pd.concat([self.replications, failed]).astype({"replication": int}).assign(data_kind="simulated")
        for name, table in zip(self.FILES, (self.summary().reset_index(), every), strict=True):
            write_text(user_path(folder) / name, csv_text(table))

    def __str__(self) -> str:
        table = self.summary().drop(columns=["failed", "unmixed", "data_kind"]).rename_axis(None)
        causes = "".join(f"\n{count} x {cause}" for cause, count in pd.Series(self.failures).value_counts().items())
        return (
            f"Simulated data: {self.attempted} replications, {len(self.failures)} failed, {self.unmixed} with R-hat "
            f"above {_UNMIXED}. Coverage should be near {self.level:g}.{causes}\n\n"
            f"{table.to_string(float_format='{:.3g}'.format)}"
        )


class _Job(NamedTuple):
    study: ResolvedStudy
    policies: tuple[str, ...]
    level: float


def calibrate(
    study: ResolvedStudy,
    replications: int,
    policies: Sequence[str],
    seed: int,
    level: float,
    workers: Workers,
    out: Path | None,
) -> Calibration:
    """One replication a task, with the study's own sampler options. With `out` the work is saved as it goes."""
    level, replications = interval_level(level), whole_number(replications, "replications", 1, MAX_REPLICATIONS)
    policies = [policies] if isinstance(policies, str) else [plain_name(name, "policies") for name in policies]
    for name in policies:
        study.scenario(name)
    study.posterior()
    job = _Job(study, tuple(policies), level)
    if out is None:
        with workers.open(study.game) as runner:
            return _replications(job, replications, seed, runner)
    require_no_result(out, Calibration.FILES)
    inputs = [study.fingerprint(), study.spec.model_dump(include={"sampler", "policies"}), *job[1:], seed, versions()]
    with unfinished_run(out, inputs) as (checkpoints, _), workers.open(study.game, checkpoints) as runner:
        result = _replications(job, replications, seed, runner)
        result.save(out)
    return result


def _replications(job: _Job, replications: int, seed: int, runner: Runner) -> Calibration:
    """Data of one shape reuse the compiled code."""
    numbers = range(replications)
    with runner.stage("Replications", replications) as advance, warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)

        def run(number: int) -> Arrays:
            own_seed = int(np.random.SeedSequence([seed, number]).generate_state(1)[0])
            result = runner.task(f"replication {number}", _replicate, job, own_seed)
            advance(1)
            return result

        results = dict(zip(numbers, runner.each(run, numbers), strict=True))
    failures = {number: str(result["failure"]) for number, result in results.items() if "failure" in result}
    fitted = {number: result for number, result in results.items() if number not in failures}
    table = pd.DataFrame(columns=["replication", "quantity", *_COLUMNS, "r_hat", "divergences"])
    if fitted:
        arrays = stack(list(fitted.values()))
        index = pd.MultiIndex.from_product([list(fitted), arrays["names"][0]], names=["replication", "quantity"])
        table = pd.DataFrame(arrays["rows"].reshape(len(index), -1), index, table.columns[2:]).reset_index()
    return Calibration(table, failures, replications, job.level)


def _replicate(job: _Job, seed: int) -> Arrays:
    try:
        return _simulate_and_fit(job, seed)
    except BayesmergeError as error:
        return {"failure": np.array(str(error))}


def _simulate_and_fit(job: _Job, seed: int) -> Arrays:
    study, game, rng, runner = job.study, job.study.game, np.random.default_rng(seed), Runner(cores=1)
    # The data are simulated at true values of the outside estimates too, which the fit knows only by their priors.
    options, drawn = study.spec.sampler, Priors(list(study.priors.values())).sample([seed, 3], 1)[0]
    truth = study.values | dict(zip(study.priors, drawn, strict=True))
    simulated = as_written(game.simulate(truth, study.data, study.observed.policy, rng), game.tables["main"])
    main = replace(read_table(simulated, game.tables["main"]), supplied=study.tables["main"].supplied)
    tables = {**study.tables, "main": main}
    study = replace(study, tables=tables, data=game.prepare(tables))

    found = locate_posterior(study, runner)  # It starts from the study's point values, not from the truth.
    estimate = classical_estimate(study, study.spec.classical, runner, job.level, options.likelihood_ratio, found)
    draws = sample(found.posterior, found.peaks, options, seed, runner)
    values = np.concatenate(np.concatenate([draws.theta, draws.outside], axis=-1))
    posterior = pd.DataFrame(values, columns=(study.free + study.outside)[: values.shape[1]])
    classical = estimate.table()[["estimate", "lower", "upper"]] * (1 if estimate.converged else np.nan)
    rows = {name: _row(truth[name], posterior[name], classical.loc[name], job.level, rng) for name in study.free}

    if job.policies:
        chosen = evenly_spaced(with_every_parameter(study, posterior, seed), options.welfare_draws)
        chosen = pd.concat([pd.DataFrame([truth], [-1]), chosen])  # The truth rides along as a first draw.
        solved = solve_policies(study, job.policies, chosen, found.mode.theta, estimate, runner)
        welfare = Welfare(
            solved, dict(game.measures), "simulated", study.spec.baseline, (), job.level, estimate.degrees_of_freedom
        )
        measure, table = welfare.headline_measure, welfare.table()
        for name in job.policies:
            change = welfare.changes().sel(policy=name, measure=measure).to_series()
            plug_in = table.loc[(name, measure), _COLUMNS[-3:]]
            rows[f"{measure} under {name}"] = _row(change[-1], change.drop(-1).dropna(), plug_in, job.level, rng)
    health = [mixing(draws.theta).r_hat.max(), draws.stats["diverging"].sum()]
    return {"names": np.array(list(rows)), "rows": np.array([[*row, *health] for row in rows.values()], float)}


def _row(truth: float, draws: pd.Series, classical: pd.Series, level: float, rng: np.random.Generator) -> list[float]:
    if draws.empty:
        return [truth, np.nan, np.nan, np.nan, np.nan, *classical]
    rank = ((draws < truth).sum() + rng.random() * (1 + (draws == truth).sum())) / (len(draws) + 1)
    return [truth, rank, draws.mean(), *quantiles(draws.to_numpy(), tails(level)), *classical]
