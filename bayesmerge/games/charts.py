"""A game's own figures as plain numbers, so that a saved fit can draw them without the game."""

from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict


def _floats(values: Any) -> Any:
    return np.asarray(values, float).tolist()


Series = Annotated[list[float], BeforeValidator(_floats)]
Matrix = Annotated[list[list[float]], BeforeValidator(_floats)]


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class Line(_Part):
    """A series, with a band if `lower` and `upper` are given. `points` draws markers alone, as for data."""

    label: str
    x: Series
    y: Series
    lower: Series = []
    upper: Series = []
    points: bool = False


class Shading(_Part):
    """`values[row][column]` as a colour at `x[column]`, `y[row]`; NaN is left blank. `label` names the colour scale."""

    label: str
    x: Series
    y: Series
    values: Matrix


class Panel(_Part):
    """One pair of axes."""

    title: str = ""
    x_label: str = ""
    y_label: str = ""
    lines: list[Line] = []
    shading: Shading | None = None


class Chart(_Part):
    """A figure. Lines with one label share a colour in all its panels, and shadings with one label a scale."""

    panels: list[Panel]
    caption: str = ""
