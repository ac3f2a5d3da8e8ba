"""A figure for each check of `Fit.diagnose`, drawn from its entry in `diagnostics.json`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesmerge.report import canvas

Finding = Mapping[str, Any]


def _predictive(finding: Finding, stamp: str) -> Figure | None:
    if not finding["series"]:
        return None
    figure, panels = canvas.panels(len(finding["series"]), stamp, size=(3.5, 2.5))
    for panel, (name, series) in zip(panels, finding["series"].items(), strict=True):
        periods = series["period"]
        lower, median, upper = np.array(series["posterior"], float)
        panel.fill_between(
            periods, lower, upper, color=canvas.POSTERIOR, alpha=0.3, linewidth=0, label="Posterior, 95%"
        )
        panel.plot(periods, median, color=canvas.POSTERIOR, linewidth=1)
        panel.plot(
            periods,
            np.array(series["observed"], float),
            ".-",
            color=canvas.INK,
            linewidth=0.8,
            markersize=3,
            label="Data",
        )
        bottom, top = panel.get_ylim()
        lower, _, upper = np.array(series["prior"], float)
        panel.fill_between(
            periods, lower, upper, color=canvas.PRIOR, alpha=0.25, linewidth=0, label="Prior, 95%", zorder=0
        )
        room = (top - bottom) / 2  # A wide prior may run off the panel; the fit must stay readable.
        panel.set_ylim(max(panel.get_ylim()[0], bottom - room), min(panel.get_ylim()[1], top + room))
        panel.locator_params(axis="x", integer=True)
        canvas.title(panel, name)
    canvas.legend(figure)
    return figure


def _prior_sensitivity(finding: Finding, stamp: str) -> Figure:
    rows = {**finding["parameters"], **finding["welfare"]}
    figure, (panel,) = canvas.panels(1, stamp, size=(7.5, 0.24 * len(rows) + 1.0))
    for source, colour, marker in (("prior", canvas.CLASSICAL, "o"), ("likelihood", canvas.POSTERIOR, "s")):
        values = np.array([row[source] for row in rows.values()], float)
        panel.plot(values, range(len(rows)), marker, color=colour, markersize=4.5, label=f"Doubling the {source}")
    panel.axvline(finding["threshold"], color=canvas.PRIOR, linestyle=":", label="Threshold")
    panel.set_xlim(left=0)
    panel.set_xlabel("Movement of the posterior, in its standard deviations", fontsize=8.5)
    canvas.row_labels(panel, list(rows))
    canvas.legend(figure)
    return figure


def _identification(finding: Finding, stamp: str) -> Figure:
    rows = finding["parameters"]
    figure, (left, right) = canvas.panels(2, stamp, size=(4.2, 0.26 * len(rows) + 1.0), sharey=True)
    _bars(left, {name: row["contraction"] for name, row in rows.items()}, "Share of prior variance removed")
    _bars(right, {name: row["shift"] for name, row in rows.items()}, "Shift, in prior standard deviations")
    left.set_xlim(right=1)
    return figure


def _multiplicity(finding: Finding, stamp: str) -> Figure:
    rows = finding["policies"]
    figure, (left, right) = canvas.panels(2, stamp, size=(4.2, 0.26 * len(rows) + 1.0), sharey=True)
    _bars(left, {name: row["most_equilibria"] for name, row in rows.items()}, "Most equilibria found at a draw")
    left.locator_params(axis="x", integer=True)
    gains = np.array([row["deviation_gain"] for row in rows.values()], float)
    right.semilogx(gains.clip(1e-16), range(len(rows)), "o", color=canvas.POSTERIOR, markersize=4.5)
    right.set_xlim(3e-17, 10 * np.nanmax([1.0, *gains]))
    canvas.title(right, "Largest gain from deviating")
    return figure


def _value_of_information(finding: Finding, stamp: str) -> Figure:
    decision = finding["standards"][finding["standard"]]
    regret = {name: row["expected_regret"] for name, row in decision["policies"].items()}
    height = 0.26 * max(len(regret), len(decision["value_of_information"])) + 1.0
    figure, (left, right) = canvas.panels(2, f"{stamp}. Standard: {finding['standard']}", size=(4.6, height))
    _bars(left, regret, "Expected regret of each policy")
    _bars(right, decision["value_of_information"] or {"": 0.0}, "Value of learning one parameter")
    right.set_xlim(left=0)
    return figure


def _bars(panel: Axes, values: Mapping[str, float | None], title: str) -> None:
    panel.barh(range(len(values)), np.array(list(values.values()), float), 0.6, color=canvas.POSTERIOR)
    canvas.row_labels(panel, list(values))
    canvas.title(panel, title)


CHECK_PLOTS: dict[str, Callable[[Finding, str], Figure | None]] = {
    "predictive": _predictive,
    "prior_sensitivity": _prior_sensitivity,
    "identification": _identification,
    "multiplicity": _multiplicity,
    "value_of_information": _value_of_information,
}
