"""Years, quarters and months as people, Stata and spreadsheets write them."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

from bayesmerge.tables.numbers import without_exponent
from bayesmerge.tables.options import CellError
from bayesmerge.tables.spec import PERIODS_A_YEAR

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_TIME = re.compile(r"[ t]\d\d?:\d\d(:\d\d(\.\d+)?)? ?([ap]m)? ?(z|utc|[+-]\d\d:?\d\d)?$")
_EVE_IN_UTC = re.compile(r"-(2[89]|3[01])[ T](1\d|2[0-3]):[03]0:00(\.0+)? ?(Z|UTC|\+00:?00)$")
_CALENDAR = range(1000, 2600)
_EXAMPLES = {"year": "1996", "quarter": "1996Q1", "month": "1996-01"}


class _Date(NamedTuple):
    """A period's first month, how many such periods make a year, and any assumption made in reading it."""

    year: int
    month: int = 1
    day: int = 1
    a_year: int = 12
    assumed: str = ""


def parse_periods(cells: Sequence[Any], kind: str, day_first: bool | None, note: Callable[[str], None]) -> list[int]:
    """The distinct cells of a column as integer periods. They are read together, since 01/02/1996 needs the rest."""
    readings: dict[bool, list[_Date]] = {}
    failure = None
    for order in (False, True) if day_first is None else (day_first,):
        try:
            readings[order] = [_read(cell, order, kind) for cell in cells]
        except CellError as error:
            if failure is None or cells.index(error.cell) > cells.index(failure.cell):
                failure = error
    if failure is not None and not readings:
        raise failure
    options = list(readings.values())
    differing = [c for c, *pair in zip(cells, *options, strict=True) if len({_period(d, kind) for d in pair}) > 1]
    if differing:
        # Monthly dates fall on one day of the month; read the wrong way round they all fall in one month.
        options = [dates for dates in options if len({d.day for d in dates}) == 1 < len({d.month for d in dates})]
        if len(options) != 1:
            raise CellError(
                differing[0],
                f"{differing[0]!r} could be day/month or month/day. Write it as {_EXAMPLES[kind]}, or set "
                "day_first = true or false for this table in the study.",
            )
    dates = _with_centuries(cells, options[0], note) if kind == "year" else options[0]
    months_apart = 12 // PERIODS_A_YEAR[kind]
    for cell, date in zip(cells, dates, strict=True):
        if date.a_year < PERIODS_A_YEAR[kind]:
            raise CellError(cell, f"{str(cell)!r} does not say which {kind}. Write it as {_EXAMPLES[kind]}.")
        if date.a_year == dates[0].a_year and (date.month - dates[0].month) % months_apart:
            raise CellError(
                cell, f"{str(cell)!r} and {str(cells[0])!r} are not whole {kind}s apart. Give one period a {kind}."
            )
    for assumption in sorted({date.assumed for date in dates} - {""}):
        note(assumption)
    if cells and all(_EVE_IN_UTC.search(str(cell)) for cell in cells):
        note(f"{str(cells[0])!r} was read as written, in UTC. If it means local midnight a day later, save plain dates")
    return [_period(date, kind) for date in dates]


def is_period(text: str) -> bool:
    """Whether a text can be read as a period of some kind."""
    for day_first in (False, True):
        with suppress(CellError):
            return bool(_read(text, day_first, "year"))
    return False


def _with_centuries(cells: Sequence[Any], dates: list[_Date], note: Callable[[str], None]) -> list[_Date]:
    """Years such as 60 and 61 get their century, unless they only count the years: 1, 2, 3, or on through 29, 30."""
    years = {date.year for date in dates}
    odd = [(cell, date) for cell, date in zip(cells, dates, strict=True) if date.year not in _CALENDAR]
    if not odd:
        return dates
    if all(date.year < 100 for _, date in odd):
        padded = any(re.fullmatch(r"\W*0\d", str(cell)) for cell in cells)
        counts_from_start = min(years) <= 1 and max(years) < 30 and not padded
        if not (counts_from_start or years >= {29, 30}):
            return [_dated(f"{d.year:02d}", 1, 1)._replace(a_year=1) if d.year < 100 else d for d in dates]
    elif len(odd) < len(dates) and max(years) - min(years) >= 2 * len(years) + 100:
        raise CellError(
            odd[0][0], f"{str(odd[0][0])!r} is not a year like the others. Write it as {_EXAMPLES['year']}."
        )
    if len(odd) == len(dates):
        note(
            f"the years run from {min(years)} to {max(years)}, and were taken as they are. If they are codes or day "
            "numbers, write the calendar years"
        )
    return dates


def _period(date: _Date, kind: str) -> int:
    return date.year * PERIODS_A_YEAR[kind] + (date.month - 1) * PERIODS_A_YEAR[kind] // 12


def _read(cell: Any, day_first: bool, kind: str) -> _Date:
    if isinstance(cell, datetime.date):
        return _Date(cell.year, cell.month, cell.day)
    text = str(int(float(cell))) if isinstance(cell, Real) and float(cell).is_integer() else str(cell)
    text = without_exponent(text.strip())
    text = _TIME.sub("", unicodedata.normalize("NFKC", text).strip().lower().lstrip("'\u2019"))
    try:
        date = _read_text(text.removeprefix('="').removesuffix('"'), day_first, not isinstance(cell, Real))
        datetime.date(max(date.year, 1), date.month, date.day)
    except (ValueError, OverflowError):
        raise CellError(cell, f"{str(cell)!r} is not a {kind}. Write it as {_EXAMPLES[kind]}.") from None
    return date


def _read_text(text: str, day_first: bool, typed: bool) -> _Date:
    if whole := re.fullmatch(r"(\d{1,5}|[12][,. ']\d{3})(?:[.,]0+)?", text):
        number = int(re.sub(r"\D", "", whole[1]))
        if number < 10_000:
            return _Date(number, a_year=1)
        if number > 60_000:
            raise ValueError(text)
        day = datetime.date(1899, 12, 30) + datetime.timedelta(number)
        return _Date(day.year, day.month, day.day, assumed="five-digit numbers were read as Excel dates (1900 system)")
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)?", text):
        return _Date(int(compact[1]), int(compact[2]), int(compact[3] or 1))
    if quarter := re.fullmatch(r"(?P<y>\d{4})\W?q(?P<q>[1-4])", text) or re.fullmatch(
        r"q(?P<q>[1-4])\W?(?P<y>\d{4})", text
    ):
        return _Date(int(quarter["y"]), 3 * int(quarter["q"]) - 2, a_year=4)
    # As a number 1996.1 may be January, October or a tenth of a year; so may the text, once a spreadsheet has saved it.
    if not typed or re.fullmatch(r"\d{4}[.,]\d", text) or not re.fullmatch(r"[\w ,./-]+", text):
        raise ValueError(text)
    parts = re.findall(r"\d+|[a-z]+", re.sub(r"(?<=\d)(m(?=\d)|(st|nd|rd|th)\b)", " ", text))
    words = [part for part in parts if part.isalpha()]
    digits = [part for part in parts if part.isdigit()]
    if words:
        (word,) = words
        (month,) = [number for number, name in enumerate(_MONTHS, 1) if len(word) >= 3 and name.startswith(word)]
        if not 1 <= len(digits) <= 2:
            raise ValueError(text)
        year, *rest = digits if len(digits[0]) == 4 else digits[::-1]
        return _dated(year, month, int(rest[0]) if rest else 1)
    if len(digits) == 2 and 4 in map(len, digits):
        year, month_text = sorted(digits, key=len, reverse=True)
        return _dated(year, int(month_text), 1)
    first, second, third = digits
    if len(first) == 4:
        return _dated(first, int(second), int(third))
    return _dated(third, int(second), int(first)) if day_first else _dated(third, int(first), int(second))


def _dated(year: str, month: int, day: int) -> _Date:
    if len(year) == 4:
        return _Date(int(year), month, day)
    if len(year) != 2:
        raise ValueError(year)
    century = 1900 if int(year) >= 30 else 2000
    return _Date(century + int(year), month, day, assumed="two-digit years were read as 1930 to 2029")
