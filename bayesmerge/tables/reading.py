"""The one reader of tables, from any file or object to typed columns."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmerge.errors import InputError, unknown
from bayesmerge.tables.body import data_rows
from bayesmerge.tables.cells import parse_cells
from bayesmerge.tables.grids import Grid, Row, filled
from bayesmerge.tables.headers import Matcher
from bayesmerge.tables.names import with_one_spelling
from bayesmerge.tables.numbers import decimal_mark
from bayesmerge.tables.options import CellError, TableFile, note
from bayesmerge.tables.others import gaps_as_text, other_column, passed_name
from bayesmerge.tables.sources import TableSource, read_grid
from bayesmerge.tables.spec import Column, Table, TableSpec
from bayesmerge.tables.stata import without_labels

_DATA_KIND = Column("data_kind", "text", "says that the rows are simulated", required=False, blank=True)


def read_table(source: TableSource, spec: TableSpec, options: TableFile | None = None) -> Table:
    """Find the columns of `spec`, give each cell its type, and sort by the key. Anything doubtful is refused."""
    options = options or TableFile()
    for name in options.columns:
        if spec.column(name) is None:
            raise unknown("column", name, [column.name for column in spec.columns], "the study's [tables] columns")
    matcher = Matcher(replace(spec, columns=(*spec.columns, _DATA_KIND)), options.columns)
    try:
        grid = read_grid(source, options, lambda rows: max(map(matcher.score, rows), default=0))
        table = _typed(grid, matcher, options)
    except MemoryError:
        raise InputError(
            "the table does not fit in this machine's memory. Drop the columns that the game does not use, or split "
            "the markets."
        ) from None
    simulated = "data_kind" in table.frame and bool(table.frame.pop("data_kind").str.lower().eq("simulated").any())
    if not options.exact_names:
        with_one_spelling(table, spec)
    return _sorted(replace(table, simulated=simulated), spec)


def _typed(grid: Grid, matcher: Matcher, options: TableFile) -> Table:
    if not any(map(filled, grid.rows)):
        raise InputError(f"{grid.source}: is empty. It needs a header row and data.")
    header = matcher.header(grid)
    place = f"{grid.source}, row {max(grid.numbers[header.rows[0]], 0)}"
    positions = matcher.positions(header.cells, place)
    columns = {name: column for name in positions if (column := matcher.spec.column(name))}
    rows, numbers = data_rows(grid, header, {positions[name]: column for name, column in columns.items()})
    cells = {name: _cells(rows, position) for name, position in positions.items()}
    for position, text in enumerate(header.cells if matcher.spec.others else ()):
        name, found = passed_name(text), _cells(rows, position)
        taken = matcher.name(text) or position in positions.values()
        if not taken and (column := other_column(name, position, found)):
            if name in positions:
                raise InputError(
                    f"{place}: columns {positions[name] + 1} and {position + 1} are both {name!r}. Rename one."
                )
            positions[name], columns[name], cells[name] = position, column, found
    headers = {name: header.cells[position] for name, position in positions.items()}
    notes = {name: partial(_note_at, f"{grid.source}, column {name!r}") for name in columns}
    cells = {name: without_labels(cells[name], column, notes[name]) for name, column in columns.items()}
    distinct = {name: list(dict.fromkeys(values)) for name, values in cells.items()}
    numeric = [(distinct[n], c.kind == "integer") for n, c in columns.items() if c.kind in ("integer", "number")]
    decimal = options.decimal or decimal_mark(numeric, grid.delimiter, partial(_note_at, grid.source))
    table = Table(pd.DataFrame(index=pd.Index(numbers, name="row")), grid.source, headers)
    typed = {}
    for name, column in columns.items():
        try:
            values = parse_cells(distinct[name], column, decimal, options.day_first, notes[name])
        except CellError as error:
            raise table.error(numbers[cells[name].index(error.cell)], name, str(error)) from None
        kind = str if column.kind == "text" else float if column.blank or column.kind == "number" else int
        series = pd.Series([values[cell] for cell in cells[name]], table.frame.index, dtype=kind)
        typed[name] = series if matcher.spec.column(name) else gaps_as_text(series)
        accented = [text for text in values.values() if isinstance(text, str) and not text.isascii()]
        if accented and grid.guessed_encoding:
            note(
                f"{grid.source}: has no marked encoding and was read as {grid.guessed_encoding}, which gives "
                f"{accented[0]!r}. If that is wrong, save it as UTF-8 or set encoding for this table in the study"
            )
    return replace(table, frame=pd.DataFrame(typed, table.frame.index))


def _cells(rows: list[Row], position: int) -> list[Any]:
    cells = (row[position] if position < len(row) else None for row in rows)
    return [
        cell if type(cell) is str or (isinstance(cell, Hashable) and not isinstance(cell, tuple)) else str(cell)
        for cell in cells
    ]


def _note_at(place: str, message: str) -> None:
    note(f"{place}: {message}")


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
