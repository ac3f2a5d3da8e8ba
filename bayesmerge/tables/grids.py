"""A file of any supported format as rows of raw cells, before the header is known."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from bayesmerge.errors import InputError, unknown
from bayesmerge.tables.options import TableFile
from bayesmerge.tables.text import decode, read_bytes, require_size

HEADER_SEARCH_ROWS = 200
Row = Sequence[Any]


@dataclass
class Grid:
    """Raw rows with the numbers that a user sees for them. `delimiter` is empty unless the source is text."""

    source: str
    rows: list[Row]
    numbers: Sequence[int]
    delimiter: str = ""
    guessed_encoding: str = ""


def read_grid(path: Path, options: TableFile, header_score: Callable[[Sequence[Row]], int]) -> Grid:
    """Tell the format from the content. `header_score` picks the delimiter or sheet that shows most wanted columns."""
    raw = read_bytes(path)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: is an old or password-protected Excel file. Save it as plain .xlsx or as CSV.")
    try:
        if raw.startswith(b"PK\x03\x04"):
            return _workbook(raw, path, options.sheet, header_score)
        if raw.startswith(b"PAR1"):
            return _parquet(raw, path)
        if raw.startswith(b"<stata_dta>") or path.suffix.lower() == ".dta":
            return frame_grid(_stata(raw), str(path))
    except InputError:
        raise
    except Exception as error:  # Each of these libraries has its own many ways to fail on a damaged file.
        raise InputError(f"{path}: is damaged or is not a table ({error}). Save it again, or as CSV.") from None
    text = decode(raw, path, options.encoding)

    def score(delimiter: str) -> int:
        lines = islice(io.StringIO(text.content), HEADER_SEARCH_ROWS)
        return header_score([next(_reader([line[:100_000]], delimiter, strict=False), []) for line in lines])

    delimiter = max(",;\t| ", key=score)
    reader = _reader(io.StringIO(text.content), delimiter, strict=True)
    rows: list[Row] = []
    numbers = [1]
    try:
        for row in reader:
            rows.append(row)
            numbers.append(reader.line_num + 1)
    except csv.Error as error:
        raise InputError(
            f"{path}, row {numbers[-1]}: cannot be split into cells ({error}). Look for a stray quotation mark."
        ) from None
    return Grid(str(path), rows, numbers[:-1], delimiter, text.guessed)


def frame_grid(frame: pd.DataFrame, source: str) -> Grid:
    """A DataFrame as a grid whose data rows count from 1. Named index levels become columns."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(level=levels) if levels else frame
    cells = frame.astype(object).where(frame.notna(), None)
    for position, dtype in enumerate(frame.dtypes):
        if str(dtype).lower() == "float32":  # Stata's default type: 0.1 should not become 0.10000000149.
            cells.isetitem(position, [None if pd.isna(x) else float(str(x)) for x in frame.iloc[:, position].array])
    return Grid(source, [list(frame.columns), *cells.to_numpy().tolist()], range(len(frame) + 1))


def _reader(lines: Any, delimiter: str, strict: bool) -> Any:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    if strict:  # Spaces after a closing quote are harmless.
        padding = re.compile(rf'(?<=[^"{re.escape(delimiter)}])" +(?={re.escape(delimiter)}|$)')
        lines = (padding.sub('"', line) if delimiter != " " and '" ' in line else line for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _stata(raw: bytes) -> pd.DataFrame:
    """Value labels for text such as firm names are kept with their codes, since only the column's kind can choose."""
    codes = pd.read_stata(io.BytesIO(raw), convert_categoricals=False)
    labels = pd.read_stata(io.BytesIO(raw))
    for name in labels.select_dtypes("category"):
        pairs = zip(codes[name], labels[name], strict=True)
        codes[name] = [None if pd.isna(code) else Labelled(float(code), str(label)) for code, label in pairs]
    return codes


@dataclass(frozen=True)
class Labelled:
    """A Stata number with a value label."""

    code: float
    label: str


def _parquet(raw: bytes, path: Path) -> Grid:
    from pyarrow import parquet

    metadata = parquet.read_metadata(io.BytesIO(raw))
    require_size(path, 4 * metadata.num_rows * metadata.num_columns)
    return frame_grid(pd.read_parquet(io.BytesIO(raw)), str(path))


def _workbook(raw: bytes, path: Path, sheet: str | None, header_score: Callable[[Sequence[Row]], int]) -> Grid:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        # Worksheet XML is about eight times the size of the same cells as CSV.
        require_size(path, sum(entry.file_size for entry in archive.infolist()) // 8)
    sheets = _sheets(raw, computed=False)
    if sheet is None:
        scores = {name: header_score(rows[:HEADER_SEARCH_ROWS]) for name, rows in sheets.items()}
        best = [name for name, score in scores.items() if score == max(scores.values())]
        if len(best) > 1 and scores[best[0]]:
            raise InputError(
                f"{path}: the sheets {', '.join(map(repr, best))} all have the columns. "
                f'Keep one, or name it in the study: {{ file = "{path.name}", sheet = "{best[0]}" }}.'
            )
        sheet = best[0]
    if sheet not in sheets:
        raise unknown("sheet", sheet, sheets, str(path))
    rows = sheets[sheet]
    if any(isinstance(cell, str) and cell.startswith("=") for row in rows for cell in row):
        # A formula that was never calculated stays as its text, so it is refused and not taken for an empty cell.
        rows = [
            [
                written if value is None and '""' not in str(written) else value
                for written, value in zip(*pair, strict=True)
            ]
            for pair in zip(rows, _sheets(raw, computed=True)[sheet], strict=True)
        ]
    return Grid(f"{path}, sheet {sheet!r}", rows, range(1, len(rows) + 1))


def _sheets(raw: bytes, computed: bool) -> dict[str, list[Row]]:
    from openpyxl import load_workbook

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions that do not affect values.
        book = load_workbook(io.BytesIO(raw), read_only=True, data_only=computed)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table short.
        return {sheet.title: list(sheet.iter_rows(values_only=True)) for sheet in book.worksheets}
