"""Results as plain text for a terminal."""

import textwrap
from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayesmerge.formatting import number
from bayesmerge.inference.classical.estimate import Estimate
from bayesmerge.report.replication import tally_sentences, tally_table
from bayesmerge.report.results import Results
from bayesmerge.report.specifications import comparison_display
from bayesmerge.report.wording import CHECKS, parameter_display, verdicts, welfare_display
from bayesmerge.studies.heading import Heading
from bayesmerge.welfare.robustness import Comparison


def heading_text(heading: Heading) -> str:
    """A study's title and what its data are."""
    return _blocks(f"{heading.title}\n{_wrapped(heading.data_statement)}").rstrip()


def equilibrium_text(heading: str, result: Any, labels: Mapping[str, str]) -> str:
    """The outcomes of `Study.solve`."""
    status = f"{'Converged' if result.converged else 'NOT CONVERGED'}, residual {result.residual:.1e}"
    width = max(map(len, result.outcomes))
    lines = [f"{name:<{width}}{number(value, 6):>14}  {labels[name]}" for name, value in result.outcomes.items()]
    return _blocks(heading, status, "\n".join(lines), *map(_wrapped, result.remarks))


def estimate_text(heading: str, estimate: Estimate) -> str:
    """The table of `Study.estimate`."""
    status = f"{estimate.method.upper()}, {'converged' if estimate.converged else 'NOT CONVERGED'}"
    if estimate.log_likelihood is not None:
        status += f", log-likelihood {estimate.log_likelihood:.3f}"
    table = estimate.table().drop(columns="data_kind").rename_axis(None)
    return _blocks(heading, status, _table(table), *map(_wrapped, estimate.notes))


def replication_text(heading: str, table: pd.DataFrame) -> str:
    """The table of `Study.replicate`, the notes on the cells that do not reproduce, and the counts."""
    tally = table.attrs["tally"]
    noted = table[(table["note"] != "") & (table["status"] != "reproduces")]
    notes = [
        f"{name}, {cells.iloc[0]}{f' and {len(cells) - 1} more' if len(cells) > 1 else ''}: {note}"
        for (name, note), cells in noted.groupby(["table", "note"], sort=False)["cell"]
    ]
    wrong = pd.MultiIndex.from_frame(table[["table", "cell"]]).isin([tuple(key) for key in tally["wrong_signs"]])
    shown = table.drop(columns=["note", "data_kind"])
    if wrong.any():
        shown["effect"] = ["wrong sign" if is_wrong else "" for is_wrong in wrong]
    sentences = "\n".join(map(_wrapped, tally_sentences(tally)))
    return _blocks(heading, _table(shown, index=False), "\n".join(notes), _table(tally_table(tally)), sentences)


def fit_text(results: Results) -> str:
    """Any warnings, then the table of parameters and those of the main welfare measures."""
    method, welfare = results.estimate.method, results.welfare
    blocks = [
        _warnings(results.warnings),
        heading_text(results.heading),
        _table(parameter_display(results.parameters, method, results.level)),
        "\n".join(map(_wrapped, results.classical_remarks)),
    ]
    if welfare:
        table = welfare.table()
        for measure in results.main_measures:
            shown = _table(welfare_display(table, measure, method, results.level))
            blocks.append(f"{measure}: {welfare.labels[measure]}\n{shown}")
        remarks = [*verdicts(welfare), *results.findings.values(), *welfare.remarks, *results.cautions]
        blocks.append("\n".join(map(_wrapped, remarks)))
    return _blocks(*blocks)


def comparison_text(results: Results, comparison: Comparison) -> str:
    """What holds across the specifications, and each policy's headline interval under each."""
    sentences = "\n".join(map(_wrapped, comparison.conclusions(labels=results.spec.labels)))
    table = f"Change in {comparison.headline_measure}\n{_table(comparison_display(comparison), index=False)}"
    return _blocks(heading_text(results.heading), sentences, table)


def diagnostics_text(findings: Mapping[str, Any]) -> str:
    """A sentence for each check."""
    lines = [
        _wrapped(f"{title} [{'LOOK' if findings[key]['alarm'] else 'ok'}]: {findings[key]['sentence']}")
        for key, title in CHECKS.items()
    ]
    return _blocks(_warnings(findings["warnings"]), f"Fitted to {findings['data']}.", *lines)


def _warnings(warnings: list[str]) -> str:
    return "\n".join(_wrapped(f"WARNING: {warning}") for warning in warnings)


def _table(table: pd.DataFrame, index: bool = True) -> str:
    return table.to_string(float_format=lambda value: number(value, 5), na_rep="", index=index)


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 110)


def _blocks(*blocks: str) -> str:
    """Paragraphs, with any control characters in users' text made harmless."""
    text = "\n\n".join(block for block in blocks if block) + "\n"
    return "".join(character if character.isprintable() or character == "\n" else "?" for character in text)
