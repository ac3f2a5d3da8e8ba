"""The figures of a fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import gaussian_kde

from bayesmerge.errors import InputError, unknown
from bayesmerge.inference.priors import parse_prior, scipy_twin, support
from bayesmerge.report import canvas
from bayesmerge.report.chart_plot import chart_plot
from bayesmerge.report.check_plots import CHECK_PLOTS
from bayesmerge.report.results import Results
from bayesmerge.welfare.result import Welfare


@dataclass(frozen=True)
class Plots:
    """A fit's figures, as matplotlib figures. Welfare and the checks are computed when first needed."""

    _results: Callable[[], Results]
    _welfare: Callable[[], Welfare]
    _diagnose: Callable[[], Any]

    def parameters(self) -> Figure:
        """Each prior and posterior, with the classical interval and the published value."""
        return parameters(self._results())

    def welfare(self, measures: Sequence[str] | None = None, *, percent: bool = False) -> Figure:
        """Each policy's change in the main measures, or in those named."""
        welfare = self._welfare()
        return welfare_changes(self._results(), welfare, measures, percent)

    def paths(self, series: Sequence[str] | None = None, policies: Sequence[str] | None = None) -> Figure:
        """Fans of expected series over time."""
        welfare = self._welfare()
        return paths(self._results(), welfare, series, policies)

    def sweep(
        self, policies: Mapping[str, float], axis: str, measures: Sequence[str] | None = None, *, percent: bool = False
    ) -> Figure:
        """Changes along a family of policies, each placed at its number on an axis labelled `axis`, with a band."""
        welfare = self._welfare()
        return sweep(self._results(), welfare, policies, axis, measures, percent)

    def chart(self, title: str) -> Figure:
        """One of the game's own figures."""
        self._welfare()
        results = self._results()
        _chosen("chart", title, list(results.charts))
        return chart_plot(results.charts[title], results.stamp)

    def check(self, name: str) -> Figure | None:
        """The figure of one key of `Fit.diagnose`; None where there is nothing to draw."""
        _chosen("check", name, list(CHECK_PLOTS))
        findings = self._results().diagnostics or self._diagnose()
        return CHECK_PLOTS[name](findings[name], self._results().stamp)


def parameters(results: Results) -> Figure:
    """Each prior and posterior, above the credible and the classical interval."""
    figure, panels = canvas.panels(len(results.parameters), results.stamp)
    share, method = f"{100 * results.level:g}%", results.estimate.method.upper()
    for panel, (name, row) in zip(panels, results.parameters.iterrows(), strict=True):
        prior, draws = parse_prior(results.spec.parameters[name].prior or ""), results.posterior[name]
        low, high = draws.quantile([0.002, 0.998])
        width = (high - low) or 1.0
        # A far-off classical or published value would flatten the posterior; the table still has it.
        marks = row[["classical", "published"]].dropna()
        marks = marks[marks.between(low - 3 * width, high + 3 * width)]
        low, high = min([low, *marks]) - 0.25 * width, max([high, *marks]) + 0.25 * width
        grid = np.linspace(max(low, support(prior)[0]), min(high, support(prior)[1]), 302)[1:-1]
        density = _density(draws, grid, support(prior))
        panel.fill_between(grid, density, color=canvas.POSTERIOR, alpha=0.3, linewidth=0, label="Posterior")
        panel.plot(grid, scipy_twin(prior).pdf(grid), color=canvas.PRIOR, linewidth=1.5, label="Prior")
        top = density.max() or 1.0
        for height, point, ends, colour, label in (
            (-0.07, "mean", ["lower", "upper"], canvas.POSTERIOR, f"Mean, {share} credible"),
            (
                -0.17,
                "classical",
                ["classical_lower", "classical_upper"],
                canvas.CLASSICAL,
                f"{method}, {share} confidence",
            ),
        ):
            panel.plot(row[ends].astype(float).clip(low, high), [height * top] * 2, color=colour, linewidth=2)
            panel.plot(row[point], height * top, "o", color=colour, markersize=4.5, label=label)
        if "published" in marks:
            panel.axvline(row["published"], color=canvas.INK, linestyle=":", linewidth=1.2, label="Published")
        panel.set(xlim=(low, high), ylim=(-0.25 * top, 1.15 * top), yticks=[])
        panel.spines["left"].set_visible(False)
        canvas.title(panel, str(name))
    canvas.legend(figure)
    return figure


def welfare_changes(results: Results, welfare: Welfare, measures: Sequence[str] | None, percent: bool) -> Figure:
    """Each policy's change with its credible interval, and the classical plug-in under it."""
    measures = _chosen("measure", measures, welfare.measures) or results.main_measures
    policies = [name for name, against in welfare.policies.items() if name != against] or list(welfare.policies)
    table, suffix = welfare.table(), "_percent" * percent
    size = (3.2 + 1.6 / min(len(measures), 3), 0.3 * len(policies) + 1.0)
    figure, panels = canvas.panels(len(measures), results.stamp, size=size, sharey=True)
    share, method = f"{100 * results.level:g}%", results.estimate.method.upper()
    for panel, measure in zip(panels, measures, strict=True):
        rows = table.xs(measure, level="measure").loc[policies]
        panel.axvline(0, color=canvas.PRIOR, linewidth=0.8)
        for offset, columns, colour, label in (
            (-0.14, ("mean", "lower", "upper"), canvas.POSTERIOR, f"Posterior mean, {share} credible"),
            (0.14, ("classical", "classical_lower", "classical_upper"), canvas.CLASSICAL, f"{method}, delta method"),
        ):
            point, lower, upper = (rows[column + suffix] for column in columns)
            heights = np.arange(len(rows)) + offset
            panel.hlines(heights, lower, upper, color=colour, linewidth=1.8)
            panel.plot(point, heights, "o", color=colour, markersize=4, label=label)
            if offset < 0:  # The posterior sets the range: a delta-method interval can be arbitrarily wide.
                left, right = panel.get_xlim()
        span = right - left
        panel.set_xlim(max(panel.get_xlim()[0], left - span), min(panel.get_xlim()[1], right + span))
        canvas.title(panel, _label(welfare, measure, percent))
        panel.set_xlabel("Change, %" if percent else "Change", fontsize=8.5)
    comparisons = {name: "" if welfare.policies[name] == welfare.baseline else " *" for name in policies}
    canvas.row_labels(panels[0], [name + mark for name, mark in comparisons.items()])
    remark = "; * from its own reference" if any(comparisons.values()) else ""
    figure.suptitle(
        canvas.plain(f"{results.stamp}. Changes from {welfare.baseline}{remark}", 200), x=0.01, ha="left", fontsize=9
    )
    canvas.legend(figure)
    return figure


def paths(results: Results, welfare: Welfare, series: Sequence[str] | None, policies: Sequence[str] | None) -> Figure:
    """Expected series over time: the posterior median, in bands of 50% and 95%."""
    known = welfare.draws["series"].values.tolist()
    if not known:
        raise InputError("this game has no series over time, so there is nothing to plot.")
    series = _chosen("series", series, known) or known[:6]
    rivals = welfare.rivals(welfare.baseline)
    spread = np.unique(np.linspace(0, len(rivals) - 1, 4).round().astype(int))
    policies = _chosen("policy", policies, list(welfare.policies)) or [rivals[index] for index in spread]
    stamp = f"{results.stamp}. Expected paths: posterior median, 50% and 95% bands"
    figure, panels = canvas.panels(len(series), stamp, size=(3.5, 2.5))
    periods = welfare.draws["period"].values
    for panel, name in zip(panels, series, strict=True):
        for index, policy in enumerate(policies):
            colour = canvas.PALETTE[index % len(canvas.PALETTE)]
            lowest, low, median, high, highest = welfare.draws["path"].sel(series=name, policy=policy).values
            panel.fill_between(periods, lowest, highest, color=colour, alpha=0.12, linewidth=0)
            panel.fill_between(periods, low, high, color=colour, alpha=0.2, linewidth=0)
            panel.plot(periods, median, color=colour, linewidth=1.4, label=canvas.plain(policy, 60).lstrip("_"))
        panel.locator_params(axis="x", integer=True)
        canvas.title(panel, welfare.labels[name])
    canvas.legend(figure)
    return figure


def sweep(
    results: Results,
    welfare: Welfare,
    policies: Mapping[str, float],
    axis: str,
    measures: Sequence[str] | None,
    percent: bool,
) -> Figure:
    """The posterior mean change and its credible band along a policy's dial, with the classical plug-in."""
    names = sorted(_chosen("policy", list(policies), list(welfare.policies)), key=lambda name: policies[name])
    measures = _chosen("measure", measures, welfare.measures) or results.main_measures
    table, suffix, positions = welfare.table(), "_percent" * percent, [policies[name] for name in names]
    figure, panels = canvas.panels(len(measures), results.stamp, size=(3.5, 2.7))
    for panel, measure in zip(panels, measures, strict=True):
        rows = table.xs(measure, level="measure").loc[names]
        mean, lower, upper, classical = (rows[name + suffix] for name in ("mean", "lower", "upper", "classical"))
        panel.axhline(0, color=canvas.PRIOR, linewidth=0.8)
        band = f"{100 * results.level:g}% credible"
        panel.fill_between(positions, lower, upper, color=canvas.POSTERIOR, alpha=0.25, linewidth=0, label=band)
        panel.plot(positions, mean, "o-", color=canvas.POSTERIOR, markersize=3.5, label="Posterior mean")
        panel.plot(positions, classical, "--", color=canvas.CLASSICAL, label=results.estimate.method.upper())
        panel.set_xlabel(canvas.plain(axis, 50), fontsize=8.5)
        panel.set_ylabel("Change, %" if percent else "Change", fontsize=8.5)
        canvas.title(panel, _label(welfare, measure, percent))
    canvas.legend(figure)
    return figure


def _label(welfare: Welfare, measure: str, percent: bool) -> str:
    """A percentage has no use for the unit in brackets."""
    return welfare.labels[measure].partition(" (")[0] if percent else welfare.labels[measure]


def _density(draws: pd.Series, grid: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
    """A kernel density, reflected at the prior's bounds so that it does not sag there."""
    if draws.nunique() < 2:
        return np.zeros_like(grid)
    kernel = gaussian_kde(draws)
    return kernel(grid) + sum(kernel(2 * bound - grid) for bound in bounds if np.isfinite(bound))


def _chosen(kind: str, asked: Sequence[str] | None, known: list[str]) -> list[str]:
    names = [asked] if isinstance(asked, str) else list(asked or ())
    for name in names:
        if name not in known:
            raise unknown(kind, name, known)
    return names
