"""Numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

from bayesmerge.tables.options import CellError

TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} '_]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _tidy(text: str) -> str:
    text = unicodedata.normalize("NFKC", text) if not any(unicodedata.category(c) == "No" for c in text) else text
    text = text.strip().replace("\N{MINUS SIGN}", "-").replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text.removeprefix("'")


def _readings(cell: Any) -> dict[str, float]:
    """The value of a text under each decimal mark that can read it."""
    if not isinstance(cell, str):
        return {}
    text = _tidy(cell)
    return {
        mark: float(re.sub(rf"[^\d{mark}eE+-]", "", text).replace(",", "."))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(text)
    }


def is_number(cell: Any) -> bool:
    """Whether a cell is a finite number under either decimal mark."""
    return math.isfinite(cell) if isinstance(cell, Real | Decimal) else bool(_readings(cell))


def without_exponent(text: str) -> str:
    """A whole number in digits, where NumPy writes 1.982000e+03 and R 1e+05. Any other text is left as it is."""
    if re.fullmatch(r"\d(\.\d+)?e\+[01]\d", text, re.ASCII) and float(text).is_integer():
        return str(int(float(text)))
    return text


def decimal_mark(
    columns: Iterable[tuple[Sequence[Any], bool]], delimiter: str, note: Callable[[str], None]
) -> str | None:
    """The decimal mark of a file, from the distinct cells of each numeric column and whether it holds integers.

    None if cells such as 1,234 are all there is to go by. A file that uses both marks is refused cell by cell later.
    """
    votes = {".": 0, ",": 0}
    hints: set[str] = set()
    doubtful: set[str] = set()
    mixed = False
    inferred = ""
    for cells, integers in columns:
        bare = any(str(cell).strip().isdigit() for cell in cells)
        unclear = []
        for text in (cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell)):
            readings = _readings(text)
            if len(readings) == 1:
                votes[next(iter(readings))] += 1
            elif readings:
                unclear.append(text.strip())
        for text in unclear:
            written, other = (".", ",") if "." in text else (",", ".")
            doubtful.add(written)
            mixed |= bare
            # A count is not 1.234; and where 52 stands bare, decimals are not padded to 7.060 or always three long.
            if (integers and not text.endswith("000")) or (bare and (text.endswith("0") or len(unclear) >= 10)):
                hints.add(other)
                inferred = text if (written == "." or delimiter == ";") and not integers else inferred
    if any(votes.values()):
        return max(votes, key=lambda mark: votes[mark])
    if hints:
        if inferred and len(hints) == 1:
            mark, name = (".", "point") if "." in inferred else (",", "comma")
            note(
                f"the {name} in {inferred!r} was read as marking thousands. If it is a decimal {name}, "
                f'set decimal = "{mark}"'
            )
        return hints.pop() if len(hints) == 1 else None
    plain_points = doubtful == {"."} and delimiter != ";" and not mixed
    return "." if not doubtful or delimiter == "," or plain_points else None


def parse_number(cell: Any, decimal: str | None, binary: bool = False) -> float:
    """One cell's finite value. A `binary` column may also say true, false, yes or no."""
    if isinstance(cell, Real | Decimal):
        value = float(cell)
    elif binary and str(cell).strip().lower() in TRUTH:
        value = TRUTH[str(cell).strip().lower()]
    else:
        readings = _readings(cell)
        if not readings:
            raise CellError(
                cell, f"{str(cell)!r} is not a number. Write it in digits, without a unit or a sign like %."
            )
        if decimal is None and len(set(readings.values())) > 1:
            raise CellError(
                cell,
                f"{cell!r} could be {readings['.']:g} or {readings[',']:g}. Remove the thousands separators, or set "
                'decimal = "." or decimal = "," for this table in the study.',
            )
        if decimal is not None and decimal not in readings:
            raise CellError(
                cell, f"{cell!r} does not use this file's decimal mark {decimal!r}. Use one mark throughout."
            )
        value = readings[decimal] if decimal else next(iter(readings.values()))
    if not math.isfinite(value):
        raise CellError(cell, f"{cell!r} is not finite. Give a finite number.")
    return value
