"""A table of any format as rows of raw cells, before the header is known."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

HEADER_SEARCH_ROWS = 200
Row = Sequence[Any]
HeaderScore = Callable[[Sequence[Row]], int]  # How many of the wanted columns the best of some rows names.


class Merge(NamedTuple):
    """A block of merged cells, as positions in a grid. Only its first cell holds the value."""

    rows: range
    columns: range


@dataclass
class Grid:
    """Raw rows with the numbers that a user sees for them.

    Attributes:
        delimiter: Empty unless the source is text.
        quoted_first: Every row of the text, but for comments, starts with a quotation mark.
        header_rows: How many of the first rows are known to make up the header.
    """

    source: str
    rows: list[Row]
    numbers: Sequence[int]
    delimiter: str = ""
    guessed_encoding: str = ""
    quoted_first: bool = False
    merges: Sequence[Merge] = ()
    header_rows: int = 0


def filled(row: Row) -> bool:
    """Whether any of the cells holds something."""
    return any(cell is not None and str(cell).strip() for cell in row)
