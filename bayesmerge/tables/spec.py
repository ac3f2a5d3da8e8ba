"""What a game asks of its tables, and the checked table that it gets back."""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from bayesmerge.errors import InputError, InputWarning, unknown

Kind = Literal["integer", "number", "text", "year", "quarter", "month"]
PERIODS_A_YEAR = {"year": 1, "quarter": 4, "month": 12}


@dataclass(frozen=True)
class Column:
    """One column of a table.

    Periods reach the game as integers: a year as itself, a quarter as 4*year + (0..3), a month as 12*year + (0..11).

    Attributes:
        required: Whether the column must be there. One that is absent is absent from the table too.
        blank: Whether a cell may be empty. It then holds NaN (so the column is float), or "" for text.
        choices: The allowed texts, matched whatever their letter case.
        numbered: The column is a family `name1`, `name2`, ... of any length.
        aliases: Other headers to take, if the file has none of this name.
    """

    name: str
    kind: Kind
    description: str
    required: bool = True
    blank: bool = False
    minimum: float | None = None
    maximum: float | None = None
    choices: tuple[str, ...] = ()
    numbered: bool = False
    aliases: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.kind not in get_args(Kind):
            raise unknown("kind", str(self.kind), get_args(Kind), f"the game's column {self.name!r}")


@dataclass(frozen=True)
class TableSpec:
    """The columns of a table. Rows are sorted by the `key` columns that are present, and no two may share a key.

    Attributes:
        others: Pass on the columns that are not named here, such as covariates, under their headers in lower case with
            underscores. Each holds floats if every cell is a number, and otherwise text, with "" for an empty cell.
        hint: From the headers that a file has, a sentence (or "") to add to the error for a missing column.
    """

    columns: tuple[Column, ...]
    key: tuple[str, ...] = ()
    required: bool = True
    others: bool = False
    hint: Callable[[Sequence[str]], str | None] | None = None

    def column(self, name: str) -> Column | None:
        """The column, or numbered family, that `name` belongs to."""
        for column in self.columns:
            if re.fullmatch(re.escape(column.name) + (r"[1-9]\d*" if column.numbered else ""), name):
                return column
        return None


@dataclass(frozen=True)
class Table:
    """A table whose cells have their columns' types. The index of `frame` is the row number in the source.

    Attributes:
        supplied: The table came through `--data` or `data=`, so the study's settings may describe other data.
    """

    frame: pd.DataFrame
    source: str = "data"
    headers: dict[str, str] = field(default_factory=dict)
    simulated: bool = False
    supplied: bool = False

    def error(self, row: Any, column: str | None, cause: str) -> InputError:
        """The error to raise for a row (an index label of `frame`); `cause` should end with the fix."""
        place = f"{self.source}, row {row}" + (f", column {self.headers.get(column, column)!r}" if column else "")
        return InputError(f"{place}: {cause}")

    def warn(self, doubt: str) -> None:
        """Tell the user of a reading that they should confirm; `doubt` should end with the fix."""
        warnings.warn(f"{self.source}: {doubt}", InputWarning, stacklevel=2)

    def require(self, holds: Any, column: str | None, cause: str) -> None:
        """Refuse the first row where `holds` is false. `cause` may name the row's cells, as in "{year}"."""
        failing = np.flatnonzero(~np.asarray(holds, bool))
        if failing.size:
            cells = self.frame.iloc[failing[:1]].to_dict("records")[0]
            raise self.error(self.frame.index[failing[0]], column, cause.format(**cells))

    def numbered(self, name: str) -> np.ndarray:
        """The family `name1`, `name2`, ... as a matrix (rows, members)."""
        return self.frame.filter(regex=rf"^{re.escape(name)}[1-9]\d*$").to_numpy()


def period_label(period: int, kind: str) -> str:
    """A period as people write it: 1996, 1996Q1 or 1996-01."""
    year, within = divmod(int(period), PERIODS_A_YEAR[kind])
    return {"year": f"{year}", "quarter": f"{year}Q{within + 1}", "month": f"{year}-{within + 1:02d}"}[kind]
