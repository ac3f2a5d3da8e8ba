"""A `Chart` as a matplotlib figure."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from bayesmerge.games.charts import Chart, Line, Shading
from bayesmerge.report import canvas, style


def chart_plot(chart: Chart, stamp: str) -> Figure:
    """A panel for each of the chart's, with one legend."""
    pens, scales = style.pens(chart), style.colour_scales(chart)
    size = (3.7, 3.0) if scales else (3.5, 2.7)
    figure, axes = canvas.panels(max(len(chart.panels), 1), f"{stamp}. {chart.caption}".strip(), size=size)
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


def _trace(panel: Axes, line: Line, pen: style.Pen) -> None:
    label = canvas.plain(line.label, 40).lstrip("_")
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
