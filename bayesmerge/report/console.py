"""Results as plain text for a terminal."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from rich.cells import cell_len, chop_cells

from bayesmerge.formatting import number
from bayesmerge.inference.classical.estimate import Estimate
from bayesmerge.report.answer import CHECKS
from bayesmerge.report.replication import tally_sentences, tally_table
from bayesmerge.studies.heading import Heading

WIDTH = 100


def heading_text(heading: Heading) -> str:
    """A study's title and what its data are."""
    return _blocks(f"{heading.title}\n{_wrapped(heading.data_statement)}").rstrip()


def equilibrium_text(heading: str, result: Any, labels: Mapping[str, str]) -> str:
    """The outcomes of `Study.solve`. Those of a failed solve look like any others, and are left out."""
    status = f"{'Converged' if result.converged else 'NOT CONVERGED'}, residual {result.residual:.1e}"
    width = max(map(len, result.outcomes))
    lines = [f"{name:<{width}}{number(value, 6):>14}  {labels[name]}" for name, value in result.outcomes.items()]
    return _blocks(heading, status, "\n".join(lines) if result.converged else "", *map(_wrapped, result.remarks))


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


def diagnostics_text(findings: Mapping[str, Any]) -> str:
    """A sentence for each check."""
    lines = [
        _wrapped(f"{title} [{'LOOK' if findings[key]['alarm'] else 'ok'}]: {findings[key]['sentence']}")
        for key, title in CHECKS.items()
    ]
    return _blocks(_warnings(findings["warnings"]), f"Fitted to {findings['data']}.", *lines)


def printable(text: str) -> str:
    """With control characters made harmless."""
    return "".join(letter if letter.isprintable() else " " if letter.isspace() else "?" for letter in text)


def wrapped_lines(text: str, width: int = WIDTH, indent: int = 0) -> list[str]:
    """A paragraph, whose later lines are indented. Width counts a terminal's cells, of which some letters take two."""
    lines: list[str] = []
    for word in (piece for whole in printable(text).split() for piece in chop_cells(whole, width - indent)):
        if lines and cell_len(f"{lines[-1]} {word}") <= width:
            lines[-1] += f" {word}"
        else:
            lines.append(" " * (indent if lines else 0) + word)
    return lines


def shortened(text: str, width: int) -> str:
    """One line. The middle goes, since names often differ only at the end."""
    if cell_len(text := printable(text)) <= width:
        return text
    tail = chop_cells(text[::-1], max(width // 3, 2))[0][::-1]
    return f"{chop_cells(text, max(width - cell_len(tail) - 3, 2))[0]}...{tail}"


def _warnings(warnings: list[str]) -> str:
    return "\n".join(_wrapped(f"WARNING: {warning}") for warning in warnings)


def _table(table: pd.DataFrame, index: bool = True) -> str:
    return table.to_string(float_format=lambda value: number(value, 5), na_rep="", index=index)


def _wrapped(text: str) -> str:
    return "\n".join(wrapped_lines(text))


def _blocks(*blocks: str) -> str:
    """Paragraphs, with any control characters in users' text made harmless."""
    return "\n\n".join("\n".join(map(printable, block.split("\n"))) for block in blocks if block) + "\n"
