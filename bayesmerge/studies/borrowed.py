"""A bundled study's side tables describe its own industry. Beside someone else's main table, that must be said."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesmerge.games.protocol import Game
from bayesmerge.studies.bundled import bundled_files, bundled_studies
from bayesmerge.studies.study_file import read_study_file
from bayesmerge.tables.reading import read_table
from bayesmerge.tables.spec import Table


def borrowed_tables(game: str, game_type: type[Game], tables: Mapping[str, Table]) -> dict[str, str]:
    """Each side table that has a bundled study's content while the main table has not, with that study's name."""
    if len(tables) < 2:
        return {}
    borrowed: dict[str, str] = {}
    for study in (name for name, content in bundled_studies().items() if content["game"] == game):
        path = bundled_files()[study]
        files = {name: entry for name, entry in read_study_file(path).tables.items() if name in tables}
        if len(files) < 2:
            continue
        same = {
            name
            for name, entry in files.items()
            if _alike(tables[name].frame, read_table(path.parent / entry.file, game_type.tables[name], entry).frame)
        }
        if "main" in same:
            return {}
        borrowed |= dict.fromkeys(sorted(same), study)
    return borrowed


def _alike(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Equal but for the rounding of another file format."""
    return (list(first), len(first)) == (list(second), len(second)) and all(
        np.allclose(first[name], second[name], rtol=1e-6, atol=0, equal_nan=True)
        if pd.api.types.is_numeric_dtype(first[name])
        else first[name].tolist() == second[name].tolist()
        for name in first
    )
