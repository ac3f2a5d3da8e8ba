"""Each policy's interval under each specification: as text and as a figure."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from bayesmerge.formatting import interval, supported
from bayesmerge.welfare.robustness import Comparison

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARKERS = "osD^vP*X"


def comparison_display(comparison: Comparison, measure: str | None = None) -> pd.DataFrame:
    """A row for each policy and specification, with the median change and its interval."""
    rows = comparison.changes(measure)
    shown = [
        (
            row.policy,
            row.specification,
            supported(row.median, min(errors), 3),
            interval(row.lower, row.upper, 3, errors),
        )
        for _, own in rows.groupby("policy", sort=False)
        for row in own.itertuples()
        for errors in [(row.lower_error, row.upper_error)]
    ]
    return pd.DataFrame(shown, columns=["Policy", "Specification", "Change", "Interval"])


def comparison_plot(comparison: Comparison, measure: str, label: str, stamp: str) -> "Figure":
    """A group of intervals for each policy."""
    from bayesmerge.report import canvas  # matplotlib is slow to import.

    rows = comparison.changes(measure)
    policies, names = list(rows["policy"].unique()), list(rows["specification"].unique())
    height = 1.4 + len(policies) * (0.2 + 0.16 * len(names))
    figure, (panel,) = canvas.panels(1, stamp, size=(7.5, height))
    for index, name in enumerate(names):
        own = rows[rows["specification"] == name]
        places = own["policy"].map(policies.index) + 0.7 * ((index + 0.5) / len(names) - 0.5)
        style: dict[str, Any] = {
            "color": canvas.PALETTE[index % len(canvas.PALETTE)],
            "marker": _MARKERS[index % len(_MARKERS)],
        }
        panel.hlines(places, own["lower"], own["upper"], color=style["color"])
        panel.plot(own["median"], places, linestyle="", label=canvas.plain(name, 40), **style)
    panel.axvline(0, color="0.5", linewidth=0.8)
    canvas.row_labels(panel, policies)
    canvas.title(panel, f"Change in: {label}", 80)
    canvas.legend(figure)
    return figure
