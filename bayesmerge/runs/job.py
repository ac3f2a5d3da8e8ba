"""A whole job: what was asked for, and its steps in order, in memory or saved in a folder as they go."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from bayesmerge.inference.sampling.options import SamplerOptions
from bayesmerge.runs.fit import run_fit, versions
from bayesmerge.runs.folder import POSTERIOR, require_no_result, unfinished_run
from bayesmerge.runs.netcdf import read_netcdf
from bayesmerge.runs.policies import add_policies, compilations, complete_welfare
from bayesmerge.runs.reopen import is_fit_of, require_same_likelihood, reworded
from bayesmerge.runs.saved import SavedFit
from bayesmerge.runs.workers import Workers
from bayesmerge.studies.plain import interval_level, whole_number
from bayesmerge.studies.resolved import ResolvedStudy
from bayesmerge.studies.study_file import validate

_QUICK = {"warmup": 50, "draws": 100, "extend": 0, "welfare_draws": 30, "likelihood_ratio": False}

Writer = Callable[[SavedFit, Path, bool], None]
"""Writes a fit's files to a folder, over another fit's if the last argument is true."""


def checked_seed(seed: Any) -> int:
    return whole_number(seed, "the seed", 0, 2**32 - 1)


class Job(NamedTuple):
    """A study, with the sampler's options as they were asked for."""

    study: ResolvedStudy
    name: str
    seed: int
    level: float

    @classmethod
    def of(
        cls, study: ResolvedStudy, name: str, seed: int, level: float, quick: bool, sampler: Mapping[str, Any]
    ) -> "Job":
        """Refuses whatever can be known to be wrong before any work is done."""
        level = interval_level(level)
        asked = study.spec.sampler.model_dump() | (_QUICK if quick else {}) | dict(sampler)
        options = validate(SamplerOptions, asked, "the sampler's options")
        study.require_estimable()
        study = replace(study, spec=study.spec.model_copy(update={"sampler": options}))
        return cls(study, name, checked_seed(seed), level)

    def sample(self, workers: Workers) -> SavedFit:
        """The posterior alone, in memory."""
        with workers.open(self.study.game) as runner:
            return run_fit(*self, runner)

    def run_in(self, folder: Path, workers: Workers, overwrite: bool, write: Writer) -> tuple[SavedFit, ResolvedStudy]:
        """The posterior and welfare, resuming from the folder's checkpoints or adding new policies to its result."""
        study, finished = self.study, None if overwrite else self.finished_in(folder)
        inputs = [study.fingerprint(), study.spec.sampler.model_dump(), self.seed, self.level, versions()]
        with unfinished_run(folder, inputs) as (checkpoints, note), workers.open(study.game, checkpoints) as runner:
            if workers.progress and (finished or note):
                print(f"{folder} holds this fit, so it is not sampled again." if finished else note, file=sys.stderr)
            if finished:
                fit, study = add_policies(reworded(finished, study), study, study.spec.policies)
                if fit.unsolved_policies:
                    require_same_likelihood(fit, study)
            else:
                fit = run_fit(*self, runner, compilations(study) if runner.client is None else ())
            fit = complete_welfare(fit, study, runner)
            write(fit, folder, overwrite)
        return fit, study

    def finished_in(self, folder: Path) -> SavedFit | None:
        """The fit in `folder` if this very job made it; an error if the folder holds any other result."""
        if (folder / POSTERIOR).is_file():
            fit, spec = read_netcdf(folder / POSTERIOR), self.study.spec
            made = (fit.record.study.sampler, fit.record.study.baseline, fit.record.run.seed, fit.record.level)
            if made == (spec.sampler, spec.baseline, self.seed, self.level) and is_fit_of(fit, self.study):
                return fit
        require_no_result(folder)
        return None
