"""How a study says that one of its tables should be read."""

from typing import Literal

from pydantic import BaseModel, ConfigDict


class TableFile(BaseModel):
    """An entry of `[tables]`. Only `file` is needed unless the file is ambiguous or has its own column names."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    file: str = ""
    columns: dict[str, str] = {}
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None


class CellError(ValueError):
    """A cell cannot be read. The table reader adds the file, row and column."""

    def __init__(self, cell: object, cause: str) -> None:
        super().__init__(cause)
        self.cell = cell
