"""The colours that the page and the matplotlib figures share."""

from typing import NamedTuple

import numpy as np

from bayesmerge.games.charts import Chart

# Okabe and Ito's colours, which stay distinct for colour-blind readers.
POSTERIOR, CLASSICAL, PRIOR, INK = "#0072B2", "#D55E00", "#9A9A9A", "#222222"
PALETTE = (INK, POSTERIOR, CLASSICAL, "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
PRIOR_BAND = "Prior predictive 95% band"
_DASHES = ((), (4, 2), (1, 1.5), (5, 1.5, 1, 1.5))


class Pen(NamedTuple):
    """A colour; the lengths of dashes and gaps, in line widths; square or round points; curves as areas or lines."""

    colour: str
    dashes: tuple[float, ...] = ()
    square: bool = False
    filled: bool = False


class ColourScale(NamedTuple):
    """Colours at even steps from `low` to `high`."""

    low: float
    high: float
    colours: tuple[str, ...]


def pens(chart: Chart) -> dict[str, Pen]:
    """By line label. Data are black; curves differ in their dashes too, so that they survive a grey print."""
    lines = {line.label: line for panel in chart.panels for line in panel.lines}
    points = [label for label, line in lines.items() if line.points]
    curves = [label for label in lines if label not in (*points, PRIOR_BAND)]
    colours = PALETTE[1:] + PALETTE[:1]
    chosen = {label: Pen(PALETTE[-index % len(PALETTE)]) for index, label in enumerate(points)}
    chosen |= {PRIOR_BAND: Pen(PRIOR)} if PRIOR_BAND in lines else {}
    return chosen | {label: Pen(colours[i % len(colours)], _DASHES[i % len(_DASHES)]) for i, label in enumerate(curves)}


def colour_scales(chart: Chart) -> dict[str, ColourScale]:
    """By shading label: from light to dark, or from orange through white at zero to blue if both signs occur."""
    shadings, scales = [panel.shading for panel in chart.panels if panel.shading], {}
    for label in {shading.label for shading in shadings}:
        values = np.concatenate([np.ravel(shading.values) for shading in shadings if shading.label == label])
        known = values[np.isfinite(values)]
        low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 1.0)
        if min(-low, high) > 1e-6 * (high - low):
            scales[label] = ColourScale(min(low, -high), max(high, -low), (CLASSICAL, "#F2F2F2", POSTERIOR))
        else:
            scales[label] = ColourScale(low, high if high > low else low + 1, ("#EAF2F8", "#56B4E9", "#00304D"))
    return scales
