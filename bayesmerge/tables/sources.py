"""From whatever the user gave as data to a grid. A file's format is told from its content."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import IO, Any, Protocol, TypeAlias

from bayesmerge.errors import InputError
from bayesmerge.tables.archives import unpack
from bayesmerge.tables.delimited import delimited_grid
from bayesmerge.tables.foreign import refuse_foreign
from bayesmerge.tables.frames import arrow_file_grid, is_arrow_file, object_grid
from bayesmerge.tables.grids import Grid, HeaderScore
from bayesmerge.tables.options import TableFile
from bayesmerge.tables.paths import user_path
from bayesmerge.tables.stata import is_stata, stata_grid
from bayesmerge.tables.text import decode, read_bytes, read_limited
from bayesmerge.tables.workbooks import workbook_grid


class ArrowStream(Protocol):
    """A table of Arrow, Polars or DuckDB."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


TableSource: TypeAlias = str | os.PathLike[str] | IO[Any] | ArrowStream | Iterable[Any]


def read_grid(source: TableSource, options: TableFile, score: HeaderScore) -> Grid:
    """The raw cells. `score` picks the delimiter or the sheet that shows most of the wanted columns."""
    if isinstance(source, str) and re.match(r"\w\w+://", source):
        raise InputError(f"{source}: is an address, and only local files are read. Download it, then give the file.")
    if isinstance(source, str | os.PathLike):
        path = user_path(source)
        raw, name = read_bytes(path), str(path)
    elif callable(getattr(type(source), "read", None)) or hasattr(source, "fileno"):
        raw, name, was_text = _read_open_file(source)
        options = options.model_copy(update={"encoding": "utf-8"}) if was_text else options
    else:
        return object_grid(source)
    try:
        raw, name = unpack(raw, name)
        refuse_foreign(raw, name)
        if raw.startswith(b"PK\x03\x04"):
            return workbook_grid(raw, name, options.sheet, score)
        if is_arrow_file(raw):
            return arrow_file_grid(raw, name)
        if is_stata(raw):
            return stata_grid(raw, name)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each of these libraries has its own many ways to fail on a damaged file.
        raise InputError(f"{name}: is damaged or is not a table ({error}). Save it again, or as CSV.") from None
    return delimited_grid(decode(raw, name, options.encoding), name, score)


def _read_open_file(file: Any) -> tuple[bytes, str, bool]:
    """The rest of an open file, or all of one that stands at its end; its name; and whether it gave text."""
    name = file.name if isinstance(getattr(file, "name", None), str) and file.name else "the open file"
    try:
        was_text = isinstance(file.read(0), str)
        raw = read_limited(file, name)
        if not raw:  # A buffer that has just been written.
            with suppress(OSError, AttributeError):
                file.seek(0)
            raw = read_limited(file, name)
    except InputError:
        raise
    except (OSError, ValueError, TypeError, EOFError) as error:
        raise InputError(f'{name}: cannot be read ({error}). Give its path, or open it with mode "rb".') from None
    return raw, name, was_text
