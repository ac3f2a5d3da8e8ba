"""What each figure of a fit shows. `svg` lays them out for the page, and `drawing` for matplotlib."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesmerge.games.charts import Chart, Line, Panel
from bayesmerge.inference.priors import parse_prior, scipy_twin, support
from bayesmerge.report.displays import group_of, measure_rows
from bayesmerge.report.names import Name, capitalised, without_unit
from bayesmerge.report.results import Results
from bayesmerge.report.strips import Curve, Mark, Strip, StripChart, StripPanel, density, padded
from bayesmerge.report.style import CLASSICAL, INK, POSTERIOR, PRIOR, PRIOR_BAND, Pen

_AREA = Pen(POSTERIOR, filled=True)


def predictive_chart(results: Results, series: Mapping[str, Any]) -> Chart:
    """The data over the band of tables simulated from the posterior, and from the prior if that was done."""
    panels, inside, points = [], 0, 0
    for name, found in series.items():
        x, observed = found["period"], np.array(found["observed"], float)
        lower, median, upper = np.array(found["posterior"], float)
        lines = [
            Line(label="Fitted model: median and 95% band", x=x, y=median, lower=lower, upper=upper),
            Line(label="Data", x=x, y=observed.tolist(), points=True),
        ]
        if "prior" in found:  # The fit must stay readable.
            low, _, high = np.clip(np.array(found["prior"], float), *padded([*lower, *upper, *observed], 0.4))
            lines.insert(0, Line(label=PRIOR_BAND, x=x, y=low * np.nan, lower=low, upper=high))
        panels.append(Panel(title=_series_label(results, name), lines=lines))
        inside += int(np.isclose(np.clip(observed, lower, upper), observed).sum())
        points += int(np.isfinite(observed + lower).sum())
    cut = " A wide prior's band is cut off." * any("prior" in found for found in series.values())
    return Chart(panels=panels, caption=f"{inside} of {points} points lie in the fitted model's band.{cut}")


def parameter_strips(results: Results) -> StripChart:
    """Each prior and posterior, above the credible and the classical interval."""
    credible, confidence = f"Mean, {results.share} credible", f"{results.method}, {results.share} confidence"
    panels = []
    for code, row in results.parameters.to_dict("index").items():
        prior, draws = parse_prior(results.spec.parameters[code].prior or ""), results.posterior[code].to_numpy()
        bulk, (least, most) = np.quantile(draws, [0.002, 0.998]), support(prior)
        # A far-off classical or published value would flatten the posterior; the table still has it.
        left, right = padded(bulk, 3)
        near = {key: row[key] for key in ("classical", "published") if left <= row[key] <= right}
        limits, (low, high) = padded([*bulk, *near.values()], 0.2), padded(bulk, 0.2)
        x, posterior = density(draws, max(low, least), min(high, most))
        grid, top = np.linspace(max(limits[0], least), min(limits[1], most), 82)[1:-1], 1.1 * posterior.max()
        curves = [
            Curve("Posterior", x, posterior / top),
            Curve("Prior", grid, (scipy_twin(prior).pdf(grid) / top).clip(0, 1)),
        ]
        strip = Strip(Name(""), _marks(row, "", credible, confidence), curves)
        rules = {"Published": near["published"]} if "published" in near else {}
        panels.append(StripPanel(results.parameter_names[code], [strip], limits, rules))
    pens = {"Posterior": _AREA, "Prior": Pen(PRIOR), credible: Pen(POSTERIOR), confidence: Pen(CLASSICAL, square=True)}
    return StripChart(panels, pens | {"Published": Pen(INK, (1, 2))})


def welfare_strips(results: Results, measures: Sequence[str], percent: bool = False) -> StripChart:
    """The distribution of each policy's change, with its credible interval and the classical one under it."""
    welfare = results.welfare
    assert welfare is not None
    credible, confidence = f"Mean, {results.share} credible", f"{results.method}, delta method"
    policies, changes, panels = results.compared_policies or results.policies, welfare.changes(percent), []
    for measure in measures:
        rows = measure_rows(results, measure)
        draws: Any = changes.sel(measure=measure).to_pandas()
        strips = [
            Strip(
                results.policy_names[code],
                _marks(rows[code], "_percent" * percent, credible, confidence),
                _spread(draws[code].dropna().to_numpy()),
                group_of(results, code),
            )
            for code in policies
        ]
        # The posterior sets the range: a delta-method interval can be arbitrarily wide.
        ours, theirs = ([figure for strip in strips for figure in strip.marks[index][1:]] for index in (0, 1))
        limits = padded([0, *ours, *np.clip(theirs, *padded([0, *ours], 0.4))], 0.1)
        label = f"{without_unit(welfare.labels[measure])}, %" if percent else welfare.labels[measure]
        panels.append(StripPanel(Name(f"Change in: {label}"), strips, limits, {"": 0.0}))
    return StripChart(panels, {"Posterior": _AREA, credible: Pen(POSTERIOR), confidence: Pen(CLASSICAL, square=True)})


def paths_chart(results: Results, series: Sequence[str] = (), policies: Sequence[str] = ()) -> Chart:
    """Expected series over time; by default the first six, under up to four of the baseline's rivals."""
    welfare = results.welfare
    assert welfare is not None
    rivals, periods, panels = welfare.rivals(welfare.baseline), welfare.draws["period"].values.tolist(), []
    policies = policies or [
        rivals[index] for index in np.unique(np.linspace(0, len(rivals) - 1, 4).round().astype(int))
    ]
    for name in series or welfare.draws["series"].values.tolist()[:6]:
        fans = {policy: welfare.draws["path"].sel(series=name, policy=policy).values for policy in policies}
        lines = [
            Line(label=results.policy_names[policy].label, x=periods, y=fan[2], lower=fan[0], upper=fan[-1])
            for policy, fan in fans.items()
        ]
        panels.append(Panel(title=welfare.labels[name], lines=lines))
    return Chart(panels=panels, caption="Expected paths: posterior medians and 95% bands.")


def own_chart(results: Results, title: str) -> Chart:
    """One of the game's charts, with labels where it names a policy."""
    chart = results.charts[title].model_dump()
    for panel in chart["panels"]:
        for part, key in [(panel, "title"), *((line, "label") for line in panel["lines"])]:
            part[key] = results.policy_names.get(part[key], Name(part[key])).label
    return Chart(**chart)


def _marks(row: Mapping[str, Any], suffix: str, credible: str, confidence: str) -> list[Mark]:
    return [
        Mark(credible, *(row[key + suffix] for key in ("mean", "lower", "upper"))),
        Mark(confidence, *(row[key + suffix] for key in ("classical", "classical_lower", "classical_upper"))),
    ]


def _spread(draws: np.ndarray) -> list[Curve]:
    """No curve for a change that is all but the same at every draw."""
    if len(draws) < 5 or np.ptp(bulk := np.quantile(draws, [0.005, 0.995])) <= 1e-9 * np.abs(bulk).max():
        return []
    x, heights = density(draws, *padded(bulk, 0.2))
    return [Curve("Posterior", x, 0.9 * heights / heights.max())]


def _series_label(results: Results, name: str) -> str:
    """The data are what happened, where the measure of the same name may be an expectation."""
    known = {**(results.welfare.labels if results.welfare else {}), **results.spec.labels}
    return capitalised(known.get(name, name.replace("_", " ")).removeprefix("Expected "))
