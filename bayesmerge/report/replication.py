"""What `replicate` prints below its table: the counts, by kind of cell."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayesmerge.studies.published import CLOSE, STANDARD_ERRORS

_KINDS = {
    "tests": "True tests",
    "effects": "Policy effects in them",
    "calibrated": "Calibrated on (no test)",
    "from_inputs": "Follow from inputs (no test)",
}
_COUNTS = {
    "cells": "cells",
    "within_tolerance": "within tolerance",
    "close": f"that or within {CLOSE:.0%}",
    "not_computed": "not computed",
}


def tally_table(tally: Mapping[str, Any]) -> pd.DataFrame:
    """A row for the true tests, and one for each other kind of cell that the study has."""
    rows = {label: tally[kind] for kind, label in _KINDS.items() if tally[kind]["cells"] or kind == "tests"}
    return pd.DataFrame.from_dict(rows, "index")[list(_COUNTS)].rename(columns=_COUNTS)


def tally_sentences(tally: Mapping[str, Any]) -> list[str]:
    """What was left out of the counts, the rule for tolerances, and last the result."""
    tests, effects, own = tally["tests"], tally["effects"], tally["own_tolerances"]
    printed = tally["repeats"] + tally["misprints"] + sum(tally[kind]["cells"] for kind in _KINDS if kind != "effects")
    sentences = [
        f"{printed} cells are listed. Not counted: {tally['repeats']} repeated, {tally['misprints']} misprinted."
    ]
    if own < printed:
        sentences.append(
            f"A tolerance is half a unit of the last printed digit, plus {STANDARD_ERRORS} of the paper's own standard "
            "errors where they are known."
        )
    if own:
        sentences.append(f"The file sets the tolerance of {own} of the cells itself, by no stated rule.")
    result = f"True tests: {tests['within_tolerance']} of {tests['cells']} reproduce."
    if effects["signed"]:
        result += (
            f" Policy effects with a clear sign in the paper: {effects['right_sign']} of {effects['signed']} have it."
        )
    return [*sentences, result]
