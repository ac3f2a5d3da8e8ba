"""The command line. Results go to standard output, progress and warnings to standard error.

Heavy modules are imported inside the commands, so `--help`, `list` and `init` answer without loading JAX.
"""

import atexit
import gc
import sys
import tomllib
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bayesmerge import __version__
from bayesmerge.errors import BayesmergeError, InputError
from bayesmerge.studies.bundled import bundled_studies, copy_study
from bayesmerge.tables.paths import user_path
from bayesmerge.tasks.progress import show_stage

if TYPE_CHECKING:
    from bayesmerge.fit import Fit
    from bayesmerge.study import Study

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

StudyName = Annotated[str, typer.Argument(metavar="STUDY", help="A bundled name, or a folder with a model.toml.")]
RunFolder = Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a saved fit.")]
Data = Annotated[Path | None, typer.Option(help="A file that replaces the study's main table.")]
Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="A point value, a setting, or e.g. sampler.draws. Repeatable."),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Seed = Annotated[int, typer.Option(help="The seed of all random draws.")]
Level = Annotated[float, typer.Option(help="The probability of each interval.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an existing result.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Work on this Dask scheduler.")]
Cores = Annotated[
    int | None, typer.Option(metavar="N", help="How many local cores to use; by default all that are free.")
]
Specification = Annotated[str | None, typer.Option(metavar="NAME", help="One of the study's other versions.")]


def _show_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    """Bayesian estimation of dynamic oligopoly games, with credible intervals for the welfare effects of policy."""


@app.command()
def run(
    study: StudyName,
    out: Annotated[Path | None, typer.Option(help="The folder for the results; runs/STUDY by default.")] = None,
    quick: Annotated[bool, typer.Option("--quick", help="A rough first look, too short to report.")] = False,
    exact: Annotated[bool, typer.Option("--exact", help="Sample through the solver, with no surrogate.")] = False,
    specifications: Annotated[bool, typer.Option("--specifications", help="Fit every version, and compare.")] = False,
    seed: Seed = 0,
    level: Level = 0.95,
    data: Data = None,
    changes: Changes = None,
    specification: Specification = None,
    cores: Cores = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Fit the posterior and the classical estimate, and carry both into welfare. Repeat it to resume."""
    from bayesmerge.runs.folder import default_folder

    loaded = _load(study, data, changes, specification)
    folder = out or default_folder(f"{loaded.name}-{specification}" if specification else loaded.name)
    options: dict[str, Any] = {"seed": seed, "quick": quick, "level": level, "out": folder, "overwrite": overwrite}
    options |= {"cores": cores, "scheduler": scheduler} | ({"method": "nuts"} if exact else {})
    if not specifications:
        _print_fit(loaded.fit(**options), folder)
        return
    print(loaded.fit_specifications(**options), end="")
    print(f"Saved in {folder}: see specifications.csv, and report.html for the plot.", file=sys.stderr)


@app.command()
def welfare(
    folder: RunFolder,
    study: Annotated[str, typer.Option(help="The study that made the fit, with more policies.")],
    data: Data = None,
    changes: Changes = None,
    specification: Specification = None,
    cores: Cores = None,
    scheduler: Scheduler = None,
) -> None:
    """Add a study's new policies to a saved fit, without sampling again."""
    from bayesmerge.fit import open_fit

    fit = open_fit(folder, _load(study, data, changes, specification))
    fit.welfare(cores=cores, scheduler=scheduler)
    _print_fit(fit, fit.save(folder))


@app.command()
def diagnose(
    folder: RunFolder,
    study: Annotated[str | None, typer.Option(help="The fit's study, needed for a game in your own file.")] = None,
    data: Data = None,
    changes: Changes = None,
    specification: Specification = None,
    cores: Cores = None,
    scheduler: Scheduler = None,
) -> None:
    """Check a saved fit, and write the findings to diagnostics.json and the report."""
    from bayesmerge.fit import open_fit
    from bayesmerge.report.console import diagnostics_text

    fit = open_fit(folder, _load(study, data, changes, specification) if study else None)
    findings = fit.diagnose(cores=cores, scheduler=scheduler)
    print(diagnostics_text(findings), end="")
    print(f"Saved in {fit.save(folder) / 'diagnostics.json'} and the report.", file=sys.stderr)


@app.command()
def calibrate(
    study: StudyName,
    replications: Annotated[int, typer.Option(min=1, help="How many data sets to simulate and fit.")] = 100,
    policy: Annotated[list[str] | None, typer.Option(help="A policy whose welfare change is checked too.")] = None,
    out: Annotated[Path | None, typer.Option(help="A folder for the tables; the same command then resumes.")] = None,
    seed: Seed = 0,
    level: Level = 0.95,
    data: Data = None,
    changes: Changes = None,
    specification: Specification = None,
    cores: Cores = None,
    scheduler: Scheduler = None,
) -> None:
    """Simulate from the priors and fit, many times: are credible and classical intervals calibrated?"""
    loaded = _load(study, data, changes, specification)
    print(
        loaded.calibrate(
            replications, policies=policy or (), seed=seed, level=level, out=out, cores=cores, scheduler=scheduler
        )
    )


@app.command()
def solve(
    study: StudyName,
    policy: Annotated[str | None, typer.Option(help="One of the study's policies; the baseline by default.")] = None,
    as_json: Json = False,
    data: Data = None,
    changes: Changes = None,
    specification: Specification = None,
) -> None:
    """Solve the game at the study's point values."""
    from bayesmerge.report.console import equilibrium_text
    from bayesmerge.tables.writing import json_text

    loaded = _load(study, data, changes, specification)
    with show_stage("Solving", None):
        result = loaded.solve(policy)
    fields = {name: getattr(result, name) for name in ("converged", "residual", "outcomes", "data_kind", "remarks")}
    fields |= result.details
    print(json_text(fields) if as_json else equilibrium_text(str(loaded), result, loaded.game.measures), end="")
    cause = " ".join(result.remarks) or "Move the values towards the study's own."
    _require_convergence(result.converged, f"No equilibrium was found. {cause}")


@app.command()
def estimate(
    study: StudyName,
    method: Annotated[
        str | None, typer.Option(help="mle, gmm or one of the game's own; by default the study's.")
    ] = None,
    as_json: Json = False,
    level: Level = 0.95,
    cores: Cores = None,
    data: Data = None,
    changes: Changes = None,
    specification: Specification = None,
) -> None:
    """Make the classical estimate: MLE or GMM."""
    from bayesmerge.report.console import estimate_text
    from bayesmerge.tables.writing import json_text

    loaded = _load(study, data, changes, specification)
    result = loaded.estimate(method, level=level, cores=cores, progress=True)
    names = ("method", "converged", "log_likelihood", "estimates", "standard_errors", "likelihood_ratio", "notes")
    fields = {name: getattr(result, name) for name in (*names, "data_kind")}
    print(json_text(fields) if as_json else estimate_text(str(loaded), result), end="")
    _require_convergence(
        result.converged, "The estimate did not converge. Fix the parameters that the data leave loose."
    )


@app.command()
def check(study: StudyName, data: Data = None, changes: Changes = None, specification: Specification = None) -> None:
    """Validate a study, and print its main table as it was understood."""
    from bayesmerge.studies.resolved import resolved_of
    from bayesmerge.tables.writing import csv_text

    loaded = _load(study, data, changes, specification)
    if loaded.specifications:
        try:
            loaded.check_specifications()
        except InputError as error:
            if data is None:
                raise
            warnings.warn(f"with these data, {error}", stacklevel=1)  # The study itself can still be fitted.
    verdict = "The study is valid."
    try:
        resolved_of(loaded).require_estimable()
    except InputError as error:
        verdict = f"The study loads, but a fit would be refused: {error}"
    print(loaded, verdict, sep="\n", file=sys.stderr)
    print(csv_text(loaded.table), end="")


@app.command()
def simulate(
    study: StudyName,
    out: Annotated[Path, typer.Option(help="The CSV file to write.")],
    seed: Seed = 0,
    data: Data = None,
    changes: Changes = None,
    specification: Specification = None,
    overwrite: Overwrite = False,
) -> None:
    """Draw a data file at the study's point values."""
    from bayesmerge.tables.writing import csv_text, write_text

    out = user_path(out)
    if out.is_file() and out.stat().st_size and not overwrite:
        raise InputError(f"{out}: already exists. Choose a new name, or add --overwrite.")
    if out.suffix.lower() in (".xlsx", ".xls", ".dta", ".parquet", ".feather", ".rds", ".gz", ".zip"):
        raise InputError(f"{out}: simulated data are written as CSV. Give a name that ends in .csv.")
    loaded = _load(study, data, changes, specification)
    with show_stage("Simulating", None):
        table = loaded.simulate(seed)
    write_text(out, csv_text(table))
    print(f"Wrote {len(table)} simulated rows to {out}.", file=sys.stderr)


@app.command()
def replicate(
    study: StudyName,
    as_json: Json = False,
    data: Data = None,
    changes: Changes = None,
    specification: Specification = None,
) -> None:
    """Compare the game with each published figure."""
    from bayesmerge.report.console import replication_text
    from bayesmerge.tables.writing import json_text

    loaded = _load(study, data, changes, specification)
    with show_stage("Computing the published figures", None):
        table = loaded.replicate()
    print(json_text(table.to_dict("records")) if as_json else replication_text(str(loaded), table), end="")


@app.command("list")
def list_studies() -> None:
    """List the bundled studies."""
    for name, study in bundled_studies().items():
        print(f"{name:<15}{study['game']:<17}{study['data_kind'] + ' data':<16}{study['title']}")


@app.command()
def init(study: StudyName, folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new folder.")]) -> None:
    """Copy a study, with its comments, to edit."""
    print(f"Edit {copy_study(study, folder)}, replace the tables beside it, then: bayesmerge check {folder}")


def main() -> None:
    """Run a command. Bad input exits 2, a failed solve 1 and an interruption 130, each without a traceback."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # A firm's name may not fit an old console's code page.
    gc.set_threshold(100_000)  # Importing and tracing make millions of lasting objects, which each collection visits.
    atexit.register(gc.freeze)  # The collections at exit would visit them all again, for a second.
    warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
    try:
        app()
    except BayesmergeError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)


def _load(study: str, data: Path | None, changes: list[str] | None, specification: str | None) -> "Study":
    from bayesmerge.study import load

    return load(study, data, dict(map(_parse_change, changes or [])), specification)


def _parse_change(text: str) -> tuple[str, Any]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals):
        raise InputError(f"--set {text}: write it as NAME=VALUE, such as --set entry_cost=8.")
    try:
        return name, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return name, value


def _print_fit(fit: "Fit", folder: Path) -> None:
    for warning in fit.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    print(fit, end="")
    print(f"Saved in {folder}. Open {folder / 'report.html'} for the plots and every measure.", file=sys.stderr)


def _require_convergence(converged: bool, message: str) -> None:
    if not converged:
        print(f"Warning: {message}", file=sys.stderr)
        raise typer.Exit(1)
