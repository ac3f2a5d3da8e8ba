"""Lays figures out for the page. Only lines and areas are SVG: all text is HTML, which wraps and keeps its size."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from bayesmerge.games.charts import Chart, Line, Panel, Shading
from bayesmerge.report import style
from bayesmerge.report.strips import Strip, StripChart, StripPanel, padded

_SIDE = 1000  # Of the square that each drawing is stretched from.
_SHADES = 48
_LETTERS_ACROSS = 30  # In the narrowest drawing.


class Shape(NamedTuple):
    """An SVG path: a line of `width` pixels, or with no width an area."""

    path: str
    pen: style.Pen
    width: float = 0.0
    opacity: float = 1.0


class Axis(NamedTuple):
    """A range, and whether only whole numbers in it mean anything."""

    low: float
    high: float
    whole: bool = False

    def place(self, values: Any) -> np.ndarray:
        """From 0 to the side of the square; what lies beyond is held at the edge."""
        return _SIDE * np.clip((np.asarray(values, float) - self.low) / (self.high - self.low), 0, 1)

    def ticks(self, letters: int = _LETTERS_ACROSS) -> list[tuple[float, str]]:
        """Round numbers that leave each other room, each with its place in percent."""
        span, size = self.high - self.low, max(abs(self.low), abs(self.high))
        power = math.floor(math.log10(span / 6))
        for step, exponent in ((m * 10.0**e, e) for e in (power, power + 1, power + 2) for m in (1, 2, 5)):
            values = step * np.arange(math.ceil(self.low / step), math.floor(self.high / step) + 1) + 0.0
            form = f".{max(math.floor(math.log10(size)) - exponent + 1, 1)}g"
            form = f"{',' * (size >= 1e4)}.{max(-exponent, 0)}f" if 1e-3 <= size < 1e7 else form
            texts = [format(value, form) for value in values]
            roomy = (max(map(len, texts), default=0) + 1) * span / step <= letters
            if len(values) < 2 or (roomy and len(values) <= 6 and (step >= 1 or not self.whole)):
                break
        return list(zip((100 * self.place(values) / _SIDE).round(1).tolist(), texts, strict=True))


def chart_layout(chart: Chart) -> dict[str, Any]:
    """What the template `chart` takes."""
    pens, scales = style.pens(chart), style.colour_scales(chart)
    lines = {line.label: line for panel in chart.panels for line in panel.lines}
    return {
        "panels": [_panel_layout(panel, pens, scales) for panel in chart.panels],
        "legend": {label: _sample(pens[label], _kind(line)) for label, line in lines.items() if label},
        "scales": {label: (scale.colours, Axis(scale.low, scale.high).ticks()) for label, scale in scales.items()},
        "caption": chart.caption,
    }


def strips_layout(chart: StripChart) -> dict[str, Any]:
    """What the template `strips` takes."""
    strips = [strip for panel in chart.panels for strip in panel.strips]
    kinds = {series: "line" for panel in chart.panels for series in panel.rules}
    kinds |= {c.series: "area" if chart.pens[c.series].filled else "line" for strip in strips for c in strip.curves}
    kinds |= {mark.series: "point" for strip in strips for mark in strip.marks if np.isfinite(mark.point)}
    panels = [
        {
            "title": panel.title,
            "named": panel.named,
            "ticks": Axis(*panel.limits).ticks(),
            "rows": [(strip, *_strip_shapes(strip, panel, chart.pens)) for strip in panel.strips],
        }
        for panel in chart.panels
    ]
    legend = {series: _sample(pen, kinds[series]) for series, pen in chart.pens.items() if series and series in kinds}
    return {"panels": panels, "legend": legend, "caption": chart.caption}


def _panel_layout(
    panel: Panel, pens: Mapping[str, style.Pen], scales: Mapping[str, style.ColourScale]
) -> dict[str, Any]:
    shading = panel.shading
    x = _axis([v for line in panel.lines for v in line.x], shading.x if shading else [], 0.02)
    y = _axis(
        [v for line in panel.lines for v in (*line.y, *line.lower, *line.upper)], shading.y if shading else [], 0.05
    )
    shapes = _cells(shading, scales[shading.label], x, y) if shading else []
    for line in panel.lines:
        shapes += _line_shapes(line, pens[line.label], x, y)
    shapes.sort(key=lambda shape: shape.width)  # Points over lines over areas.
    upward = y.ticks(letters=100)
    gutter = max((len(text) for _, text in upward), default=0) + 1
    return {"panel": panel, "shapes": shapes, "x": x.ticks(_LETTERS_ACROSS + 3 - gutter), "y": upward, "gutter": gutter}


def _axis(values: Sequence[float], centres: Sequence[float], margin: float) -> Axis:
    whole = all(value.is_integer() for value in (*values, *centres) if math.isfinite(value))
    return Axis(*(padded([*values, *_edges(centres)], 0) if centres else padded(values, margin)), whole)


def _edges(centres: Sequence[float]) -> np.ndarray:
    gaps = np.diff(centres) if len(centres) > 1 else np.ones(1)
    return np.append(np.array(centres) - np.append(gaps[0], gaps)[: len(centres)] / 2, centres[-1] + gaps[-1] / 2)


def _cells(shading: Shading, scale: style.ColourScale, x: Axis, y: Axis) -> list[Shape]:
    """One path for all the cells of each shade."""
    across, down = x.place(_edges(shading.x)).round(), _SIDE - y.place(_edges(shading.y)).round()
    shades = np.round(_SHADES * (np.array(shading.values) - scale.low) / (scale.high - scale.low))
    stops, shapes = np.array([list(bytes.fromhex(colour[1:])) for colour in scale.colours]), []
    for shade in np.unique(shades[np.isfinite(shades)]):
        mixed = [round(np.interp(shade, np.linspace(0, _SHADES, len(stops)), channel)) for channel in stops.T]
        path = "".join(
            f"M{across[column]:g} {down[row]:g}H{across[column + 1]:g}V{down[row + 1]:g}H{across[column]:g}Z"
            for row, column in np.argwhere(shades == shade)
        )
        shapes.append(Shape(path, style.Pen(f"#{bytes(mixed).hex()}")))
    return shapes


def _kind(line: Line) -> str:
    if line.points or len(line.x) == 1:
        return "point"
    return "line" if np.isfinite(line.y).any() else "area"


def _line_shapes(line: Line, pen: style.Pen, x: Axis, y: Axis) -> list[Shape]:
    across = x.place(line.x)
    middle, lower, upper = (_SIDE - y.place(values or across * np.nan) for values in (line.y, line.lower, line.upper))
    if _kind(line) == "point":
        solid = pen._replace(dashes=())
        bars = "".join(_path([at, at], ends) for at, *ends in zip(across, lower, upper, strict=True))
        return [Shape(bars, solid, 1), Shape(_dots(across, middle), solid, 5 if len(across) < 60 else 3)]
    return [Shape(_area(across, lower, upper), pen, opacity=0.2), Shape(_path(across, middle), pen, 1.8)]


def _strip_shapes(strip: Strip, panel: StripPanel, pens: Mapping[str, style.Pen]) -> tuple[float, list[Shape]]:
    """The row's height in lines of text, and its shapes."""
    axis, (height, base, levels) = Axis(*panel.limits), strip.levels(not panel.named)
    shapes = [
        Shape(_path(axis.place([at, at]), [0, _SIDE]), pens[series] if series else style.Pen(style.PRIOR), 1.2)
        for series, at in panel.rules.items()
    ]
    for curve in strip.curves:
        shown = (axis.low <= curve.x) & (curve.x <= axis.high)
        pen, across, top = pens[curve.series], axis.place(curve.x[shown]), _SIDE * base * (1 - curve.height[shown])
        area = Shape(_area(across, top, np.full(len(top), _SIDE * base)), pen, opacity=0.3)
        shapes.append(area if pen.filled else Shape(_path(across, top), pen, 1.8))
    for mark, level in zip(strip.marks, levels, strict=True):
        if not (mark.upper < axis.low or mark.lower > axis.high):
            shapes.append(Shape(_path(axis.place([mark.lower, mark.upper]), [_SIDE * level] * 2), pens[mark.series], 2))
        if axis.low <= mark.point <= axis.high:
            shapes.append(Shape(_dots(axis.place([mark.point]), [_SIDE * level]), pens[mark.series], 6.5))
    return round(height, 2), shapes


def _sample(pen: style.Pen, kind: str) -> list[Shape]:
    """A legend's entry."""
    shapes = {
        "point": Shape(_dots([500], [500]), pen._replace(dashes=()), 6.5),
        "line": Shape(_path([0, _SIDE], [500, 500]), pen, 1.8),
        "area": Shape(_area([0, _SIDE], [100, 100], [900, 900]), pen, opacity=0.3),
    }
    return [shapes[kind]]


def _runs(*series: Iterable[float]) -> list[list[tuple[float, ...]]]:
    """The stretches in which no value is missing."""
    points = zip(*(np.asarray(values, float).tolist() for values in series), strict=True)
    return [list(run) for known, run in groupby(points, lambda point: not math.isnan(sum(point))) if known]


def _through(points: Iterable[tuple[float, ...]]) -> str:
    return "M" + " ".join(f"{x:.0f} {y:.0f}" for x, y in points)


def _path(x: Iterable[float], y: Iterable[float]) -> str:
    return "".join(map(_through, _runs(x, y)))


def _dots(x: Iterable[float], y: Iterable[float]) -> str:
    """Strokes of almost no length, whose caps stay round or square however the drawing is stretched."""
    return "".join(f"{_through([point])}h.01" for run in _runs(x, y) for point in run)


def _area(x: Iterable[float], one: Iterable[float], other: Iterable[float]) -> str:
    outlines = ([(x, y) for x, y, _ in run] + [(x, y) for x, _, y in reversed(run)] for run in _runs(x, one, other))
    return "".join(f"{_through(outline)}Z" for outline in outlines)
