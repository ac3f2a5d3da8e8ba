"""Writing that loses nothing: whole files or none, and text that a spreadsheet will not run."""

import json
import math
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesmerge.errors import InputError
from bayesmerge.tables.paths import readable
from bayesmerge.tables.spec import PERIODS_A_YEAR, TableSpec, period_label

_FORMULA = re.compile(r"'*[=+\-@\t\r]")


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` only once it is written in full."""
    if not path.name:
        raise InputError(f"{path}: is a folder. Give the name of a file.")
    temporary = path.with_name(f".{uuid.uuid4().hex}{path.suffix}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror or error}). Nothing was overwritten. "
            "Free some space or choose another folder, then try again."
        ) from None


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as temporary:
        temporary.write_text(readable(text), encoding="utf-8", newline="\n")


def guard(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def unguard(text: str) -> str:
    """The inverse of `guard`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def csv_text(frame: pd.DataFrame) -> str:
    """A frame without its index as CSV, with every text guarded."""
    texts = {name: frame[name].map(guard) for name in frame if not pd.api.types.is_numeric_dtype(frame[name])}
    return frame.assign(**texts).rename(columns=guard).to_csv(index=False, lineterminator="\n")


def as_written(frame: pd.DataFrame, spec: TableSpec) -> pd.DataFrame:
    """A game's table as people write it: periods as labels, and counts without a decimal point."""
    written = frame.reset_index(drop=True)
    for name in frame:
        column = spec.column(name)
        if column and column.kind in PERIODS_A_YEAR and column.kind != "year":
            written[name] = [period_label(x, column.kind) if pd.notna(x) else "" for x in frame[name]]
        elif column and column.kind in ("integer", "year") and pd.api.types.is_float_dtype(frame[name]):
            written[name] = written[name].astype("Int64")
    return written


def json_text(value: Any) -> str:
    """Strict JSON: NumPy values become plain ones, and NaN or infinity becomes null."""
    return json.dumps(_plain(value), indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "dtype"):
        return _plain(np.asarray(value).tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value
