"""Stata's files, where a cell may be a code with a label, and only the column's kind can choose between them."""

import io
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayesmerge.tables.frames import frame_grid
from bayesmerge.tables.grids import Grid
from bayesmerge.tables.numbers import TRUTH, is_number
from bayesmerge.tables.periods import is_period
from bayesmerge.tables.spec import PERIODS_A_YEAR, Column
from bayesmerge.tables.text import require_cells

_NO_ANSWER = re.compile(
    r"(?i)\W*(|n/?a|nan|.*\b(missing|unknown|refused|suppressed|withheld|don.?t know|not (avail|appl|rep|kn))\w*.*)"
)


@dataclass(frozen=True)
class Labelled:
    """A number with a value label."""

    code: float
    label: str


@dataclass(frozen=True)
class Dated:
    """A count of periods that is shown as a date."""

    code: float
    date: Any


def is_stata(raw: bytes) -> bool:
    """Whether the content is a .dta file, of Stata 13 on or of the layout before."""
    return bool(re.match(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", raw))


def stata_grid(raw: bytes, name: str) -> Grid:
    """The cells, with both readings of each one that has a label or a date format."""
    with pd.read_stata(io.BytesIO(raw), convert_categoricals=False, convert_dates=False, iterator=True) as reader:
        frame = reader.read()
        require_cells(name, frame.size)
        # pandas's own conversion refuses a whole file for one repeated label, and no public call pairs these lists.
        layout = list(zip(frame.columns, reader._lbllist, reader._fmtlist, strict=True))
        label_sets = reader.value_labels()
    dated = [column for column, _, shown_as in layout if re.match(r"%-?(t[cCdwmqhy]|d)", shown_as)]
    dates = pd.read_stata(io.BytesIO(raw), convert_categoricals=False, columns=dated) if dated else {}
    for column, label_set, _ in layout:
        codes = frame[column].tolist()
        if column in dated:
            pairs = zip(codes, dates[column], strict=True)
            frame[column] = pd.Series([None if pd.isna(date) else Dated(code, date) for code, date in pairs])
        elif label_set in label_sets:
            labelled = {int(code): Labelled(int(code), label) for code, label in label_sets[label_set].items()}
            cells = zip(codes, frame[column].to_numpy(), strict=True)
            frame[column] = pd.Series([labelled.get(code, cell) for code, cell in cells], dtype=object)
    return frame_grid(frame, name)


def without_labels(cells: list[Any], column: Column, note: Callable[[str], None]) -> list[Any]:
    """A column's cells, with the reading that its kind calls for in place of each labelled or dated one."""
    distinct = list(dict.fromkeys(cells))
    numeric = column.kind in ("integer", "number")
    chosen: dict[Any, Any] = {c: c.code if numeric else c.date for c in distinct if isinstance(c, Dated)}
    if labelled := sorted((cell for cell in distinct if isinstance(cell, Labelled)), key=lambda cell: cell.code):
        every = len(labelled) == len(distinct) - (None in distinct)
        chosen |= _names(labelled, column, note) if column.kind == "text" else _values(labelled, every, column, note)
    return [chosen.get(cell, cell) for cell in cells] if chosen else cells


def _names(cells: Sequence[Labelled], column: Column, note: Callable[[str], None]) -> dict[Labelled, Any]:
    """Two counties called Washington stay two."""
    uses = Counter(cell.label for cell in cells)
    shared = [] if column.choices else [cell for cell in cells if uses[cell.label] > 1]
    if shared:
        note(f"several codes share a label ({_listing(shared)}), and were kept apart. If they are one, recode them")
    return {cell: cell.label for cell in cells} | {cell: f"{cell.label} ({cell.code})" for cell in shared}


def _values(cells: Sequence[Labelled], every: bool, column: Column, note: Callable[[str], None]) -> dict[Labelled, Any]:
    """`encode` numbers a column's texts 1, 2, 3: the labels are then the values, and the codes mean nothing."""
    periods, binary = column.kind in PERIODS_A_YEAR, column.kind == "integer" and column.maximum == 1
    absent = {cell: None for cell in cells if _NO_ANSWER.fullmatch(cell.label)}
    given = [cell for cell in cells if cell not in absent]
    if binary and all(
        cell.code in (0, 1) and cell.label.lower() not in TRUTH and not is_number(cell.label) for cell in given
    ):
        return absent | {cell: cell.code for cell in given}
    readable = sum(
        is_period(cell.label) if periods else is_number(cell.label) or (binary and cell.label.lower() in TRUTH)
        for cell in given
    )
    calendar = column.kind == "year" and all(cell.code > 1000 for cell in given)
    if every and 2 * readable >= len(given) and not calendar:
        if not periods and not binary and any(cell.label != str(cell.code) for cell in given):
            note(f"the value labels were read, not their codes ({_listing(given)}). For the codes, drop the labels")
        return absent | {cell: cell.label for cell in given}
    if unlike := [cell for cell in given if cell.label != str(cell.code)]:
        note(f"the codes were read, not their value labels ({_listing(unlike)}). If that is wrong, recode the column")
    return absent | {cell: cell.code for cell in given}


def _listing(cells: Sequence[Labelled]) -> str:
    return ", ".join(f"{cell.code} = {cell.label!r}" for cell in cells[:5]) + ", ..." * (len(cells) > 5)
