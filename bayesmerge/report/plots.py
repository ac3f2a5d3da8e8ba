"""The figures of a fit, as users ask for them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure

from bayesmerge.errors import InputError, unknown
from bayesmerge.report import canvas, figures
from bayesmerge.report.answer import CHECKS
from bayesmerge.report.check_figures import CHECK_FIGURES
from bayesmerge.report.drawing import chart_plot, strips_plot
from bayesmerge.report.names import without_unit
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
        results = self._results()
        return strips_plot(figures.parameter_strips(results), results.stamp)

    def welfare(self, measures: Sequence[str] | None = None, *, percent: bool = False) -> Figure:
        """Each policy's change in the main measures, or in those named."""
        welfare, results = self._welfare(), self._results()
        measures = _chosen("measure", measures, welfare.measures) or results.main_measures
        return strips_plot(figures.welfare_strips(results, measures, percent), results.stamp)

    def paths(self, series: Sequence[str] | None = None, policies: Sequence[str] | None = None) -> Figure:
        """Expected series over time, each in its band."""
        welfare, results = self._welfare(), self._results()
        if not (known := welfare.draws["series"].values.tolist()):
            raise InputError("this game has no series over time, so there is nothing to plot.")
        chosen = _chosen("series", series, known), _chosen("policy", policies, list(welfare.policies))
        return chart_plot(figures.paths_chart(results, *chosen), results.stamp)

    def sweep(
        self, policies: Mapping[str, float], axis: str, measures: Sequence[str] | None = None, *, percent: bool = False
    ) -> Figure:
        """Changes along a family of policies, each placed at its number on an axis labelled `axis`, with a band."""
        welfare, results = self._welfare(), self._results()
        names = sorted(_chosen("policy", list(policies), list(welfare.policies)), key=lambda name: policies[name])
        measures = _chosen("measure", measures, welfare.measures) or results.main_measures
        suffix, positions = "_percent" * percent, [policies[name] for name in names]
        figure, panels = canvas.panels(len(measures), results.stamp, size=(3.5, 2.7))
        for panel, measure in zip(panels, measures, strict=True):
            rows = results.changes.xs(measure, level="measure").loc[names]
            mean, lower, upper, classical = (rows[name + suffix] for name in ("mean", "lower", "upper", "classical"))
            panel.axhline(0, color=canvas.PRIOR, linewidth=0.8)
            band = f"{results.share} credible"
            panel.fill_between(positions, lower, upper, color=canvas.POSTERIOR, alpha=0.25, linewidth=0, label=band)
            panel.plot(positions, mean, "o-", color=canvas.POSTERIOR, markersize=3.5, label="Posterior mean")
            panel.plot(positions, classical, "--", color=canvas.CLASSICAL, label=results.method)
            panel.set_xlabel(canvas.plain(axis, 50), fontsize=8.5)
            panel.set_ylabel("Change, %" if percent else "Change", fontsize=8.5)
            canvas.title(panel, without_unit(welfare.labels[measure]) if percent else welfare.labels[measure])
        canvas.legend(figure)
        return figure

    def chart(self, title: str) -> Figure:
        """One of the game's own figures."""
        self._welfare()
        results = self._results()
        if not results.charts:
            raise InputError("this fit has no charts of its game's own, so there is nothing to plot.")
        _chosen("chart", title, list(results.charts))
        return chart_plot(figures.own_chart(results, title), results.stamp)

    def check(self, name: str) -> Figure | None:
        """The figure of one key of `Fit.diagnose`; None where there is nothing to draw."""
        _chosen("check", name, list(CHECKS))
        finding, results = (self._results().diagnostics or self._diagnose())[name], self._results()
        if name in CHECK_FIGURES:
            return strips_plot(CHECK_FIGURES[name](results, finding), results.stamp)
        series = finding["series"]
        return chart_plot(figures.predictive_chart(results, series), results.stamp) if series else None


def _chosen(kind: str, asked: Sequence[str] | None, known: list[str]) -> list[str]:
    names = [asked] if isinstance(asked, str) else list(asked or ())
    for name in names:
        if name not in known:
            raise unknown(kind, name, known)
    return names
