"""Finding a game's columns in a file's header."""

import re
import unicodedata
from difflib import get_close_matches
from itertools import accumulate, zip_longest
from typing import Any, NamedTuple

from bayesmerge.errors import InputError
from bayesmerge.tables.grids import HEADER_SEARCH_ROWS, Grid, Row, filled
from bayesmerge.tables.numbers import is_number
from bayesmerge.tables.options import note
from bayesmerge.tables.spec import TableSpec

_MOST_HEADER_ROWS = 3


class Header(NamedTuple):
    """A text for each column, and the rows of the grid that they come from."""

    cells: list[str]
    rows: range


def squeeze(cell: Any) -> str:
    """A text without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", "" if cell is None else str(cell)).casefold())


class Matcher:
    """Matches a file's headers to a game's columns, whatever their case, spaces and punctuation."""

    def __init__(self, spec: TableSpec, renamed: dict[str, str]) -> None:
        self.spec, self.theirs = spec, renamed
        self.renamed = {squeeze(theirs): ours for ours, theirs in renamed.items()}
        self.own = {squeeze(column.name): column for column in spec.columns}

    def name(self, cell: Any) -> str | None:
        """The game's name for a header."""
        text = squeeze(cell)
        if text in self.renamed:
            return self.renamed[text]
        if text in self.own and not self.own[text].numbered:
            return self.own[text].name
        stem, number = text.rstrip("0123456789"), text[len(text.rstrip("0123456789")) :]
        if stem in self.own and self.own[stem].numbered and number.strip("0"):
            return self.own[stem].name + number.lstrip("0")
        return None

    def score(self, row: Row) -> int:
        """How many of the game's columns a row names."""
        return len({self.name(cell) for cell in row[:2000]} - {None})

    def header(self, grid: Grid) -> Header:
        """The row that names most columns, with its neighbours if the header is spread over several."""
        if grid.header_rows:
            return self._stacked(grid, range(grid.header_rows))
        searched = [at for at in range(min(len(grid.rows), HEADER_SEARCH_ROWS)) if filled(grid.rows[at])] or [0]
        top = max(searched, key=lambda at: self.score(grid.rows[at]))
        named = {position for position, cell in enumerate(grid.rows[top]) if self.name(cell)}
        below = [merge.rows.stop for merge in grid.merges if merge.rows.start == top and merge.columns.start in named]
        end = min(max(below, default=top + 1), len(grid.rows))
        spans = [
            range(start, stop)
            for stop in range(end, min(top + _MOST_HEADER_ROWS, len(grid.rows)) + 1)
            for start in range(top, max(stop - _MOST_HEADER_ROWS, 0) - 1, -1)
            if not self._holds_data(grid.rows[top], grid.rows[end:stop])
        ]
        # The first of equals is the shortest, so a neighbour joins only if it adds a column.
        return max((self._stacked(grid, span) for span in [range(top, end), *spans]), key=lambda h: self.score(h.cells))

    def _holds_data(self, header: Row, below: list[Row]) -> bool:
        pairs = (pair for row in below for pair in zip(header, row, strict=False))
        return any(
            self.name(upper) and filled([lower]) and not (self.name(lower) or self.name(f"{upper} {lower}"))
            for upper, lower in pairs
        )

    def _stacked(self, grid: Grid, span: range) -> Header:
        cells = [_header_text(cell) for cell in grid.rows[span[0]]]
        for row in grid.rows[span.start + 1 : span.stop]:
            upper, lower = zip(*zip_longest(cells, map(_header_text, row), fillvalue=""), ("", ""), strict=True)
            # A heading stands over the cells to its right.
            groups: list[str] = list(accumulate(upper, lambda left, own: own or left))
            cells = [self._joined(*column) for column in zip(groups, upper, lower, strict=True)][:-1]
        return Header(cells, span)

    def _joined(self, group: str, upper: str, lower: str) -> str:
        both = [f"{group} {lower}", f"{lower} {group}"] if lower and group else []
        return next((text for text in (*both, lower, upper) if self.name(text)), f"{upper} {lower}".strip())

    def positions(self, cells: list[str], place: str) -> dict[str, int]:
        """Where each column is, in the game's order."""
        mapped = {self.renamed[squeeze(cell)] for cell in cells if squeeze(cell) in self.renamed}
        found: dict[str, int] = {}
        for position, cell in enumerate(cells):
            name = self.name(cell)
            if name is None or (name in mapped and squeeze(cell) not in self.renamed):
                continue
            if name in found:
                raise InputError(
                    f"{place}: columns {found[name] + 1} and {position + 1} are both {name!r}. Remove or rename one."
                )
            found[name] = position
        unmatched = {squeeze(cell): cell for cell in cells if cell and self.name(cell) is None}
        ordered, doubts = {}, []
        for column in self.spec.columns:
            for alias in (text for text in map(squeeze, column.aliases) if text in unmatched):
                found.setdefault(column.name, cells.index(unmatched[alias]))
            members = sum(self.spec.column(name) is column for name in found)
            names = [f"{column.name}{i + 1}" for i in range(members or 1)] if column.numbered else [column.name]
            if members and column.numbered and (zeroth := unmatched.get(f"{squeeze(column.name)}0")):
                raise InputError(f"{place}: {zeroth!r} counts from 0. Number these columns from {column.name}1.")
            if not members and not column.required:
                doubts += self._doubts(names[0], unmatched)
                continue
            for name in names:
                if name not in found:
                    raise self._missing(name, column.description, cells, unmatched, place)
                ordered[name] = found[name]
        for doubt in doubts:
            note(f"{place}: {doubt}")
        return ordered

    def _doubts(self, name: str, unmatched: dict[str, str]) -> list[str]:
        """An optional column that seems to be misspelt would otherwise be dropped in silence."""
        if name in self.theirs:
            return [f"the study maps {self.theirs[name]!r} to {name!r}, but there is no such column"]
        near = get_close_matches(squeeze(name), unmatched, n=1, cutoff=0.85)
        return [f"{unmatched[text]!r} is not read as the column {name!r}. If it is that, rename it" for text in near]

    def _missing(self, name: str, meaning: str, cells: list[str], unmatched: dict[str, str], place: str) -> InputError:
        headers = [cell for cell in cells if cell]
        if headers and all(is_number(part) for cell in headers for part in re.split(r"[\s;]+", cell)):
            wanted = ", ".join(column.name + "1, ..." * column.numbered for column in self.spec.columns[:-1])
            return InputError(f"{place}: has numbers where the header should be. Name the columns, from: {wanted}.")
        near = [unmatched[text] for text in get_close_matches(squeeze(name), unmatched, n=1)]
        hint = self.spec.hint and self.spec.hint(headers)
        return InputError(
            f"{place}: the column {name!r} ({meaning}) is missing; the header has {', '.join(headers[:30])[:500]}. "
            f"Add it, or map yours to it under [tables] in the study: "
            f'columns = {{ {name} = "{near[0] if near else "your header"}" }}.' + (f" {hint}" if hint else "")
        )


def _header_text(cell: Any) -> str:
    text = str(int(cell)) if isinstance(cell, float) and cell.is_integer() else "" if cell is None else str(cell)
    return "" if re.fullmatch(r"Unnamed: \d+_level_\d+", text) else text.strip()
