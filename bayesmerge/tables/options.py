"""How a study says that one of its tables should be read, and how the reader answers."""

import warnings
from typing import Literal

from pydantic import BaseModel, ConfigDict

from bayesmerge.errors import InputWarning


class TableFile(BaseModel):
    """An entry of `[tables]`. Only `file` is needed unless the file is ambiguous or has its own column names."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    file: str = ""
    columns: dict[str, str] = {}
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None
    exact_names: bool = False


class CellError(ValueError):
    """A cell cannot be read. The table reader adds the file, row and column."""

    def __init__(self, cell: object, cause: str) -> None:
        super().__init__(cause)
        self.cell = cell


def note(assumption: str) -> None:
    """Warn of an assumption that was made in reading."""
    warnings.warn(f"{assumption}.", InputWarning, stacklevel=2)
