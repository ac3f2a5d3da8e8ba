"""A fit's tables for a paper or a spreadsheet."""

import io
import re
import textwrap
from pathlib import Path

import numpy as np

from bayesmerge.errors import InputError
from bayesmerge.report.displays import Display, parameter_display, welfare_display
from bayesmerge.report.results import Results
from bayesmerge.tables.writing import atomic, write_text
from bayesmerge.welfare.result import Welfare

_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # After a line break LaTeX would read these two as its options.
    "*": "{*}",
}


def export_tables(results: Results, welfare: Welfare, path: Path) -> None:
    """Write an Excel workbook or LaTeX tables, by the file's ending."""
    if path.suffix.lower() == ".xlsx":
        content = _workbook(results)
        with atomic(path) as temporary:
            temporary.write_bytes(content)
    elif path.suffix.lower() == ".tex":
        write_text(path, _latex(results, welfare))
    else:
        raise InputError(f"{path}: tables export to Excel or LaTeX. Give a name that ends in .xlsx or .tex.")


def _workbook(results: Results) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.styles import Font

    book = Workbook()
    book.remove(book.active)
    tables = {"parameters": results.parameters, "welfare": results.changes, **results.exhibits}
    for number, (title, table) in enumerate(tables.items(), 1):
        sheet = book.create_sheet(title if number <= 2 else f"exhibit {number - 2}")
        frame = table.replace([np.inf, -np.inf], ["inf", "-inf"]).reset_index(allow_duplicates=True).astype(object)
        preamble = [*([f"WARNING: {w}"] for w in results.warnings), [f"{title}. {results.heading.data_statement}"]]
        for row in [*preamble, list(frame.columns), *frame.where(frame.notna(), None).to_numpy().tolist()]:
            sheet.append([ILLEGAL_CHARACTERS_RE.sub("?", cell) if isinstance(cell, str) else cell for cell in row])
        for cell in (cell for row in sheet.iter_rows() for cell in row if isinstance(cell.value, str)):
            cell.data_type = "s"  # Otherwise a name that starts with "=" is stored as a formula.
        for cell in sheet[len(preamble) + 1]:
            cell.font = Font(bold=True)
            sheet.column_dimensions[cell.column_letter].width = 26 if cell.column <= table.index.nlevels else 16
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def _latex(results: Results, welfare: Welfare) -> str:
    tables = {"Parameters": parameter_display(results, mixing=True)} | {
        f"Change in: {welfare.labels[measure]}": welfare_display(results, measure) for measure in results.main_measures
    }
    lines = [
        *(f"% WARNING: {' '.join(w.split())}" for w in results.warnings),
        r"% Needs \usepackage{booktabs, graphicx}",
    ]
    for caption, table in tables.items():
        header, *rows = _stacked(table)
        body, group = [], ""
        for row, pair in zip(table.rows, rows, strict=True):
            if row.group != group:
                group = row.group
                body.append(rf"\multicolumn{{{len(header[0])}}}{{l}}{{\emph{{{_escape(group)}}}}} \\")
            body += [_row(line) for line in pair if any(line)]
        lines += [
            r"\begin{table}\centering\footnotesize",
            rf"\caption{{{_escape(f'{caption}. {results.stamp}.')}}}",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{l{'c' * (len(header[0]) - 1)}}}\toprule",
            *map(_row, header),
            r"\midrule",
            *body,
            r"\bottomrule\end{tabular}}\end{table}",
        ]
    return "\n".join(lines) + "\n"


def _stacked(table: Display) -> list[tuple[list[str], list[str]]]:
    """The header and each row as two lines, with every interval under its estimate, so that the table fits a page."""
    pairs, stacked = table.paired(), []
    for name, cells in [("", table.columns), *((row.name.label, row.cells) for row in table.rows)]:
        first, *rest = textwrap.wrap(name, max(40, len(name) // 2 + 8), break_long_words=False) or [""]
        below = ["".join(f"({cells[position]})" for position in pair[1:] if cells[position]) for pair in pairs]
        stacked.append(([first, *(cells[pair[0]] for pair in pairs)], [" ".join(rest), *below]))
    return stacked


def _row(cells: list[str]) -> str:
    return " & ".join(map(_escape, cells)) + r" \\"


def _escape(text: str) -> str:
    escaped = "".join(_LATEX.get(character, character) for character in " ".join(text.split()))
    return re.sub(r"(?<![^ (])-(?=\d)", "$-$", escaped)
