"""A posterior with the classical estimate beside it, and all that follows from it."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmerge.errors import InputError
from bayesmerge.execution import open_runner
from bayesmerge.files.netcdf import SavedFit, read_netcdf, write_netcdf
from bayesmerge.files.resolved import ResolvedStudy, resolve
from bayesmerge.files.run_folder import POSTERIOR, require_no_result
from bayesmerge.files.study_file import PolicyEntry, StudyFile, parse_study, validate
from bayesmerge.files.writing import csv_text, json_text, write_text
from bayesmerge.games.registry import find_game, is_user_game
from bayesmerge.inference.arviz_compat import container
from bayesmerge.inference.estimate import Estimate
from bayesmerge.inference.health import mixing
from bayesmerge.inference.posterior import Priors
from bayesmerge.numerics.tasks import Runner
from bayesmerge.welfare.evaluate import Classical, evaluate_policies
from bayesmerge.welfare.result import Welfare, labelled, tails

if TYPE_CHECKING:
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
        return Estimate.from_record(self._saved.record["classical"])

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

    def save(self, folder: str | Path, *, overwrite: bool = False) -> Path:
        """Write the draws, both tables, the run's record and the report. Another fit's files are refused."""
        from bayesmerge.report.page import report_html

        folder = Path(folder)
        if not overwrite and not self._extends(folder / POSTERIOR):
            require_no_result(folder)
        welfare, level = self.welfare(), self._saved.record["level"]
        labels = {"data_kind": self.data_kind, "warning": " ".join(self.warnings)}
        # The draws go first: if anything later fails, the other files can be made again from them.
        write_netcdf(self._saved, folder / POSTERIOR, labels)
        (folder / "diagnostics.json").unlink(missing_ok=True)
        write_text(folder / "parameters.csv", csv_text(self._parameter_table(level).assign(**labels).reset_index()))
        write_text(folder / "welfare.csv", csv_text(welfare.table(level).assign(**labels).reset_index()))
        write_text(folder / "run.json", json_text(self.run))
        write_text(folder / "report.html", report_html(self))
        return folder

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
        return Welfare(
            self._saved.groups["welfare"],
            record["measures"],
            self.data_kind,
            tuple(record["warnings"]),
            record["level"],
        )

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
        started, study, groups = time.perf_counter(), self._resolved(), self._saved.groups
        centre = study.values | dict(zip(study.free, np.array(self._saved.record["mode"]), strict=True))
        scenarios = {name: study.scenarios[name] for name in names}
        earlier = groups.get("welfare")
        draws = self._welfare_draws(study) if earlier is None else earlier["parameter_value"].to_pandas()
        solved = evaluate_policies(study.game, study.data, scenarios, draws, centre, self._classical(study), runner)
        if earlier is not None:
            solved = xr.concat(
                [earlier, solved], "policy", data_vars="minimal", coords="minimal", compat="override", join="outer"
            )
        groups["welfare"] = solved
        self._saved.record["run"]["seconds"] += time.perf_counter() - started

    def _welfare_draws(self, study: ResolvedStudy) -> pd.DataFrame:
        """Evenly spaced posterior draws, with the parameters that the data do not update drawn from their priors."""
        draws = self.draws.reset_index(drop=True)
        count = min(study.spec.sampler.welfare_draws or len(draws), len(draws))
        draws = draws.iloc[np.linspace(0, len(draws) - 1, count).round().astype(int)]
        outside = {name: prior for name, prior in study.priors.items() if name not in study.free}
        drawn = dict(zip(outside, Priors(tuple(outside.values())).sample(self.run["seed"], count).T, strict=True))
        return pd.DataFrame(study.values | dict(draws.items()) | drawn, draws.index)

    def _classical(self, study: ResolvedStudy) -> Classical | None:
        estimate, names = self.estimate, list(study.values)
        if not estimate.converged:
            return None
        known = [name for name, error in estimate.standard_errors.items() if np.isfinite(error)]
        covariance = pd.DataFrame(estimate.covariance, study.free, study.free).loc[known, known]
        variances, axes = np.linalg.eigh(covariance)
        root = pd.DataFrame(axes * np.sqrt(variances.clip(0)), known).reindex(names, fill_value=0.0)
        bounds = {p.name: (p.lower, p.upper) for p in study.game.parameters(study.data)}
        values = np.array(list((study.values | estimate.estimates).values()))
        return Classical(values, root.to_numpy(), *np.array([bounds[name] for name in names], float).T)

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
