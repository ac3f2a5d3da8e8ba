"""Charts and strip charts as matplotlib figures."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from bayesmerge.games.charts import Chart, Line, Shading
from bayesmerge.report import canvas, style
from bayesmerge.report.strips import StripChart, StripPanel

_NAME_WIDTH = 42


def chart_plot(chart: Chart, stamp: str) -> Figure:
    """A panel for each of the chart's, with one legend."""
    pens, scales = style.pens(chart), style.colour_scales(chart)
    size = (3.7, 3.0) if scales else (3.5, 2.7)
    figure, axes = canvas.panels(max(len(chart.panels), 1), _headed(stamp, chart.caption), size=size)
    for drawn, panel in zip(axes, chart.panels, strict=False):
        if panel.shading:
            _shade(drawn, panel.shading, scales[panel.shading.label])
        for line in panel.lines:
            _trace(drawn, line, pens[line.label])
        positions = [x for part in [*panel.lines, panel.shading] if part for x in part.x]
        drawn.locator_params(axis="x", integer=all(x.is_integer() for x in positions))
        drawn.set_xlabel(canvas.plain(panel.x_label, 48), fontsize=8.5)
        drawn.set_ylabel(canvas.plain(panel.y_label, 34), fontsize=8.5)
        canvas.title(drawn, panel.title)
    canvas.legend(figure)
    return figure


def strips_plot(chart: StripChart, stamp: str) -> Figure:
    """Panels with the same rows name them once."""
    first, heading = chart.panels[0], _headed(stamp, chart.caption)
    alike = all(
        [strip.name for strip in panel.strips] == [strip.name for strip in first.strips] for panel in chart.panels
    )
    if first.named:
        columns = min(len(chart.panels), 3)
        lines = max(_places(panel)[-1][1] for panel in chart.panels)
        size = (3.0 + (3.0 if columns > 1 else 4.5) / columns if alike else 5.5, 0.17 * lines + 0.9)
        figure, axes = canvas.panels(len(chart.panels), heading, columns, size, sharey=alike)
    else:
        figure, axes = canvas.panels(len(chart.panels), heading, size=(3.3, 2.1))
    for drawn, panel in zip(axes, chart.panels, strict=True):
        _fill(drawn, panel, chart)
    canvas.legend(figure)
    return figure


def _places(panel: StripPanel) -> list[tuple[float, float]]:
    """The top and bottom of each strip, in lines of text, with room for its name and for a group's heading."""
    places, bottom, group = [], 0.0, ""
    for strip in panel.strips:
        top = bottom + 1.6 * (strip.group != group)
        lines = canvas.plain(strip.name.label, _NAME_WIDTH).count("\n") + 1
        bottom, group = top + max(strip.levels(not panel.named)[0], lines + 0.2), strip.group
        places.append((top, bottom))
    return places or [(0.0, 1.0)]


def _fill(drawn: Axes, panel: StripPanel, chart: StripChart) -> None:
    places, group = _places(panel), ""
    names: list[tuple[float, str, str]] = []
    marks: dict[str, list[tuple[float, ...]]] = {}
    for strip, (top, bottom) in zip(panel.strips, places, strict=False):
        _, base, levels = strip.levels(not panel.named)
        for curve in strip.curves:
            pen, floor = chart.pens[curve.series], top + base * (bottom - top)
            heights = floor + (top - floor) * curve.height
            if pen.filled:
                drawn.fill_between(
                    curve.x, floor, heights, color=pen.colour, alpha=0.3, linewidth=0, label=curve.series
                )
            else:
                drawn.plot(curve.x, heights, color=pen.colour, linewidth=1.5, label=curve.series)
        for mark, level in zip(strip.marks, levels, strict=True):
            marks.setdefault(mark.series, []).append((top + level * (bottom - top), *mark[1:]))
        if strip.group != group:
            group = strip.group
            names.append((top - 0.6, canvas.plain(group, _NAME_WIDTH, lines=1), "italic"))
        names.append(((top + bottom) / 2, canvas.plain(strip.name.label, _NAME_WIDTH), "normal"))
    for series, placed in marks.items():
        pen, (y, point, lower, upper) = chart.pens[series], np.transpose(placed)
        drawn.hlines(y, lower.clip(*panel.limits), upper.clip(*panel.limits), color=pen.colour, linewidth=1.6)
        drawn.plot(point, y, "s" if pen.square else "o", color=pen.colour, markersize=4, label=_entry(series))
    for series, x in panel.rules.items():
        pen = chart.pens[series] if series else style.Pen(style.PRIOR)
        drawn.axvline(x, color=pen.colour, linestyle=(0, pen.dashes), linewidth=1, label=series, zorder=1)
    drawn.set(xlim=panel.limits, ylim=(places[-1][1], 0))
    drawn.set_yticks([y for y, _, _ in names], [text for _, text, _ in names])
    for text, (_, _, slant) in zip(drawn.get_yticklabels(), names, strict=False):
        text.set(fontstyle=slant, color="#555555" if slant == "italic" else style.INK)
    drawn.tick_params(axis="y", length=0)
    drawn.spines["left"].set_visible(False)
    canvas.title(drawn, panel.title.label, 36 if len(chart.panels) > 1 else 56)


def _headed(stamp: str, caption: str) -> str:
    return f"{stamp}. {caption}" if caption else stamp


def _entry(label: str) -> str:
    """Matplotlib leaves a label with a leading underscore out of the legend."""
    return canvas.plain(label, 40).lstrip("_")


def _trace(panel: Axes, line: Line, pen: style.Pen) -> None:
    label = _entry(line.label)
    if line.points or len(line.x) == 1:
        if line.lower and line.upper:
            panel.vlines(line.x, line.lower, line.upper, color=pen.colour, linewidth=1)
        panel.plot(line.x, line.y, "o", color=pen.colour, markersize=3, label=label, zorder=3)
        return
    if line.lower and line.upper:
        panel.fill_between(line.x, line.lower, line.upper, color=pen.colour, alpha=0.2, linewidth=0)
    panel.plot(line.x, line.y, color=pen.colour, linewidth=1.5, linestyle=(0, pen.dashes), label=label)


def _shade(panel: Axes, shading: Shading, scale: style.ColourScale) -> None:
    colours = LinearSegmentedColormap.from_list("", scale.colours)
    values = np.ma.masked_invalid(shading.values)
    mesh = panel.pcolormesh(shading.x, shading.y, values, cmap=colours, vmin=scale.low, vmax=scale.high)
    panel.locator_params(axis="y", integer=all(y.is_integer() for y in shading.y))
    bar = panel.figure.colorbar(mesh, ax=panel)
    bar.set_label(canvas.plain(shading.label, 36), fontsize=8.5)
    bar.ax.tick_params(labelsize=8.5)
