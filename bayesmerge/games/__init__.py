"""The Game protocol, and a folder for each bundled game."""

import bayesmerge.numerics  # noqa: F401  (first, since it sets up JAX and NumPyro)
from bayesmerge.games.charts import Chart, Line, Panel, Shading
from bayesmerge.games.protocol import (
    Evidence,
    Game,
    MomentSample,
    OwnEstimate,
    Parameter,
    Parameters,
    Scenario,
    Settings,
    Site,
)
from bayesmerge.numerics.solution import Solution
from bayesmerge.tables.spec import Column, Table, TableSpec

__all__ = [
    "Chart",
    "Column",
    "Evidence",
    "Game",
    "Line",
    "MomentSample",
    "OwnEstimate",
    "Panel",
    "Parameter",
    "Parameters",
    "Scenario",
    "Settings",
    "Shading",
    "Site",
    "Solution",
    "Table",
    "TableSpec",
]
