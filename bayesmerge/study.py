"""A game applied to one industry: solve it, estimate it, fit it."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesmerge.fit import Fit
from bayesmerge.games.protocol import Game
from bayesmerge.inference.classical.estimate import Estimate
from bayesmerge.inference.mode import anchored_at
from bayesmerge.report.console import heading_text
from bayesmerge.report.page import study_html
from bayesmerge.report.run_folder import write_run_folder
from bayesmerge.runs.calibrate import Calibration, calibrate
from bayesmerge.runs.estimate import classical_estimate
from bayesmerge.runs.job import Job, checked_seed
from bayesmerge.runs.solve import Equilibrium, solve
from bayesmerge.runs.specifications import run_specifications
from bayesmerge.runs.workers import Workers
from bayesmerge.specifications import Specifications
from bayesmerge.studies.bundled import locate
from bayesmerge.studies.heading import Heading, heading
from bayesmerge.studies.plain import interval_level, plain_dict
from bayesmerge.studies.published import compare_with_published, read_published
from bayesmerge.studies.resolved import LoadedStudy
from bayesmerge.studies.specifications import Source, naming
from bayesmerge.tables.paths import readable, user_path
from bayesmerge.tables.sources import TableSource, held
from bayesmerge.tables.writing import as_written


def load(
    study: str | Path,
    data: TableSource | None = None,
    set: Mapping[str, Any] | None = None,
    specification: str | None = None,
) -> "Study":
    """Read and check a study.

    Args:
        study: A bundled name such as "sram", a folder with a `model.toml`, or that file.
        data: What replaces the main table: a path, an open file, a DataFrame, a dict of columns, a record array, or an
            Arrow or Polars table.
        set: Changes to the study file: point values and settings by name, or paths such as "entry_cost.prior".
        specification: One of the study's `[specifications]`, to use in its place. `set` is applied after it.
    """
    return Study(Source(locate(study), None if data is None else held(data), plain_dict(set, "set"), specification))


class Study(LoadedStudy):
    """A game, its data, priors and policies. Make one with `load`."""

    def __init__(self, source: Source) -> None:
        super().__init__(readable(source.path.resolve().parent.name), source.load())
        self._source = source

    @property
    def game(self) -> Game:
        """The game, with its `settings`."""
        return self._resolved.game

    @property
    def data(self) -> Any:
        """The tables as the arrays that the game's methods take."""
        return self._resolved.data

    @property
    def data_kind(self) -> str:
        """One of "real", "simulated" and "user"."""
        return self._resolved.spec.data_kind

    @property
    def table(self) -> pd.DataFrame:
        """The main table as it was understood."""
        return as_written(self._resolved.tables["main"].frame, self.game.tables["main"])

    @property
    def values(self) -> dict[str, float]:
        """The point value of every parameter."""
        return {name: float(value) for name, value in self._resolved.values.items()}

    @property
    def parameters(self) -> pd.DataFrame:
        """A row a parameter: what it is, its point value, its prior and its published estimate."""
        entries = self._resolved.spec.parameters
        rows = {
            p.name: (p.description, entry.value, entry.prior or "fixed", entry.published)
            for p in self.game.parameters(self.data)
            if (entry := entries.get(p.name))
        }
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["description", "value", "prior", "published"])
        return table.astype({"published": float}).rename_axis("parameter")

    @property
    def policies(self) -> dict[str, Any]:
        """The game's policy object for each name."""
        return {name: scenario.policy for name, scenario in self._resolved.scenarios.items()}

    @property
    def specifications(self) -> dict[str, str]:
        """The description of each other version of the study."""
        return {name: entry.description for name, entry in self._resolved.spec.specifications.items()}

    def check_specifications(self) -> None:
        """Refuse, by name, a specification that cannot be loaded."""
        self._source.every_specification(self._resolved)

    def solve(self, policy: str | None = None, **parameters: float) -> Equilibrium:
        """Solve under a policy (the baseline by default), at the point values with any given here in their place."""
        return solve(self._resolved, policy, parameters)

    def simulate(self, seed: int = 0, **parameters: float) -> pd.DataFrame:
        """A main table drawn at the point values, with the size and initial conditions of the study's own."""
        rng = np.random.default_rng(checked_seed(seed))
        table = self.game.simulate(
            self._resolved.values_with(parameters), self.data, self._resolved.observed.policy, rng
        )
        return as_written(table, self.game.tables["main"]).assign(data_kind="simulated")

    def estimate(
        self,
        method: str | None = None,
        *,
        level: float = 0.95,
        likelihood_ratio: bool | None = None,
        cores: int | None = None,
        progress: bool = False,
    ) -> Estimate:
        """The classical estimate: by "mle", "gmm" or a method of the game's own; by default the study's choice."""
        spec, level = self._resolved.spec, interval_level(level)
        likelihood_ratio = spec.sampler.likelihood_ratio if likelihood_ratio is None else likelihood_ratio
        with Workers(cores, None, progress).open(self.game) as runner:
            return classical_estimate(self._resolved, method or spec.classical, runner, level, likelihood_ratio)

    def fit(
        self,
        *,
        seed: int = 0,
        quick: bool = False,
        level: float = 0.95,
        out: str | Path | None = None,
        overwrite: bool = False,
        cores: int | None = None,
        scheduler: Any = None,
        progress: bool = True,
        **sampler: Any,
    ) -> Fit:
        """Sample the posterior, and make the classical estimate beside it.

        Args:
            quick: A rough first look, too short to report.
            level: The default probability of every interval.
            out: A folder for the whole job, welfare included. The run is saved there as it goes, and the same call
                resumes it. If it has finished, it is opened and only new policies are solved.
            overwrite: Replace a result in `out`.
            cores: How many local cores to use; by default all that this process may.
            scheduler: A Dask scheduler's address, or a client. By default the local cores do the work.
            **sampler: Any key of the study's `[sampler]` section, such as `draws=2000`.
        """
        job, workers = (
            Job.of(self._resolved, self.name, seed, level, quick, sampler),
            Workers(cores, scheduler, progress),
        )
        if out is None:
            return Fit(job.sample(workers), job.study)
        return Fit(*job.run_in(user_path(out), workers, overwrite, write_run_folder))

    def fit_specifications(
        self,
        *,
        seed: int = 0,
        quick: bool = False,
        level: float = 0.95,
        out: str | Path | None = None,
        overwrite: bool = False,
        cores: int | None = None,
        scheduler: Any = None,
        progress: bool = True,
        **sampler: Any,
    ) -> Specifications:
        """The whole job for the study and for each of its specifications, with the arguments of `fit`.

        A mistake in any of them is refused before the first fit starts.
        """
        workers, jobs = Workers(cores, scheduler, progress), {}
        for name, study in self._source.every_specification(self._resolved).items():
            with naming(name):
                jobs[name] = Job.of(study, self.name, seed, level, quick, sampler)
        folder = None if out is None else user_path(out)
        return Specifications(run_specifications(jobs, workers, folder, overwrite, write_run_folder))

    def calibrate(
        self,
        replications: int = 100,
        *,
        policies: Sequence[str] = (),
        seed: int = 0,
        level: float = 0.95,
        out: str | Path | None = None,
        cores: int | None = None,
        scheduler: Any = None,
        progress: bool = True,
    ) -> Calibration:
        """Draw parameters from the priors, simulate data and fit them, many times over.

        Args:
            policies: Those whose change in the headline measure is checked beside the parameters.
            out: A folder for the two tables. The work is saved there as it goes, and the same call resumes it.
        """
        workers, folder = Workers(cores, scheduler, progress), None if out is None else user_path(out)
        return calibrate(self._resolved, replications, policies, checked_seed(seed), level, workers, folder)

    def replicate(self) -> pd.DataFrame:
        """A row for each cell of the study's `published.csv`, with the value that the game gives and the gap."""
        published = read_published(self._source.path.parent)
        computed = self.game.replicate(self._resolved.values, self.data, self._resolved.scenarios)
        return compare_with_published(published, computed).assign(data_kind=self.data_kind)

    def model(self, observed: bool = True) -> Callable[[], None]:
        """The NumPyro model as a function of no arguments, for `MCMC`, `SVI` or, if not `observed`, `Predictive`."""
        return partial(anchored_at(self._resolved.posterior(), self._resolved.start).model, observed)

    def __repr__(self) -> str:
        return f"Study({self.name!r}, game={self._resolved.spec.game!r}, data_kind={self.data_kind!r})"

    def _repr_html_(self) -> str:
        return study_html(self._heading(), self._resolved.spec, self.parameters)

    def __str__(self) -> str:
        return heading_text(self._heading())

    def _heading(self) -> Heading:
        return heading(self.name, self._resolved.spec, self._resolved.tables)
