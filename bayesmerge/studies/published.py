"""A study's published figures, and how computed ones compare: see docs/replication.md."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from bayesmerge.errors import InputError
from bayesmerge.tables.options import TableFile
from bayesmerge.tables.reading import read_table
from bayesmerge.tables.spec import Column, Table, TableSpec

STANDARD_ERRORS = 2
"""A tolerance is half a unit of the last printed digit, plus this many of the paper's own standard errors."""
CLOSE = 0.1
"""The share of a figure within which a miss is also counted as close."""

_ROLES = ("test", "calibration", "input", "misprint")
_NO_EFFECT = {"change": 0.0, "ratio": 1.0, "claim": 0.5}  # a claim is 1 where it holds and 0 where it does not
_ROUNDING = 1 + 1e-9  # a gap of exactly half a digit must not fail by floating point

_PUBLISHED = TableSpec(
    (
        Column("table", "text", "the paper's table"),
        Column("cell", "text", "the cell's name, as the game's `replicate` gives it"),
        Column("published", "number", "the printed figure"),
        Column("decimals", "integer", "the decimal places printed", False, True, minimum=-20, maximum=20),
        Column("error", "number", "the standard error of the paper's own figure", False, True, minimum=0),
        Column("tolerance", "number", "the largest gap that counts as agreement", False, True, minimum=0),
        Column("role", "text", "what the cell is used for", False, True, choices=_ROLES),
        Column("same_as", "text", "the cell that this one repeats", False, True),
        Column("effect", "text", "how the cell prints a policy's effect", False, True, choices=tuple(_NO_EFFECT)),
        Column("against", "text", "the same measure under the reference policy", False, True),
        Column("note", "text", "a remark", required=False, blank=True),
    )
)


def read_published(folder: Path) -> pd.DataFrame:
    """The cells of `published.csv`, each with its tolerance. `same_as` and `against` become positions, or -1."""
    path = folder / "published.csv"
    if not path.is_file():
        raise InputError(f"{folder}: has no published.csv, so there is nothing to replicate. Use a bundled study.")
    table = read_table(path, _PUBLISHED, TableFile(exact_names=True))
    absent = {c.name: "" if c.kind == "text" else np.nan for c in _PUBLISHED.columns if c.name not in table.frame}
    cells = table.frame.assign(**absent).reset_index(drop=True)

    by_rule = cells["tolerance"].isna()
    table.require(
        ~by_rule | cells["decimals"].notna(),
        None,
        "the cell's precision is missing. Give the decimal places that the paper prints, in a column 'decimals'.",
    )
    table.require(
        (cells["effect"] == "") | (cells["against"] == ""),
        "against",
        "the cell is already an effect. Leave 'against' empty, or 'effect' if the cell is a level.",
    )
    table.require(
        (cells["effect"] != "claim") | (cells["published"] == 1), "published", "a claim is published as 1. Write 1."
    )
    rule = 0.5 * 10.0 ** -cells["decimals"] + STANDARD_ERRORS * cells["error"].fillna(0.0)
    return cells.assign(
        role=cells["role"].replace("", "test"),
        tolerance=cells["tolerance"].fillna(rule),
        by_rule=by_rule,
        **_links(table, cells),
    )


def _links(table: Table, cells: pd.DataFrame) -> dict[str, np.ndarray]:
    """Where `same_as` and `against` point. A cell that is listed twice repeats its first row."""
    keys = list(zip(cells["table"], cells["cell"], strict=True))
    first = {key: position for position, key in reversed(list(enumerate(keys)))}
    own = np.arange(len(cells))
    links = {}
    for column in ("same_as", "against"):
        names = [text.rpartition("|") for text in cells[column]]
        targets = [(other.strip() or key[0], cell.strip()) for key, (other, _, cell) in zip(keys, names, strict=True)]
        links[column] = found = np.array([first.get(target, -1) for target in targets])
        table.require(
            (cells[column] == "") | ((found >= 0) & (found != own)),
            column,
            f"{{{column}!r}} is no other cell of this file. Write CELL for one of the same table, or TABLE | CELL.",
        )
        table.require(
            (found < 0) | (cells["role"].to_numpy()[found] != "misprint"),
            column,
            f"{{{column}!r}} is a misprint. Name a cell that is printed correctly, or leave this empty.",
        )
    repeats = links["same_as"]
    table.require(
        (repeats < 0) | (repeats[repeats] < 0),
        "same_as",
        "{same_as!r} is itself a repeat, so neither would be counted. Name the cell that it repeats.",
    )
    earlier = np.array([first[key] for key in keys])
    return links | {"same_as": np.where((repeats < 0) & (earlier < own), earlier, repeats)}


def compare_with_published(published: pd.DataFrame, computed: Mapping[tuple[str, str], float]) -> pd.DataFrame:
    """Each cell with its computed value, status and gap. Only a true test, met for the first time, can reproduce.

    The counts are in the table's `attrs["tally"]`.
    """
    keys = zip(published["table"], published["cell"], strict=True)
    cells = published.assign(computed=[float(computed.get(key, np.nan)) for key in keys])
    cells["gap"] = cells["computed"] - cells["published"]
    statuses = {
        "misprint": cells["role"] == "misprint",
        "repeat": cells["same_as"] >= 0,
        "not computed": cells["computed"].isna(),
        "calibrated": cells["role"] == "calibration",
        "from inputs": cells["role"] == "input",
        "reproduces": cells["gap"].abs() <= cells["tolerance"] * _ROUNDING,
    }
    cells["status"] = np.select(list(statuses.values()), list(statuses), "differs")
    table = cells[["table", "cell", "published", "computed", "tolerance", "status", "gap", "note"]]
    table.attrs["tally"] = _tally(cells)
    return table


def _tally(cells: pd.DataFrame) -> dict[str, object]:
    """A cell that was not computed stays in its count, as a miss."""
    distinct = ~cells["status"].isin(["misprint", "repeat"])
    figures = cells[["published", "computed", "tolerance"]]
    # A ratio of 1.009 is close only if its 0.009 is.
    no_effect = cells["effect"].map(_NO_EFFECT).astype(float).fillna(0.0)
    sizes = figures.assign(published=cells["published"] - no_effect, computed=cells["computed"] - no_effect)

    reference = figures.reindex(cells["against"]).set_axis(cells.index).fillna({"published": 0.0, "tolerance": 0.0})
    reference["computed"] = reference["computed"].where(cells["against"] >= 0, 0.0)
    effects = sizes - reference * [1, 1, -1]  # the two cells' tolerances add
    claims = cells["effect"] == "claim"
    tested = distinct & (cells["role"] == "test")
    is_effect = tested & ((cells["effect"] != "") | (cells["against"] >= 0))
    signed = is_effect & (claims | (effects["published"].abs() > effects["tolerance"] * _ROUNDING))
    right = signed & (effects["published"] * effects["computed"] > 0)
    wrong = signed & ~right & effects["computed"].notna()

    return {
        "tests": _count(sizes[tested]),
        "effects": {**_count(effects[is_effect]), "signed": int(signed.sum()), "right_sign": int(right.sum())},
        "calibrated": _count(sizes[distinct & (cells["role"] == "calibration")]),
        "from_inputs": _count(sizes[distinct & (cells["role"] == "input")]),
        "repeats": int((cells["status"] == "repeat").sum()),
        "misprints": int((cells["status"] == "misprint").sum()),
        "own_tolerances": int((~cells["by_rule"]).sum()),
        "wrong_signs": cells.loc[wrong, ["table", "cell"]].to_numpy().tolist(),
    }


def _count(figures: pd.DataFrame) -> dict[str, int]:
    gap = (figures["computed"] - figures["published"]).abs()
    within = gap <= figures["tolerance"] * _ROUNDING
    return {
        "cells": len(figures),
        "within_tolerance": int(within.sum()),
        "close": int((within | (gap <= CLOSE * figures["published"].abs())).sum()),
        "not_computed": int(gap.isna().sum()),
    }
