"""The Game protocol, and a folder for each bundled game."""

import bayesmerge.numerics  # noqa: F401  (first, since it sets up JAX and NumPyro)
from bayesmerge.games.protocol import Evidence, Game, MomentSample, Parameter, Parameters, Scenario, Settings, Site
from bayesmerge.games.tables import Column, Table, TableSpec
from bayesmerge.numerics.solution import Solution

__all__ = [
    "Column",
    "Evidence",
    "Game",
    "MomentSample",
    "Parameter",
    "Parameters",
    "Scenario",
    "Settings",
    "Site",
    "Solution",
    "Table",
    "TableSpec",
]
