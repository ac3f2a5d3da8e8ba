"""The Game protocol, and a folder for each bundled game."""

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
