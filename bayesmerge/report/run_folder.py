"""The files of a finished run."""

import re
from pathlib import Path

from bayesmerge.report.page import report_html
from bayesmerge.report.results import results_of
from bayesmerge.runs.folder import COMPARISON, POSTERIOR, SPECIFICATIONS, require_no_result
from bayesmerge.runs.netcdf import read_netcdf, write_netcdf
from bayesmerge.runs.saved import SavedFit
from bayesmerge.tables.writing import csv_text, json_text, write_text


def require_room(fit: SavedFit, folder: Path) -> None:
    """Refuse a folder with any result but this same fit, with no policy that it lacks: saving must lose nothing."""
    if (folder / POSTERIOR).is_file():
        other, policies = read_netcdf(folder / POSTERIOR), fit.record.study.policies
        if other.draws.equals(fit.draws) and all(
            name in policies and policies[name].model_extra == entry.model_extra and policies[name].set == entry.set
            for name, entry in other.record.study.policies.items()
        ):
            return
    require_no_result(folder)
    # Beside the specifications' folders, the comparison is this run's own, left when the study itself failed.
    if fit.record.specifications and not (folder / SPECIFICATIONS).is_dir():
        require_no_result(folder, [COMPARISON])


def write_run_folder(fit: SavedFit, folder: Path, overwrite: bool) -> None:
    """Write the draws, the tables, the run's record and the report of a fit whose welfare is solved."""
    if not overwrite:
        require_room(fit, folder)
    labels = {"data_kind": fit.record.run.data_kind, "warning": " ".join(fit.warnings)}
    # The draws go first: if anything later fails, the other files can be made again from them.
    write_netcdf(fit, folder / POSTERIOR, labels)
    results = results_of(fit)
    tables = {"parameters": results.parameters, "welfare": results.changes}
    tables |= {"exhibit_" + re.sub(r"\W+", "_", t.lower())[:80]: table for t, table in results.exhibits.items()}
    for stale in [*folder.glob("exhibit_*.csv"), folder / COMPARISON] if overwrite else ():
        stale.unlink(missing_ok=True)
    for name, table in tables.items():
        write_text(folder / f"{name}.csv", csv_text(table.assign(**labels).reset_index(allow_duplicates=True)))
    if results.comparison:
        write_text(folder / COMPARISON, csv_text(results.comparison.table))
    write_text(folder / "run.json", json_text(results.run))
    if results.diagnostics:
        write_text(folder / "diagnostics.json", json_text(results.diagnostics))
    else:
        (folder / "diagnostics.json").unlink(missing_ok=True)
    write_text(folder / "report.html", report_html(results))
