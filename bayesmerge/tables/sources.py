"""From whatever the user gave as data to a grid. A file's format is told from its content."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import IO, Any, NamedTuple, Protocol, TypeAlias

from bayesmerge.errors import InputError
from bayesmerge.tables.archives import unpack
from bayesmerge.tables.delimited import delimited_grid
from bayesmerge.tables.foreign import refuse_foreign
from bayesmerge.tables.frames import arrow_file_grid, is_arrow_file, object_grid
from bayesmerge.tables.grids import Grid, HeaderScore
from bayesmerge.tables.options import TableFile
from bayesmerge.tables.paths import readable, user_path
from bayesmerge.tables.stata import is_stata, stata_grid
from bayesmerge.tables.text import decode, read_bytes, read_limited
from bayesmerge.tables.workbooks import workbook_grid


class ArrowStream(Protocol):
    """A table of Arrow, Polars or DuckDB."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


TableSource: TypeAlias = str | os.PathLike[str] | IO[Any] | ArrowStream | Iterable[Any]


class _Content(NamedTuple):
    """What an open file held, and whether it gave text."""

    raw: bytes
    name: str
    was_text: bool


def held(source: Any) -> Any:
    """The source in a form that can be read again, even once its file is closed or its owner has changed it."""
    if isinstance(source, str | os.PathLike | Grid | _Content):
        return source
    if callable(getattr(type(source), "read", None)) or hasattr(source, "seek"):
        return _read_open_file(source)
    return object_grid(source)


def read_grid(source: TableSource, options: TableFile, score: HeaderScore) -> Grid:
    """The raw cells. `score` picks the delimiter or the sheet that shows most of the wanted columns."""
    if isinstance(source, str) and re.match(r"\w\w+://", source):
        raise InputError(f"{source}: is an address, and only local files are read. Download it, then give the file.")
    content = held(source)
    if isinstance(content, Grid):
        return content
    if not isinstance(content, _Content):
        path = user_path(content)
        content = _Content(read_bytes(path), readable(str(path)), False)
    raw, name, was_text = content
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
    return delimited_grid(decode(raw, name, "utf-8" if was_text else options.encoding), name, score)


def _read_open_file(file: Any) -> _Content:
    """The rest of an open file, or all of one that stands at its end."""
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
    return _Content(raw, readable(name), was_text)
