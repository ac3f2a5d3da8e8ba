"""A study's published figures, and how computed ones compare."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from bayesmerge.errors import InputError
from bayesmerge.tables.reading import read_table
from bayesmerge.tables.spec import Column, TableSpec

_PUBLISHED = TableSpec(
    (
        Column("table", "text", "the paper's table"),
        Column("cell", "text", "the cell's name, as the game's `replicate` gives it"),
        Column("published", "number", "the printed figure"),
        Column("tolerance", "number", "the largest gap that counts as agreement", minimum=0),
        Column("role", "text", "what the cell is used for", False, True, choices=("test", "calibration", "misprint")),
        Column("note", "text", "a remark", required=False, blank=True),
    )
)


def read_published(folder: Path) -> pd.DataFrame:
    """The cells of `published.csv`."""
    path = folder / "published.csv"
    if not path.is_file():
        raise InputError(f"{folder}: has no published.csv, so there is nothing to replicate. Use a bundled study.")
    frame = read_table(path, _PUBLISHED).frame
    return frame.reindex(columns=[column.name for column in _PUBLISHED.columns], fill_value="").reset_index(drop=True)


def compare_with_published(published: pd.DataFrame, computed: Mapping[tuple[str, str], float]) -> pd.DataFrame:
    """Each cell with its computed value, status and gap. A cell that was calibrated on never counts as reproduced."""
    keys = zip(published["table"], published["cell"], strict=True)
    table = published.assign(computed=[float(computed.get(key, np.nan)) for key in keys])
    table["gap"] = table["computed"] - table["published"]
    table["status"] = np.select(
        [
            table["role"] == "misprint",
            table["computed"].isna(),
            table["role"] == "calibration",
            table["gap"].abs() <= table["tolerance"],
        ],
        ["misprint", "not computed", "calibrated", "reproduces"],
        "differs",
    )
    return table[["table", "cell", "published", "computed", "tolerance", "status", "gap", "note"]]
