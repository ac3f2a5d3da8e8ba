"""The rows under a header that hold data."""

import re

from bayesmerge.errors import InputError
from bayesmerge.tables.grids import Grid, Row, filled
from bayesmerge.tables.headers import Header
from bayesmerge.tables.options import note
from bayesmerge.tables.spec import Column


def data_rows(grid: Grid, header: Header, columns: dict[int, Column]) -> tuple[list[Row], list[int]]:
    """The rows and their numbers, without empty rows, comments, repeated headers, footnotes and R's row names.

    `columns` are the game's, by their position in the header.
    """
    start, length = header.rows.stop, len(header.cells)
    headings = [list(grid.rows[at]) for at in header.rows]
    rows = _unmerged(grid, header, columns)
    body = [
        (row, number)
        for row, number in zip(rows[start:], grid.numbers[start:], strict=True)
        if filled(row) and list(row) not in headings and not _is_comment(row, length, grid.delimiter)
    ]
    while body and len(columns) > 1 and _is_remark(body[-1][0]) and re.search(r"[^\W\d]{3}[:\s]", body[-1][0][0]):
        row, number = body.pop()
        note(f"{grid.source}, row {number}: {row[0][:60]!r} was taken for a footnote and left out")
    if not body:
        raise InputError(f"{grid.source}: has a header but no rows. Add the data below it.")
    marked = [(row[0], number) for row, number in body if str(row[0]).lstrip().startswith("#")]
    if 0 < len(marked) < len(body):
        first, number = marked[0]
        note(
            f"{grid.source}, row {number}: starts with {first!r}, but is a whole row and was read as data. "
            "To leave it out, delete it"
        )
    if grid.delimiter:
        if _has_row_names(grid, [row for row, _ in body], length):
            body = [(row[1:], number) for row, number in body]
        width = max((position + 1 for position, cell in enumerate(header.cells) if cell), default=0)
        may_be_cut = {position for position, column in columns.items() if column.blank}
        for row, number in body:
            if (len(row) > length and filled(row[width:])) or not may_be_cut.issuperset(range(len(row), width)):
                raise InputError(
                    f"{grid.source}, row {number}: has {len(row)} cells where the header has {width}. Give every row "
                    f"a cell for each column, and put quotes around a value that contains {grid.delimiter!r}."
                )
        # Between spaces an empty cell leaves no trace, so the later ones move up.
        shifted = [number for row, number in body if len(row) < width and len(row) - 1 in may_be_cut]
        if shifted and grid.delimiter == " ":
            note(
                f"{grid.source}, row {shifted[0]}: is short, and its last cells were taken to be the empty ones. "
                "If an earlier one is, write NA there"
            )
    return [row for row, _ in body], [number for _, number in body]


def _unmerged(grid: Grid, header: Header, columns: dict[int, Column]) -> list[Row]:
    """Each cell of a merged block gets the block's value."""
    rows = list(grid.rows)
    noted = set()
    for merge in grid.merges:
        top, left = merge.rows.start, merge.columns.start
        if not header.rows.stop <= top < len(rows) or left >= len(rows[top]):
            continue
        if len(merge.columns) > 1 and not filled([*rows[top][:left], *rows[top][left + 1 :]]):
            continue  # A remark across the table.
        covered = [position for position in columns if position in merge.columns]
        used = [at for at in merge.rows[: len(rows) - top] if filled(grid.rows[at])]
        for at in used:
            row = [*rows[at], *[None] * (len(header.cells) - len(rows[at]))]
            for position in covered:
                row[position] = grid.rows[top][left]
            rows[at] = row
        for position in covered if len(used) * len(covered) > 1 else ():
            column = columns[position]
            # A quantity may be the total of its block, unlike a name or a period.
            if column.kind in ("integer", "number") and column.name != "period" and position not in noted:
                noted.add(position)
                note(
                    f"{grid.source}, row {grid.numbers[top]}, column {header.cells[position]!r}: a merged cell's "
                    "number was given to every cell that it covers. If it is their total, split it"
                )
    return rows


def _has_row_names(grid: Grid, rows: list[Row], length: int) -> bool:
    """R's write.table starts each row with its name, and gives that column no header."""
    if any(len(row) != length + 1 for row in rows):
        return False
    names = [row[0] for row in rows]
    counting = any(names == [str(start + number) for number in range(len(rows))] for start in (0, 1))
    if not filled([row[-1] for row in rows]):  # More likely a delimiter at the end of each row.
        return counting and grid.quoted_first
    named = counting or (grid.quoted_first and len(set(names)) == len(names) and grid.delimiter != ",")
    if named and not (grid.quoted_first and all(name.isdigit() for name in names)):
        note(f"{grid.source}: each row has one cell more than the header; the first was taken for R's row name")
    return named


def _is_comment(row: Row, length: int, delimiter: str) -> bool:
    if not (isinstance(row[0], str) and row[0].lstrip().startswith("#")):
        return False
    words = row[0].split()
    return _is_remark(row) or (words[0] == "#" and (len(row) != length or delimiter == " "))


def _is_remark(row: Row) -> bool:
    return isinstance(row[0], str) and not filled(row[1:])
