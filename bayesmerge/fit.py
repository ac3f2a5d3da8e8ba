"""A posterior with the classical estimate beside it, and all that follows from it."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayesmerge.errors import InputError
from bayesmerge.games.registry import is_user_game
from bayesmerge.inference.arviz_compat import container
from bayesmerge.inference.classical.estimate import Estimate
from bayesmerge.report.export import export_tables
from bayesmerge.report.page import fit_html
from bayesmerge.report.results import Results, results_of
from bayesmerge.report.run_folder import require_room, write_run_folder
from bayesmerge.report.summary import fit_text
from bayesmerge.runs.diagnose import diagnose
from bayesmerge.runs.folder import POSTERIOR
from bayesmerge.runs.idata import arviz_groups
from bayesmerge.runs.netcdf import read_netcdf
from bayesmerge.runs.policies import add_policies, complete_welfare
from bayesmerge.runs.reopen import is_fit_of, require_same_likelihood, study_of
from bayesmerge.runs.saved import SavedFit
from bayesmerge.runs.workers import Workers
from bayesmerge.studies.plain import interval_level, plain_dict, whole_number
from bayesmerge.studies.resolved import LoadedStudy, ResolvedStudy, resolved_of
from bayesmerge.studies.study_file import PolicyEntry, validate
from bayesmerge.tables.paths import user_path
from bayesmerge.welfare.result import Welfare, labelled

if TYPE_CHECKING:
    from bayesmerge.report.plots import Plots

MAX_SEARCH_DRAWS = 10_000


def open_fit(path: str | Path, study: LoadedStudy | None = None) -> "Fit":
    """Open a saved fit, from its folder or its `posterior.nc`. No code is run and nothing is solved.

    Args:
        study: The study that made it, perhaps with more policies. A game from the user's own file needs it before
            anything new can be solved.
    """
    file = user_path(path)
    if file.is_dir() or not (file.suffix == ".nc" or file.is_file()):
        file /= POSTERIOR
    saved = read_netcdf(file)
    if study is None:
        return Fit(saved, reopened=True)
    resolved = resolved_of(study)
    if not is_fit_of(saved, resolved):
        raise InputError(
            f"{file}: was fitted to other data, priors, values or settings than the study {study.name!r} has now. "
            "Undo those changes, or fit again."
        )
    return Fit(*add_policies(saved, resolved, resolved.spec.policies), reopened=True)


class Fit:
    """The result of `Study.fit` or `open_fit`. A call that fails leaves it as it was."""

    def __init__(self, saved: SavedFit, study: ResolvedStudy | None = None, reopened: bool = False) -> None:
        self._saved, self._study, self._unchecked = saved, study, reopened

    @property
    def idata(self) -> Any:
        """A copy of the draws as the installed ArviZ's own container, ready for `loo`, `compare` and `plot_ppc`.

        Its `posterior_predictive` group is solved for when its values are first read.
        """
        has_game = self._study is not None or not is_user_game(self._saved.record.study.game)
        return container(arviz_groups(self._saved, self._solvable if has_game else None))

    @property
    def draws(self) -> pd.DataFrame:
        """The posterior draws, a column a parameter."""
        return self._saved.draws

    @property
    def estimate(self) -> Estimate:
        """The classical estimate on the same data."""
        return self._saved.estimate

    @property
    def data_kind(self) -> str:
        """One of "real", "simulated" and "user"."""
        return self._saved.record.run.data_kind

    @property
    def warnings(self) -> list[str]:
        """Each reason not to trust the results, with a remedy. Empty for a healthy fit."""
        return self._saved.warnings

    @property
    def healthy(self) -> bool:
        """Whether the chains mixed over every mode that was found, no solve failed, and the intervals are steady."""
        return not self.warnings

    @property
    def run(self) -> dict[str, Any]:
        """What was done and what it cost: the content of `run.json`."""
        return self._saved.run_summary

    def compare(self, level: float | None = None) -> pd.DataFrame:
        """A row a parameter: the posterior, the classical estimate and the published one."""
        level = None if level is None else interval_level(level)
        return labelled(self._saved.parameter_table(level), self.data_kind, self.warnings)

    def welfare(
        self,
        policies: Mapping[str, Mapping[str, Any]] | None = None,
        *,
        cores: int | None = None,
        scheduler: Any = None,
        progress: bool = True,
    ) -> Welfare:
        """Solve each policy at each draw, unless that is done already.

        Args:
            policies: More policies, by name, each with the keys of a `[policies.NAME]` section. They join the fit.
        """
        workers = Workers(cores, scheduler, progress)
        given = plain_dict(policies, "policies")
        if not all(map(str.strip, given)):
            raise InputError("a policy has no name. Give it one, such as 'high_tax'.")
        entries = {name: validate(PolicyEntry, entry, f"policy {name!r}") for name, entry in given.items()}
        if entries or self._saved.unsolved_policies:
            saved, study = add_policies(self._saved, self._solvable(), entries)
            with workers.open(study.game) as runner:
                self._saved, self._study = complete_welfare(saved, study, runner), study
        assert self._saved.welfare is not None
        return self._saved.welfare

    def exhibits(self) -> dict[str, pd.DataFrame]:
        """The game's own tables, by title."""
        self.welfare()
        tables = self._saved.record.exhibits
        return {title: labelled(table.frame(), self.data_kind, self.warnings) for title, table in tables.items()}

    def findings(self) -> dict[str, str]:
        """The game's own conclusions, by title."""
        self.welfare()
        return dict(self._saved.record.findings)

    def diagnose(
        self, *, search_draws: int = 2, cores: int | None = None, scheduler: Any = None, progress: bool = True
    ) -> dict[str, Any]:
        """Check the fit: the content of `diagnostics.json`. The findings join the fit and its report.

        Args:
            search_draws: At how many draws to look for other equilibria, under every policy.
        """
        search_draws = whole_number(search_draws, "search_draws", 1, MAX_SEARCH_DRAWS)
        self.welfare(cores=cores, scheduler=scheduler, progress=progress)
        if self._saved.record.diagnostics.get("search_draws") != search_draws:
            study = self._solvable()
            with Workers(cores, scheduler, progress).open(study.game) as runner:
                self._saved = diagnose(self._saved, study, search_draws, runner)
        return copy.deepcopy(self._saved.record.diagnostics)

    @property
    def plot(self) -> "Plots":
        """The figures, such as `fit.plot.parameters()`, `.welfare()`, `.paths()` and `.chart(title)`."""
        from bayesmerge.report.plots import Plots  # matplotlib is slow to import.

        return Plots(self._results, self.welfare, self.diagnose)

    def export(self, path: str | Path) -> None:
        """Write the tables as an Excel workbook (`.xlsx`) or as LaTeX (`.tex`), replacing that file."""
        path, welfare = user_path(path), self.welfare()
        export_tables(self._results(), welfare, path)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> Path:
        """Write the draws, the tables, the run's record and the report. Another fit's files are refused."""
        folder = user_path(folder)
        if self._saved.unsolved_policies and not overwrite:
            require_room(self._saved, folder)  # Before the work of solving them.
        self.welfare()
        write_run_folder(self._saved, folder, overwrite)
        return folder

    def __str__(self) -> str:
        return fit_text(self._results())

    def _repr_html_(self) -> str:
        return fit_html(self._results())

    def __repr__(self) -> str:
        health = "healthy" if self.healthy else f"WARNINGS: {' '.join(self.warnings)}"
        return f"Fit({self._saved.record.name!r}, {self.data_kind} data, {self.run['draws']} draws, {health})"

    def _results(self) -> Results:
        return results_of(self._saved)

    def _solvable(self) -> ResolvedStudy:
        """The study with its game, known to be the game that the draws came from."""
        self._study = self._study or study_of(self._saved)
        if self._unchecked:
            require_same_likelihood(self._saved, self._study)
            self._unchecked = False
        return self._study
