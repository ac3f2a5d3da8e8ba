"""The value of a cell, by its column's kind."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayesmerge.tables.headers import squeeze
from bayesmerge.tables.numbers import parse_number, without_exponent
from bayesmerge.tables.options import CellError
from bayesmerge.tables.periods import parse_periods
from bayesmerge.tables.spec import PERIODS_A_YEAR, Column
from bayesmerge.tables.writing import unguard

_MISSING = {"", ".", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "-", "--", "\N{EN DASH}", "\N{EM DASH}"}
_MISSING |= {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}  # Stata's extended missing values.
_ALSO_NAMES = {"na", "none", "nat"}


def is_missing(cell: Any, column: Column) -> bool:
    """Whether a cell is empty. NA and None can be names, in a column that cannot be empty, or be among its choices."""
    if not isinstance(cell, str):
        return cell is None
    text = cell.strip().lower()
    if column.kind == "text" and (
        text in column.choices or cell == "Nat" or (text in _ALSO_NAMES and not column.blank)
    ):
        return False
    return text in _MISSING


def parse_cells(
    cells: list[Any], column: Column, decimal: str | None, day_first: bool | None, note: Callable[[str], None]
) -> dict[Any, Any]:
    """The value of each of a column's distinct cells."""
    blank = dict.fromkeys((cell for cell in cells if is_missing(cell, column)), "" if column.kind == "text" else np.nan)
    if blank and not column.blank:
        raise CellError(next(iter(blank)), f"the value is missing. Fill it in {_meaning(column)}")
    given = [cell for cell in cells if cell not in blank]
    values: Sequence[Any]
    if column.kind == "text":
        values = [_text(cell, column) for cell in given]
    elif column.kind in PERIODS_A_YEAR:
        values = parse_periods(given, column.kind, day_first, note)
    else:
        values = [_number(cell, column, decimal) for cell in given]
    return blank | dict(zip(given, values, strict=True))


def _text(cell: Any, column: Column) -> str:
    text = str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
    text = unguard(" ".join(unicodedata.normalize("NFC", text).replace("\u200b", "").split()))
    if re.fullmatch(r"#[A-Z/0]+[!?]", text):
        raise CellError(cell, f"{text!r} is a spreadsheet's error. Repair the formula.")
    if re.fullmatch(r"\d[.,]\d{1,5}E\+[1-9]\d", text):
        raise CellError(cell, f"{text!r} is a long number that a spreadsheet has rounded. Save the column as text.")
    if numbered := re.fullmatch(r"(\d+)(?:[.,]0+)?", without_exponent(text)):
        # A column of numbered names with gaps is saved as 3.0, and must still match firm 3 in the next column.
        text = unicodedata.normalize("NFKC", numbered[1])
    if not column.choices:
        return text
    for choice in column.choices:
        if squeeze(choice) == squeeze(text):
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
