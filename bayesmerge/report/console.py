"""Results as plain text for a terminal."""

import textwrap
from typing import TYPE_CHECKING

import pandas as pd

from bayesmerge.inference.estimate import Estimate
from bayesmerge.report.wording import data_statement, main_measures, number, parameter_display, welfare_display

if TYPE_CHECKING:
    from bayesmerge.fit import Fit
    from bayesmerge.study import Equilibrium, Study


def study_text(study: "Study") -> str:
    """The study's title and what its data are."""
    spec = study._resolved.spec
    return f"{spec.title or study.name}\n{_wrapped(data_statement(spec, study._resolved.tables))}"


def equilibrium_text(study: "Study", result: "Equilibrium") -> str:
    status = f"{'Converged' if result.converged else 'NOT CONVERGED'}, residual {result.residual:.1e}"
    lines = [
        f"{name:<36}{number(value, 6):>14}  {study.game.measures[name]}" for name, value in result.outcomes.items()
    ]
    return _blocks(study_text(study), status, "\n".join(lines))


def estimate_text(study: "Study", estimate: Estimate) -> str:
    status = f"{estimate.method.upper()}, {'converged' if estimate.converged else 'NOT CONVERGED'}"
    if estimate.log_likelihood is not None:
        status += f", log-likelihood {estimate.log_likelihood:.3f}"
    return _blocks(study_text(study), status, _table(estimate.table()), *map(_wrapped, estimate.notes))


def replication_text(study: "Study", table: pd.DataFrame) -> str:
    counts = ", ".join(f"{count} {status}" for status, count in table["status"].value_counts().items())
    notes = [
        f"{row.table}, {row.cell}: {row.note}" for row in table.itertuples() if row.note and row.status != "reproduces"
    ]
    cells = _table(table.drop(columns=["note", "data_kind"]), index=False)
    return _blocks(study_text(study), cells, "\n".join(notes), f"{len(table)} cells: {counts}.")


def fit_text(fit: "Fit") -> str:
    """Any warnings, then the table of parameters and that of the main welfare measures."""
    spec, welfare, estimate = fit._spec, fit.welfare(), fit.estimate
    table = welfare.table()
    return _blocks(
        "\n".join(_wrapped(f"WARNING: {warning}") for warning in fit.warnings),
        f"{spec.title or fit._saved.record['name']}\n{_wrapped(data_statement(spec, fit._saved.tables))}",
        _table(parameter_display(fit._parameter_table(None), estimate.method, welfare.level)),
        "\n".join(_wrapped(f"{estimate.method.upper()}: {note}") for note in estimate.remarks),
        *(
            f"{measure}: {welfare.labels[measure]}\n{_table(welfare_display(table, measure, estimate.method, welfare.level))}"
            for measure in main_measures(welfare)
        ),
    )


def _table(table: pd.DataFrame, index: bool = True) -> str:
    return table.to_string(float_format=lambda value: number(value, 5), na_rep="", index=index)


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 110)


def _blocks(*blocks: str) -> str:
    """Paragraphs, with any control characters in users' text made harmless."""
    text = "\n\n".join(block for block in blocks if block) + "\n"
    return "".join(character if character.isprintable() or character == "\n" else "?" for character in text)
