"""A figure for each check of `Fit.diagnose`, from its entry in `diagnostics.json`. That of the fit is in `figures`."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from bayesmerge.report.names import Name
from bayesmerge.report.results import Results
from bayesmerge.report.strips import Mark, Strip, StripChart, StripPanel, padded
from bayesmerge.report.style import CLASSICAL, INK, POSTERIOR, Pen

Finding = Mapping[str, Any]
_BAR = {"": Pen(POSTERIOR)}


def _prior_sensitivity(results: Results, finding: Finding) -> StripChart:
    def strip(name: Name, row: Finding, group: str) -> Strip:
        marks = [Mark(f"Doubling the {source}", _known(row[source])) for source in ("prior", "likelihood")]
        return Strip(name, marks, group=group)

    strips = [strip(results.parameter_names[code], row, "Parameters") for code, row in finding["parameters"].items()]
    for key, row in finding["welfare"].items():
        measure, _, policy = key.partition(" under ")
        strips.append(
            strip(results.policy_names.get(policy, Name(policy)), row, f"Change in {measure.replace('_', ' ')}")
        )
    limits = padded([0, finding["threshold"], *(mark.point for strip in strips for mark in strip.marks)])
    title = Name("Movement of the posterior, in its standard deviations")
    pens = {"Doubling the prior": Pen(CLASSICAL, square=True), "Doubling the likelihood": Pen(POSTERIOR)}
    panel = StripPanel(title, strips, limits, {"": 0.0, "Threshold": finding["threshold"]})
    return StripChart([panel], pens | {"Threshold": Pen(INK, (1, 2))})


def _identification(results: Results, finding: Finding) -> StripChart:
    rows, names = finding["parameters"], results.parameter_names
    removed = _bars("Share of prior variance removed", names, _column(rows, "contraction"), [1])
    return StripChart([removed, _bars("Shift, in prior standard deviations", names, _column(rows, "shift"))], _BAR)


def _multiplicity(results: Results, finding: Finding) -> StripChart:
    rows, names = finding["policies"], results.policy_names
    powers = {code: np.log10(np.maximum(_known(gain), 1e-16)) for code, gain in _column(rows, "deviation_gain").items()}
    found = _bars("Most equilibria found at a draw", names, _column(rows, "most_equilibria"), [3])
    return StripChart([found, _bars("Largest gain from deviating, as a power of ten", names, powers)], _BAR)


def _value_of_information(results: Results, finding: Finding) -> StripChart:
    decision = finding["standards"][finding["standard"]]
    regret = _column(decision["policies"], "expected_regret")
    panels = [_bars("Expected regret of each policy", results.policy_names, regret)]
    if worth := decision["value_of_information"]:
        panels.append(_bars("Value of learning one parameter", results.parameter_names, worth))
    return StripChart(panels, _BAR, f"Standard: {finding['standard'].replace('_', ' ')}")


def _bars(title: str, names: Mapping[str, Name], values: Finding, shown: Iterable[float] = ()) -> StripPanel:
    """A line from zero to each value, on an axis that also has `shown`."""
    marks = {code: Mark("", _known(value), 0, _known(value)) for code, value in values.items()}
    strips = [Strip(names.get(code, Name(code)), [mark]) for code, mark in marks.items()]
    return StripPanel(Name(title), strips, padded([0, *shown, *(mark.point for mark in marks.values())]), {"": 0.0})


def _column(rows: Finding, key: str) -> Finding:
    return {code: row[key] for code, row in rows.items()}


def _known(value: float | None) -> float:
    return np.nan if value is None else value


CHECK_FIGURES: dict[str, Callable[[Results, Finding], StripChart]] = {
    "prior_sensitivity": _prior_sensitivity,
    "identification": _identification,
    "multiplicity": _multiplicity,
    "value_of_information": _value_of_information,
}
