"""A posterior with the classical estimate beside it, and all that follows from it."""

import copy
import json
import re
import time
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmerge.errors import InputError
from bayesmerge.games.registry import find_game, is_user_game
from bayesmerge.inference.arviz_compat import container
from bayesmerge.inference.classical.estimate import Estimate
from bayesmerge.inference.sampling.health import mixing
from bayesmerge.report.console import fit_text
from bayesmerge.report.export import export_tables
from bayesmerge.report.page import fit_html, report_html
from bayesmerge.report.results import Results, heading
from bayesmerge.runs.diagnose import diagnose
from bayesmerge.runs.folder import POSTERIOR, require_no_result
from bayesmerge.runs.netcdf import SavedFit, read_netcdf, write_netcdf
from bayesmerge.runs.policies import exhibits, solve_policies, welfare_draws
from bayesmerge.runs.workers import open_runner
from bayesmerge.studies.resolved import ResolvedStudy, resolve
from bayesmerge.studies.study_file import PolicyEntry, StudyFile, parse_study, validate
from bayesmerge.tables.writing import csv_text, json_text, write_text
from bayesmerge.tasks.runner import Runner
from bayesmerge.welfare.result import Welfare, labelled, tails

if TYPE_CHECKING:
    from bayesmerge.report.plots import Plots
    from bayesmerge.study import Study


def open_fit(path: str | Path, study: "Study | None" = None) -> "Fit":
    """Open a saved fit, from its folder or its `posterior.nc`. No code is run and nothing is solved.

    Args:
        study: The study that made it, perhaps with more policies. A game from the user's own file needs it before
            anything new can be solved.
    """
    file = Path(path) / POSTERIOR if Path(path).suffix != ".nc" else Path(path)
    fit = Fit(read_netcdf(file))
    if study is not None:
        if study._resolved.fingerprint() != fit._saved.record["fingerprint"]:
            raise InputError(
                f"{file}: was fitted to other data, priors, values or settings than the study {study.name!r} has now. "
                "Undo those changes, or fit again."
            )
        fit._study = study._resolved
        fit._add_policies(study._resolved.spec.policies)
    return fit


class Fit:
    """The result of `Study.fit` or `open_fit`."""

    def __init__(self, saved: SavedFit, study: ResolvedStudy | None = None) -> None:
        self._saved, self._study = saved, study

    @property
    def idata(self) -> Any:
        """The draws as the installed ArviZ's own container."""
        return container(self._saved.all_groups())

    @property
    def draws(self) -> pd.DataFrame:
        """The posterior draws, a column a parameter."""
        return self._saved.groups["posterior"].to_dataframe()[list(self.estimate.estimates)]

    @property
    def estimate(self) -> Estimate:
        """The classical estimate on the same data."""
        return Estimate.from_record(self._saved.record["classical"] | {"data_kind": self.data_kind})

    @property
    def data_kind(self) -> str:
        """One of "real", "simulated" and "user"."""
        return self._saved.record["run"]["data_kind"]

    @property
    def warnings(self) -> list[str]:
        """Each reason not to trust the results, with a remedy. Empty for a healthy fit."""
        return self._stored_welfare().warnings if "welfare" in self._saved.groups else self._saved.record["warnings"][:]

    @property
    def healthy(self) -> bool:
        """Whether the chains mixed, few transitions diverged, and no solve failed."""
        return not self.warnings

    @property
    def run(self) -> dict[str, Any]:
        """What was done and what it cost: the content of `run.json`."""
        run = {"warnings": self.warnings, "healthy": self.healthy, **self._saved.record["run"]}
        if "welfare" in self._saved.groups:
            welfare = self._stored_welfare()
            run |= {"welfare_draws": welfare.draws.sizes["sample"], "welfare_failed_solves": welfare.failed_solves}
        return run

    def compare(self, level: float | None = None) -> pd.DataFrame:
        """A row a parameter: the posterior, the classical estimate and the published one."""
        return labelled(self._parameter_table(level), self.data_kind, self.warnings)

    def welfare(
        self, policies: Mapping[str, Mapping[str, Any]] | None = None, *, scheduler: Any = None, progress: bool = True
    ) -> Welfare:
        """Solve each policy at each draw, unless that is done already.

        Args:
            policies: More policies, by name, each with the keys of a `[policies.NAME]` section. They join the fit.
        """
        if policies:
            self._add_policies({n: validate(PolicyEntry, entry, f"policy {n!r}") for n, entry in policies.items()})
        if self._unsolved_policies():
            with open_runner(self._resolved().game, scheduler, progress) as runner:
                self._complete_welfare(runner)
        return self._stored_welfare()

    def exhibits(self) -> dict[str, pd.DataFrame]:
        """The game's own tables, by title."""
        self.welfare()
        return {title: labelled(t, self.data_kind, self.warnings) for title, t in self._results().exhibits.items()}

    def diagnose(self, *, search_draws: int = 2, scheduler: Any = None, progress: bool = True) -> dict[str, Any]:
        """Check the fit: the content of `diagnostics.json`. The findings join the fit and its report.

        Args:
            search_draws: At how many draws to look for other equilibria, under every policy.
        """
        if search_draws < 1:
            raise InputError(f"search_draws is {search_draws}. Give at least 1.")
        groups, record, _ = self._saved
        if record["diagnostics"].get("search_draws") == search_draws and not self._unsolved_policies():
            return copy.deepcopy(record["diagnostics"])
        study = self._resolved()
        with open_runner(study.game, scheduler, progress) as runner:
            self._complete_welfare(runner)
            centre = study.values_at(np.array(record["mode"]))
            found = diagnose(study, self._results(), self._stored_welfare(), groups, centre, search_draws, runner)
        record["diagnostics"] = json.loads(json_text(found | {"search_draws": search_draws}))
        return copy.deepcopy(record["diagnostics"])

    @property
    def plot(self) -> "Plots":
        """The figures: `fit.plot.parameters()`, `.welfare()`, `.paths()` and `.check(name)`."""
        from bayesmerge.report.plots import Plots  # matplotlib is slow to import.

        return Plots(self._results, self.welfare, self.diagnose)

    def export(self, path: str | Path) -> None:
        """Write the tables as an Excel workbook (`.xlsx`) or as LaTeX (`.tex`), replacing that file."""
        welfare = self.welfare()
        export_tables(self._results(), welfare, Path(path))

    def save(self, folder: str | Path, *, overwrite: bool = False) -> Path:
        """Write the draws, the tables, the run's record and the report. Another fit's files are refused."""
        folder = Path(folder)
        if not overwrite and not self._extends(folder / POSTERIOR):
            require_no_result(folder)
        welfare, results = self.welfare(), self._results()
        labels = {"data_kind": self.data_kind, "warning": " ".join(self.warnings)}
        # The draws go first: if anything later fails, the other files can be made again from them.
        write_netcdf(self._saved, folder / POSTERIOR, labels)
        tables = {"parameters": results.parameters, "welfare": welfare.table()}
        tables |= {"exhibit_" + re.sub(r"\W+", "_", t.lower())[:80]: table for t, table in results.exhibits.items()}
        for stale in folder.glob("exhibit_*.csv") if overwrite else ():
            stale.unlink()
        for name, table in tables.items():
            write_text(folder / f"{name}.csv", csv_text(table.assign(**labels).reset_index(allow_duplicates=True)))
        write_text(folder / "run.json", json_text(self.run))
        if results.diagnostics:
            write_text(folder / "diagnostics.json", json_text(results.diagnostics))
        else:
            (folder / "diagnostics.json").unlink(missing_ok=True)
        write_text(folder / "report.html", report_html(results))
        return folder

    def __str__(self) -> str:
        return fit_text(self._results())

    def _repr_html_(self) -> str:
        return fit_html(self._results())

    def __repr__(self) -> str:
        health = "healthy" if self.healthy else f"WARNINGS: {' '.join(self.warnings)}"
        return f"Fit({self._saved.record['name']!r}, {self.data_kind} data, {self.run['draws']} draws, {health})"

    @property
    def _spec(self) -> StudyFile:
        return parse_study(self._saved.record["study"], "the saved fit")

    def _resolved(self) -> ResolvedStudy:
        """The study with its game, rebuilt from the saved copy when first needed."""
        if self._study is None:
            spec = self._spec
            if is_user_game(spec.game):
                raise InputError(
                    f"this fit's game {spec.game!r} is in your own file, which a saved fit never runs. "
                    "Name its study too: open_fit(DIR, load(STUDY)), or --study STUDY."
                )
            self._study = resolve(
                spec, find_game(spec.game, Path(), "the saved fit"), self._saved.tables, "the saved fit"
            )
        return self._study

    def _parameter_table(self, level: float | None) -> pd.DataFrame:
        level = self._saved.record["level"] if level is None else level
        draws, entries = self.draws, self._spec.parameters
        table = pd.DataFrame({"mean": draws.mean(), "median": draws.median()}).rename_axis("parameter")
        table["lower"], table["upper"] = draws.quantile(tails(level)).to_numpy()
        table["r_hat"], table["ess_bulk"] = mixing(draws.to_numpy().reshape(self.run["chains"], -1, draws.shape[1]))
        classical = self.estimate.table(level)[["estimate", "lower", "upper"]]
        table[["classical", "classical_lower", "classical_upper"]] = classical if self.estimate.converged else np.nan
        return table.assign(published=np.array([entries[name].published for name in table.index], float))

    def _stored_welfare(self) -> Welfare:
        record = self._saved.record
        warnings, baseline = tuple(record["warnings"]), record["study"]["baseline"]
        draws = self._saved.groups["welfare"]
        return Welfare(draws, record["measures"], self.data_kind, baseline, warnings, record["level"])

    def _unsolved_policies(self) -> list[str]:
        solved = self._stored_welfare().policies if "welfare" in self._saved.groups else {}
        return [name for name in self._saved.record["study"]["policies"] if name not in solved]

    def _add_policies(self, policies: Mapping[str, PolicyEntry]) -> None:
        spec, study = self._spec, self._resolved()
        for name, entry in policies.items():
            old = spec.policies.get(name, entry)
            if old.model_dump(exclude={"description"}) != entry.model_dump(exclude={"description"}):
                raise InputError(f"the fit already has a different policy named {name!r}. Give the new one a new name.")
        spec = spec.model_copy(update={"policies": {**spec.policies, **policies}})
        self._study = resolve(spec, type(study.game), study.tables, "the fit")
        self._saved.record["study"]["policies"] = spec.model_dump()["policies"]

    def _complete_welfare(self, runner: Runner) -> None:
        names = self._unsolved_policies()
        if not names:
            return
        started, study, (groups, record, _) = time.perf_counter(), self._resolved(), self._saved
        earlier, mode = groups.get("welfare"), np.array(record["mode"])
        if earlier is None:
            draws = welfare_draws(study, self.draws, record["run"]["seed"])
        else:
            draws = earlier["parameter_value"].to_pandas()
        solved = solve_policies(study, names, draws, mode, self.estimate, runner)
        if earlier is not None:
            joining: dict[str, Any] = {
                "data_vars": "minimal",
                "coords": "minimal",
                "compat": "override",
                "join": "outer",
            }
            solved = xr.concat([earlier, solved], "policy", **joining)
        record["exhibits"] = exhibits(study, draws, mode, runner)
        record["diagnostics"] = {}
        groups["welfare"] = solved
        record["run"]["seconds"] += time.perf_counter() - started

    def _results(self) -> Results:
        groups, record, tables = self._saved
        spec = self._spec
        return Results(
            heading=heading(record["name"], spec, tables),
            spec=spec,
            warnings=self.warnings,
            level=record["level"],
            parameters=self._parameter_table(None),
            descriptions=record["parameters"],
            posterior=self.draws,
            prior=groups["prior"].to_dataframe()[list(self.estimate.estimates)],
            estimate=self.estimate,
            welfare=self._stored_welfare() if "welfare" in groups else None,
            exhibits={title: pd.DataFrame.from_dict(t, orient="tight") for title, t in record["exhibits"].items()},
            diagnostics=record["diagnostics"],
            run=self.run,
        )

    def _made_from(self, study: ResolvedStudy, seed: int, level: float) -> bool:
        record = self._saved.record
        made = (record["fingerprint"], self._spec.sampler, record["run"]["seed"], record["level"], self._spec.baseline)
        return made == (study.fingerprint(), study.spec.sampler, seed, level, study.spec.baseline)

    def _extends(self, file: Path) -> bool:
        """Whether `file` holds this same fit with no policy that it lacks, so that replacing it loses nothing."""
        if not file.is_file():
            return False
        other = open_fit(file)
        policies = self._spec.policies
        return other.draws.equals(self.draws) and all(
            name in policies and policies[name].model_extra == entry.model_extra and policies[name].set == entry.set
            for name, entry in other._spec.policies.items()
        )
