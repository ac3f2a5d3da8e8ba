"""Excel workbooks as rows of cells."""

import io
import re
import warnings
import zipfile
from itertools import islice, zip_longest
from pathlib import PurePath
from typing import Any

from bayesmerge.errors import InputError, unknown
from bayesmerge.tables.grids import HEADER_SEARCH_ROWS, Grid, HeaderScore, Merge, Row
from bayesmerge.tables.text import require_cells, require_size

_MERGE = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)["']""")


def workbook_grid(raw: bytes, name: str, sheet: str | None, score: HeaderScore) -> Grid:
    """The sheet that is named, or the one that has the wanted columns."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        # Worksheet XML is about eight times the size of the same cells as CSV.
        require_size(name, sum(entry.file_size for entry in archive.infolist()) // 8)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions that do not affect values.
        sheets = _sheets(raw, computed=False)
        sheet = _sheet_with_columns(sheets, name, score) if sheet is None else sheet
        if sheet not in sheets:
            raise unknown("sheet", sheet, sheets, name)
        rows = _rows(sheets[sheet], name)
        if any(map(_is_formula, (cell for row in rows for cell in row))):
            computed = _rows(_sheets(raw, computed=True)[sheet], name)
            rows = [[_result(*pair) for pair in zip_longest(*both)] for both in zip(rows, computed, strict=True)]
        return Grid(f"{name}, sheet {sheet!r}", rows, range(1, len(rows) + 1), merges=_merges(sheets[sheet]))


def _sheets(raw: bytes, computed: bool) -> dict[str, Any]:
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(raw), read_only=True, data_only=computed)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table short.
    return {sheet.title: sheet for sheet in book.worksheets}


def _sheet_with_columns(sheets: dict[str, Any], name: str, score: HeaderScore) -> str:
    scores = {title: score(list(islice(sheet.values, HEADER_SEARCH_ROWS))) for title, sheet in sheets.items()}
    best = [title for title in scores if scores[title] == max(scores.values())]
    if len(best) > 1 and scores[best[0]]:
        raise InputError(
            f"{name}: the sheets {', '.join(map(repr, best))} all have the columns. "
            f'Keep one, or name it in the study: {{ file = "{PurePath(name).name}", sheet = "{best[0]}" }}.'
        )
    return best[0]


def _rows(sheet: Any, name: str) -> list[Row]:
    rows: list[Row] = []
    cells = 0
    for row in sheet.values:
        # Formatting alone can stretch each row to the sheet's last column.
        width = len(row) - row.count(None)
        if any(cell is None for cell in row[:width]):
            width = next(len(row) - back for back, cell in enumerate(reversed(row)) if cell is not None)
        rows.append(row[:width])
        require_cells(name, cells := cells + width)
    return rows


def _is_formula(cell: Any) -> bool:
    return cell.startswith("=") if isinstance(cell, str) else type(cell).__name__.endswith("Formula")


def _result(written: Any, value: Any) -> Any:
    """A formula that was never calculated stays as its text, so it is refused and not taken for an empty cell."""
    written = getattr(written, "text", written)  # An array formula is an object.
    return written if value is None and '""' not in str(written) else value


def _merges(sheet: Any) -> list[Merge]:
    """openpyxl lists merged cells only if it holds the whole workbook in memory, so they are taken from the XML."""
    from openpyxl.utils import range_boundaries

    found: dict[bytes, None] = {}
    tail = b""
    with sheet._get_source() as xml:
        while chunk := xml.read(1 << 20):
            found |= dict.fromkeys(_MERGE.findall(tail + chunk))
            tail = chunk[-100:]
    corners = (range_boundaries(block.decode()) for block in found)
    return [Merge(range(top - 1, bottom), range(left - 1, right)) for left, top, right, bottom in corners]
