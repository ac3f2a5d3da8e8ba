"""Delimited text as rows of cells."""

import csv
import io
import re
from collections.abc import Iterable
from itertools import islice
from typing import Any

from bayesmerge.errors import InputError
from bayesmerge.tables.grids import HEADER_SEARCH_ROWS, Grid, HeaderScore, Row
from bayesmerge.tables.text import Text

_DELIMITERS = ",;\t| "
_COMMENT_MARK = re.compile(r"\s*(#+|%+|//)(?=\s|\w)")


def delimited_grid(text: Text, name: str, score: HeaderScore) -> Grid:
    """Split by the delimiter that shows most of the wanted columns. Empty lines are left out."""
    lines = [line[:100_000] for line in islice(io.StringIO(text.content), HEADER_SEARCH_ROWS)] or [""]
    scores = {(mark, at): score([_split(line, mark)]) for mark in _DELIMITERS for at, line in enumerate(lines)}
    delimiter, top = max(scores, key=lambda choice: scores[choice])
    header = None
    if scores[delimiter, top] and (commented := _COMMENT_MARK.match(lines[top])):
        # NumPy writes the header as a comment, just as it was typed: its delimiter need not be that of the rows.
        header = _split(lines[top][commented.end() :], delimiter)
        first = next((line for line in lines[top + 1 :] if line.strip() and not _COMMENT_MARK.match(line)), "")
        cells = _split(first, delimiter)
        if delimiter == " " and len(cells) == len(header) + 1 and cells[0] in ("0", "1"):
            header = None  # The sign heads a column of row numbers.
        elif len(cells) == 1:
            delimiter = max(delimiter + _DELIMITERS, key=lambda mark: len(_split(first, mark)) == len(header or ()))
    try:
        rows, numbers = _rows(text.content, name, delimiter)
    except InputError:
        if '\\"' not in text.content:
            raise
        rows, numbers = _rows(text.content, name, delimiter, escape="\\")  # As R's write.table has it.
    if header and top + 1 in numbers:
        rows[numbers.index(top + 1)] = header
    quoted = all(line.startswith(('"', "#")) for line in lines[top + 1 :] if line.strip())
    return Grid(name, rows, numbers, delimiter, text.guessed, quoted)


def _rows(content: str, name: str, delimiter: str, escape: str | None = None) -> tuple[list[Row], list[int]]:
    lines: Iterable[str] = io.StringIO(content)
    if delimiter != " ":  # Spaces after a closing quote are harmless.
        padding = re.compile(rf'(?<=[^"{re.escape(delimiter)}])" +(?={re.escape(delimiter)}|$)')
        lines = (padding.sub('"', line) if '" ' in line else line for line in lines)
    reader = _reader(lines, delimiter, strict=True, escapechar=escape)
    rows: list[Row] = []
    numbers, number = [], 1
    try:
        for row in reader:
            if row:
                rows.append(row)
                numbers.append(number)
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{name}, row {number}: cannot be split into cells ({error}). Look for a stray quotation mark."
        ) from None
    return rows, numbers


def _split(line: str, delimiter: str) -> list[str]:
    return next(_reader([line], delimiter), [])


def _reader(lines: Iterable[str], delimiter: str, **dialect: Any) -> Any:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, **dialect)
