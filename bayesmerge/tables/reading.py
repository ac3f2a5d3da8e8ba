"""The one reader of tables: CSV, TSV, Excel, Stata, Parquet and DataFrames."""

import re
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesmerge.errors import InputError, InputWarning, unknown
from bayesmerge.tables.grids import HEADER_SEARCH_ROWS, Grid, Labelled, Row, frame_grid, read_grid
from bayesmerge.tables.numbers import decimal_mark, parse_number
from bayesmerge.tables.options import CellError, TableFile
from bayesmerge.tables.others import other_column, passed_name
from bayesmerge.tables.periods import parse_periods
from bayesmerge.tables.spec import PERIODS_A_YEAR, Column, Table, TableSpec
from bayesmerge.tables.writing import unguard

_MISSING = {"", ".", "na", "n/a", "#n/a", "nan", "null", "none", "-"}
_DATA_KIND = Column("data_kind", "text", "says that the rows are simulated", required=False, blank=True)


def read_table(source: str | Path | pd.DataFrame, spec: TableSpec, options: TableFile | None = None) -> Table:
    """Find the columns of `spec`, give each cell its type, and sort by the key. Anything doubtful is refused."""
    options = options or TableFile()
    for name in options.columns:
        if spec.column(name) is None:
            raise unknown("column", name, [column.name for column in spec.columns], "the study's [tables] columns")
    spec = replace(spec, columns=(*spec.columns, _DATA_KIND))
    header = _Header(spec, options.columns)
    if isinstance(source, pd.DataFrame):
        grid = frame_grid(source, "the DataFrame")
    else:
        grid = read_grid(Path(source), options, lambda rows: max(map(header.score, rows), default=0))
    if not any(map(_filled, grid.rows)):
        raise InputError(f"{grid.source}: is empty. It needs a header row and data.")
    top = max(range(min(len(grid.rows), HEADER_SEARCH_ROWS)), key=lambda index: header.score(grid.rows[index]))
    positions = header.positions(grid, top)
    rows, numbers = _body(grid, top, positions, spec)
    if spec.others:
        others = _others(grid, top, rows, header)
        spec = replace(spec, columns=(*spec.columns, *others))
        positions |= {column.name: position for column, position in others.items()}
    headers = {name: str(grid.rows[top][position]).strip() for name, position in positions.items()}
    table = Table(pd.DataFrame(index=pd.Index(numbers, name="row")), grid.source, headers)
    columns = {name: column for name in positions if (column := spec.column(name))}
    cells = {
        name: [_plain(row[position], columns[name]) if position < len(row) else None for row in rows]
        for name, position in positions.items()
    }
    distinct = {name: list(dict.fromkeys(values)) for name, values in cells.items()}
    numeric = [(distinct[n], c.kind == "integer") for n, c in columns.items() if c.kind in ("integer", "number")]
    decimal = options.decimal or decimal_mark(numeric, grid.delimiter)
    for name, column in columns.items():
        try:
            values = _parse(distinct[name], column, decimal, options.day_first, f"{grid.source}, column {name!r}")
        except CellError as error:
            raise table.error(numbers[cells[name].index(error.cell)], name, str(error)) from None
        kind = str if column.kind == "text" else float if column.blank or column.kind == "number" else int
        table.frame[name] = pd.Series([values[cell] for cell in cells[name]], table.frame.index, dtype=kind)
        accented = [text for text in values.values() if isinstance(text, str) and not text.isascii()]
        if accented and grid.guessed_encoding:
            _note(
                f"{grid.source}: has no marked encoding and was read as {grid.guessed_encoding}, which gives "
                f"{accented[0]!r}. If that is wrong, save it as UTF-8 or set encoding for this table in the study"
            )
    simulated = "data_kind" in table.frame and bool(table.frame.pop("data_kind").str.lower().eq("simulated").any())
    return _sorted(replace(table, simulated=simulated), spec)


class _Header:
    """Matches a file's headers to a game's columns, whatever their case, spaces and punctuation."""

    def __init__(self, spec: TableSpec, renamed: dict[str, str]) -> None:
        self.spec = spec
        self.renamed = {_squeeze(theirs): ours for ours, theirs in renamed.items()}
        self.own = {_squeeze(column.name): column for column in spec.columns}

    def name(self, cell: Any) -> str | None:
        text = _squeeze(cell)
        if text in self.renamed:
            return self.renamed[text]
        if text in self.own and not self.own[text].numbered:
            return self.own[text].name
        stem, number = text.rstrip("0123456789"), text[len(text.rstrip("0123456789")) :]
        if stem in self.own and self.own[stem].numbered and number.strip("0"):
            return self.own[stem].name + number.lstrip("0")
        return None

    def score(self, row: Row) -> int:
        return len({self.name(cell) for cell in row[:2000]} - {None})

    def positions(self, grid: Grid, top: int) -> dict[str, int]:
        """Where each column is, in the game's order."""
        row, place = grid.rows[top], f"{grid.source}, row {grid.numbers[top]}"
        mapped = {self.renamed[_squeeze(cell)] for cell in row if _squeeze(cell) in self.renamed}
        found: dict[str, int] = {}
        for position, cell in enumerate(row):
            name = self.name(cell)
            if name is None or (name in mapped and _squeeze(cell) not in self.renamed):
                continue
            if name in found:
                raise InputError(
                    f"{place}: columns {found[name] + 1} and {position + 1} are both {name!r}. Remove or rename one."
                )
            found[name] = position
        ordered = {}
        for column in self.spec.columns:
            members = sum(self.spec.column(name) is column for name in found)
            if not members and not column.required:
                continue
            for name in [f"{column.name}{i + 1}" for i in range(members or 1)] if column.numbered else [column.name]:
                if name not in found:
                    others = [str(cell).strip() for cell in row if _filled([cell])]
                    near = get_close_matches(name, [cell for cell in others if self.name(cell) is None], n=1)
                    hint = self.spec.hint and self.spec.hint(others)
                    raise InputError(
                        f"{place}: the column {name!r} ({column.description}) is missing; the header has "
                        f"{', '.join(others[:30])[:500]}. Add it, or map yours to it under [tables] in the study: "
                        f'columns = {{ {name} = "{near[0] if near else "your header"}" }}.'
                        + (f" {hint}" if hint else "")
                    )
                ordered[name] = found[name]
        return ordered


def _others(grid: Grid, top: int, rows: list[Row], header: _Header) -> dict[Column, int]:
    """The columns that the game does not name, with their positions."""
    as_number = Column("", "number", "")
    found: dict[str, tuple[Column, int]] = {}
    for position, cell in enumerate(grid.rows[top]):
        cells = [_plain(row[position], as_number) if position < len(row) else None for row in rows]
        if header.name(cell) is None and (column := other_column(passed_name(cell), position, cells)):
            if column.name in found:
                raise InputError(
                    f"{grid.source}, row {grid.numbers[top]}: columns {found[column.name][1] + 1} and {position + 1} "
                    f"are both {column.name!r}. Remove or rename one."
                )
            found[column.name] = column, position
    return dict(found.values())


def _body(grid: Grid, top: int, positions: dict[str, int], spec: TableSpec) -> tuple[list[Row], list[int]]:
    """The data rows and their numbers, without empty rows, comments, repeated headers and footnotes."""
    header = list(grid.rows[top])
    width = max(position + 1 for position, cell in enumerate(header) if _filled([cell]))
    body = [
        (row, number)
        for row, number in zip(grid.rows[top + 1 :], grid.numbers[top + 1 :], strict=True)
        if _filled(row) and list(row) != header and not (_is_remark(row) and row[0].lstrip().startswith("#"))
    ]
    while body and len(positions) > 1 and _is_remark(body[-1][0]) and re.search(r"[^\W\d]{3}[:\s]", body[-1][0][0]):
        row, number = body.pop()
        _note(f"{grid.source}, row {number}: {row[0][:60]!r} was taken for a footnote and left out")
    if not body:
        raise InputError(f"{grid.source}: has a header but no rows. Add the data below it.")
    may_be_cut = {position for name, position in positions.items() if (column := spec.column(name)) and column.blank}
    for row, number in body if grid.delimiter else ():
        if (len(row) > len(header) and _filled(row[width:])) or not may_be_cut.issuperset(range(len(row), width)):
            raise InputError(
                f"{grid.source}, row {number}: has {len(row)} cells where the header has {width}. Give every row a "
                f"cell for each column, and put quotes around a value that contains {grid.delimiter!r}."
            )
    return [row for row, _ in body], [number for _, number in body]


def _parse(cells: list[Any], column: Column, decimal: str | None, day_first: bool | None, place: str) -> dict[Any, Any]:
    """The value of each distinct cell."""
    # "NA" and "None" can be names, in a column that cannot be empty, or one of a column's choices.
    missing = _MISSING - {"na", "none"} if column.kind == "text" and not column.blank else _MISSING
    missing = missing - set(column.choices)
    blank = {cell for cell in cells if cell is None or (isinstance(cell, str) and cell.strip().lower() in missing)}
    if blank and not column.blank:
        first = next(cell for cell in cells if cell in blank)
        raise CellError(first, f"the value is missing. Fill it in {_meaning(column)}")
    given = [cell for cell in cells if cell not in blank]
    values: Sequence[Any]
    if column.kind == "text":
        values = [_text(cell, column) for cell in given]
    elif column.kind in PERIODS_A_YEAR:
        values = parse_periods(given, column.kind, day_first, lambda assumed: _note(f"{place}: {assumed}"))
    else:
        values = [_number(cell, column, decimal) for cell in given]
    return dict.fromkeys(blank, "" if column.kind == "text" else np.nan) | dict(zip(given, values, strict=True))


def _text(cell: Any, column: Column) -> str:
    text = str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
    text = unguard(" ".join(unicodedata.normalize("NFC", text).replace("\u200b", "").split()))
    if re.fullmatch(r"#[A-Z/0]+[!?]", text):
        raise CellError(cell, f"{text!r} is a spreadsheet's error. Repair the formula.")
    if numbered := re.fullmatch(r"(\d+)(?:[.,]0+)?", text):
        # A column of numbered names with gaps is saved as 3.0, and must still match firm 3 in the next column.
        text = unicodedata.normalize("NFKC", numbered[1])
    if not column.choices:
        return text
    for choice in column.choices:
        if _squeeze(choice) == _squeeze(text):
            return choice
    raise CellError(cell, f"{text!r} is not one of {', '.join(column.choices)}. Use one of those.")


def _number(cell: Any, column: Column, decimal: str | None) -> float:
    value = parse_number(cell, decimal, binary=column.kind == "integer" and column.maximum == 1)
    if column.kind == "integer" and not (value.is_integer() and abs(value) < 2**53):
        raise CellError(cell, f"{cell!r} is not a whole number of a usable size. Correct it {_meaning(column)}")
    if column.minimum is not None and value < column.minimum:
        raise CellError(cell, f"{cell!r} is below the minimum of {column.minimum:g}. Correct it {_meaning(column)}")
    if column.maximum is not None and value > column.maximum:
        raise CellError(cell, f"{cell!r} is above the maximum of {column.maximum:g}. Correct it {_meaning(column)}")
    return value


def _meaning(column: Column) -> str:
    return f"({column.description.rstrip('.')})."


def _sorted(table: Table, spec: TableSpec) -> Table:
    key = [name for name in spec.key if name in table.frame]
    if not key:
        return table
    frame = table.frame.sort_values(key, kind="stable", key=_natural_order)
    repeats = np.flatnonzero(frame.duplicated(key))
    if repeats.size:
        first, second = frame.index[repeats[0] - 1], frame.index[repeats[0]]
        raise table.error(second, None, f"has the same {' and '.join(key)} as row {first}. Keep one of them.")
    return replace(table, frame=frame)


def _natural_order(column: pd.Series) -> pd.Series:
    """Names that are numbers sort as numbers: market 2 comes before market 10."""
    if pd.api.types.is_numeric_dtype(column):
        return column
    names = sorted(set(column), key=lambda name: (not name.isdigit(), len(name) * name.isdigit(), name))
    return column.map({name: rank for rank, name in enumerate(names)})


def _plain(cell: Any, column: Column) -> Any:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, Labelled):
        return cell.label if column.kind == "text" else cell.code
    return str(cell) if cell.__hash__ is None else cell


def _squeeze(cell: Any) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", "" if cell is None else str(cell)).casefold())


def _filled(row: Row) -> bool:
    return any(cell is not None and str(cell).strip() for cell in row)


def _is_remark(row: Row) -> bool:
    return isinstance(row[0], str) and not _filled(row[1:])


def _note(message: str) -> None:
    warnings.warn(f"{message}.", InputWarning, stacklevel=2)
