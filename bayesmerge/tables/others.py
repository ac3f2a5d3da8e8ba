"""The columns that a game does not name but wants passed on, such as covariates."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import pandas as pd

from bayesmerge.tables.cells import is_missing
from bayesmerge.tables.numbers import is_number
from bayesmerge.tables.spec import Column, Kind
from bayesmerge.tables.stata import without_labels

# What bayesmerge itself adds to a table, and what pandas, Arrow and readr call an index that has no name.
_NOT_DATA = re.compile(r"|data_kind|warning|unnamed_\d+(_\d+)?|index_level_\d+")
# What pandas, R and Stata call a column of row numbers; a covariate may have such a name too.
_ROW_NUMBERS = {"index", "level_0", "x", "v1", "1", "rownames"}

_KINDS: tuple[Kind, Kind] = ("text", "number")


def passed_name(header: Any) -> str:
    """A header in lower case with underscores."""
    text = unicodedata.normalize("NFKC", "" if header is None else str(header)).casefold()
    return re.sub(r"[\W_]+", "_", text).strip("_")


def other_column(name: str, position: int, cells: Sequence[Any]) -> Column | None:
    """How to read a column that the game does not name; None if it holds no data."""
    counts_rows = position == 0 and name in _ROW_NUMBERS and len(set(cells)) == len(cells)
    if _NOT_DATA.fullmatch(name) or (counts_rows and all(re.fullmatch(r"\d+(\.0)?", str(cell)) for cell in cells)):
        return None
    text, number = (Column(name, kind, "a further column", required=False, blank=True) for kind in _KINDS)
    shown = without_labels(list(set(cells)), text, lambda _: None)
    return number if all(is_number(cell) or is_missing(cell, number) for cell in shown) else text


def gaps_as_text(column: pd.Series) -> pd.Series:
    """Numbers with a gap among them become text, so that a game cannot compute with the gap unawares."""
    if not column.hasnans:
        return column
    return column.map(lambda number: "" if pd.isna(number) else repr(float(number)).removesuffix(".0")).astype(str)
