"""A game applied to one industry: solve it, estimate it, fit it."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesmerge.errors import InputError, unknown
from bayesmerge.fit import Fit, open_fit
from bayesmerge.games.protocol import Game
from bayesmerge.inference.classical.estimate import Estimate
from bayesmerge.inference.mode import anchored_at
from bayesmerge.inference.sampling.nuts import SamplerOptions
from bayesmerge.numerics.solution import Solution
from bayesmerge.report.console import heading_text
from bayesmerge.report.page import study_html
from bayesmerge.report.results import Heading, heading
from bayesmerge.runs.calibrate import Calibration, calibrate
from bayesmerge.runs.fit import classical_estimate, run_fit, versions
from bayesmerge.runs.folder import POSTERIOR, require_no_result, unfinished_run
from bayesmerge.runs.workers import open_runner
from bayesmerge.studies.bundled import locate
from bayesmerge.studies.loading import TableSource, load_study
from bayesmerge.studies.published import compare_with_published, read_published
from bayesmerge.studies.resolved import ResolvedStudy
from bayesmerge.studies.study_file import validate
from bayesmerge.tables.writing import as_written
from bayesmerge.welfare.result import tails

_QUICK = {"warmup": 50, "draws": 100, "extend": 0, "welfare_draws": 30, "likelihood_ratio": False}


@dataclass(frozen=True)
class Equilibrium:
    """The game solved at one parameter value.

    Attributes:
        outcomes: Present values of surplus, then the game's other measures.
        paths: Expected series, a row a period.
        solution: Call it for the solver's own arrays.
        deviation_gain: Call it for the most that a firm gains by deviating, computed apart from the solver.
        data_kind: That of the study, whose data give the first state.
    """

    converged: bool
    residual: float
    outcomes: dict[str, float]
    paths: pd.DataFrame
    solution: Callable[[], Solution]
    deviation_gain: Callable[[], float]
    data_kind: str

    def __repr__(self) -> str:
        status = f"{self.data_kind} data, converged={self.converged}, residual={self.residual:.2g}"
        return f"Equilibrium({status}, outcomes={self.outcomes})"


def load(study: str | Path, data: TableSource | None = None, set: Mapping[str, Any] | None = None) -> "Study":
    """Read and check a study.

    Args:
        study: A bundled name such as "sram", a folder with a `model.toml`, or that file.
        data: A file or a DataFrame that replaces the main table.
        set: Changes to the study file: point values and settings by name, or paths such as "entry_cost.prior".
    """
    path = locate(study)
    return Study(load_study(path, data, set or {}), path)


class Study:
    """A game, its data, priors and policies. Make one with `load`."""

    def __init__(self, resolved: ResolvedStudy, path: Path) -> None:
        self._resolved, self._path = resolved, path
        self.name = path.resolve().parent.name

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

    def solve(self, policy: str | None = None, **parameters: float) -> Equilibrium:
        """Solve under a policy (the baseline by default), at the point values with any given here in their place."""
        scenario, game, data = self._resolved.scenario(policy), self.game, self.data
        values = self._resolved.values_with(parameters) | scenario.overrides
        anchor = game.anchor(values, data, scenario.policy)
        result = game.evaluate(values, data, scenario.policy, anchor)
        solution = partial(game.equilibrium, values, data, scenario.policy, anchor)
        paths = {name: np.asarray(result.paths[name]) for name in game.measures if name in result.paths}
        return Equilibrium(
            bool(result.converged),
            float(result.residual),
            {name: float(result.outcomes[name]) for name in game.measures if name in result.outcomes},
            pd.DataFrame(paths, pd.Index(game.periods(data), name="period")),
            solution,
            lambda: float(game.deviation_gain(values, data, scenario.policy, solution())),
            self.data_kind,
        )

    def simulate(self, seed: int = 0, **parameters: float) -> pd.DataFrame:
        """A main table drawn at the point values, with the size and initial conditions of the study's own."""
        rng = np.random.default_rng(_checked_seed(seed))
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
        progress: bool = False,
    ) -> Estimate:
        """The classical estimate: "mle" or "gmm", by default the one that the study names."""
        method = method or self._resolved.spec.classical
        if method not in ("mle", "gmm"):
            raise unknown("method", method, ["mle", "gmm"])
        tails(level)
        if likelihood_ratio is None:
            likelihood_ratio = self._resolved.spec.sampler.likelihood_ratio
        with open_runner(self.game, None, progress) as runner:
            estimate = classical_estimate(self._resolved, method, runner, level, likelihood_ratio)
        return replace(estimate, data_kind=self.data_kind)

    def fit(
        self,
        *,
        seed: int = 0,
        quick: bool = False,
        level: float = 0.95,
        out: str | Path | None = None,
        overwrite: bool = False,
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
            scheduler: A Dask scheduler's address, or a client. By default the local cores do the work.
            **sampler: Any key of the study's `[sampler]` section, such as `draws=2000`.
        """
        tails(level)
        asked = self._resolved.spec.sampler.model_dump() | (_QUICK if quick else {}) | sampler
        options = validate(SamplerOptions, asked, "the sampler's options")
        study = replace(self._resolved, spec=self._resolved.spec.model_copy(update={"sampler": options}))
        if out is None:
            with open_runner(self.game, scheduler, progress) as runner:
                return Fit(run_fit(study, self.name, _checked_seed(seed), level, runner), study)

        folder = Path(out)
        inputs = [study.fingerprint(), options.model_dump(), _checked_seed(seed), level, versions()]
        finished = None if overwrite else self._finished_fit(folder, study, seed, level)
        with (
            unfinished_run(folder, inputs) as (checkpoints, note),
            open_runner(self.game, scheduler, progress, checkpoints) as runner,
        ):
            if progress and (finished or note):
                print(f"{folder} holds this fit, so it is not sampled again." if finished else note, file=sys.stderr)
            fit = finished or Fit(run_fit(study, self.name, seed, level, runner), study)
            fit._complete_welfare(runner)
            fit.save(folder, overwrite=overwrite)
        return fit

    def calibrate(
        self,
        replications: int = 100,
        *,
        policies: Sequence[str] = (),
        seed: int = 0,
        level: float = 0.95,
        out: str | Path | None = None,
        scheduler: Any = None,
        progress: bool = True,
    ) -> Calibration:
        """Draw parameters from the priors, simulate data and fit them, many times over.

        Args:
            policies: Those whose change in the headline measure is checked beside the parameters.
            out: A folder for the two tables. The work is saved there as it goes, and the same call resumes it.
        """
        tails(level)
        study = self._resolved
        job = (study, replications, tuple(policies), _checked_seed(seed), level)
        if out is None:
            with open_runner(self.game, scheduler, progress) as runner:
                return calibrate(*job, runner)
        require_no_result(Path(out), Calibration.FILES)
        inputs = [study.fingerprint(), study.spec.model_dump(include={"sampler", "policies"}), *job[2:], versions()]
        with (
            unfinished_run(Path(out), inputs) as (checkpoints, _),
            open_runner(self.game, scheduler, progress, checkpoints) as runner,
        ):
            result = calibrate(*job, runner)
            result.save(out)
        return result

    def replicate(self) -> pd.DataFrame:
        """A row for each cell of the study's `published.csv`, with the value that the game gives and the gap."""
        published = read_published(self._path.parent)
        computed = self.game.replicate(self._resolved.values, self.data, self._resolved.scenarios)
        return compare_with_published(published, computed).assign(data_kind=self.data_kind)

    def model(self, observed: bool = True) -> Callable[[], None]:
        """The NumPyro model as a function of no arguments, for `MCMC`, `SVI` or, if not `observed`, `Predictive`."""
        return partial(anchored_at(self._resolved.posterior(), self._resolved.start).model, observed)

    def _finished_fit(self, folder: Path, study: ResolvedStudy, seed: int, level: float) -> Fit | None:
        """The fit in `folder` if these very inputs made it; an error if the folder holds any other result."""
        if (folder / POSTERIOR).is_file():
            saved = open_fit(folder)
            if saved._made_from(study, seed, level):
                return open_fit(folder, self)
        require_no_result(folder)
        return None

    def __repr__(self) -> str:
        return f"Study({self.name!r}, game={self._resolved.spec.game!r}, data_kind={self.data_kind!r})"

    def _repr_html_(self) -> str:
        return study_html(self._heading(), self.parameters)

    def __str__(self) -> str:
        return heading_text(self._heading())

    def _heading(self) -> Heading:
        return heading(self.name, self._resolved.spec, self._resolved.tables)


def _checked_seed(seed: int) -> int:
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**32:
        raise InputError(f"the seed is {seed!r}. Give a whole number from 0 to {2**32 - 1}.")
    return int(seed)
