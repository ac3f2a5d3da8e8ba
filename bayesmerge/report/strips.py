"""Figures with a row for each named thing, as plain numbers that both the page and matplotlib draw."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from bayesmerge.report.names import Name
from bayesmerge.report.style import Pen

_BINS = 80


class Mark(NamedTuple):
    """A point, with its interval if it has one. `series` is a key of the chart's pens."""

    series: str
    point: float
    lower: float = np.nan
    upper: float = np.nan


class Curve(NamedTuple):
    """A density, whose `height` runs from 0 to 1."""

    series: str
    x: np.ndarray
    height: np.ndarray


class Strip(NamedTuple):
    """One row: curves above marks. Rows that follow each other with one `group` stand under it as a heading."""

    name: Name
    marks: Sequence[Mark]
    curves: Sequence[Curve] = ()
    group: str = ""

    def levels(self, tall: bool) -> tuple[float, float, list[float]]:
        """The row's height in lines of text; and as shares of it from the top, the curves' base and each mark."""
        room = (4.5 if tall else 1.2) if self.curves else 0.3
        height = max(room + 0.55 * len(self.marks) + 0.3, 1.15)
        return height, room / height, [(room + 0.55 * (index + 0.6)) / height for index in range(len(self.marks))]


class StripPanel(NamedTuple):
    """Rows on one axis. `rules` are vertical lines by series; one with no name marks zero."""

    title: Name
    strips: Sequence[Strip]
    limits: tuple[float, float]
    rules: Mapping[str, float] = {}

    @property
    def named(self) -> bool:
        return any(strip.name.label for strip in self.strips)


class StripChart(NamedTuple):
    """A figure. Its legend has the `pens`, in their order."""

    panels: Sequence[StripPanel]
    pens: Mapping[str, Pen]
    caption: str = ""


def padded(values: Iterable[float], margin: float = 0.05) -> tuple[float, float]:
    """The ends of an axis that shows all the finite values."""
    known = np.fromiter(values, float)
    known = known[np.isfinite(known)]
    low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 0.0)
    room = margin * (high - low) if high - low > 1e-9 * abs(high) else 0.1 * abs(high) or 1.0
    return low - room, high + room


def density(draws: np.ndarray, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """A smoothed histogram from `low` to `high`, reflected there so that it does not sag at a prior's bound."""
    counts, edges = np.histogram(draws, _BINS, (low, high))
    step, (first, third) = edges[1] - edges[0], np.quantile(draws, [0.25, 0.75])
    bandwidth = min(draws.std(), (third - first) / 1.34) * len(draws) ** -0.2
    heights = gaussian_filter1d(counts / (len(draws) * step), max(bandwidth / step, 0.5), mode="reflect")
    return edges[:-1] + step / 2, heights
