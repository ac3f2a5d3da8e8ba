"""Each policy's change under each specification: as tables and as a figure."""

import pandas as pd

from bayesmerge.formatting import estimate_and_interval, supported
from bayesmerge.report import style
from bayesmerge.report.displays import Display, Row
from bayesmerge.report.names import Name, specification_name
from bayesmerge.report.results import Results
from bayesmerge.report.strips import Mark, Strip, StripChart, StripPanel, padded
from bayesmerge.welfare.robustness import Comparison


def conclusions(results: Results, comparison: Comparison, measure: str | None = None) -> list[str]:
    """`Comparison.conclusions`, with the policies' labels in quotation marks."""
    labels = {code: f'"{name.label}"' for code, name in results.policy_names.items() if name.code}
    return comparison.conclusions(measure, labels)


def comparison_display(results: Results, comparison: Comparison, brief: bool = False) -> Display:
    """The headline measure's median and interval, by specification. If `brief`, a star replaces the interval."""
    changes = comparison.changes().dropna(subset="median")
    columns, rows = list(changes["specification"].unique()), []
    for policy, own in changes.groupby("policy", sort=False):
        cells = dict.fromkeys(columns, "")
        for row in own.to_dict("records"):
            median, ends = estimate_and_interval(row, centre="median")
            star = "*" if row["lower"] > 0 or row["upper"] < 0 else " "
            cells[row["specification"]] = median + star if brief else f"{median} ({ends})"
        rows.append(Row(_policy(results, policy), list(cells.values()), _group(results, own)))
    return Display(columns, rows)


def prediction_display(results: Results, comparison: Comparison) -> Display:
    """What each specification is, and its leave-one-out score where the observations are those of the first."""
    scores, rows = comparison.prediction.astype(float).to_dict("index"), []
    for code in comparison.table["specification"].unique():
        cells = ["no fit" if code in comparison.failures else "other observations", ""]
        if score := scores.get(code):
            cells = [_with_error(score[key], score[f"{key}_error"]) for key in ("elpd", "difference")]
            first = next(iter(scores))
            cells[1] = cells[1] if code != first and scores[first]["valid"] else ""
            cells = cells if score["valid"] else ["not valid", ""]
        rows.append(Row(specification_name(results.spec, code), cells))
    return Display(["Leave-one-out score (s.e.)", "Difference from the first (s.e.)"], rows).filled()


def comparison_strips(results: Results, comparison: Comparison, measure: str) -> StripChart:
    """A group of intervals for each policy, in the order of the legend."""
    changes = comparison.changes(measure)
    strips = [
        Strip(
            _policy(results, policy),
            [Mark(r.specification, r.median, r.lower, r.upper) for r in own.itertuples()],
            group=_group(results, own),
        )
        for policy, own in changes.groupby("policy", sort=False)
    ]
    label = results.welfare.labels.get(measure, measure) if results.welfare else measure
    limits = padded([0, *pd.concat([changes["lower"], changes["upper"]])])
    pens = {
        name: style.Pen(style.PALETTE[index % len(style.PALETTE)], square=bool(index % 2))
        for index, name in enumerate(changes["specification"].unique())
    }
    panel = StripPanel(Name(f"Change in: {label}"), strips, limits, {"": 0.0})
    return StripChart([panel], pens, f"Posterior medians and {results.share} intervals, in the order of the legend.")


def _policy(results: Results, code: object) -> Name:
    """A specification may have a policy that the study lacks."""
    return results.policy_names.get(str(code), Name(str(code)))


def _group(results: Results, rows: pd.DataFrame) -> str:
    return "Against: " + " or ".join(_policy(results, code).label for code in rows["against"].unique())


def _with_error(value: float, error: float) -> str:
    return f"{supported(value, 0.1, 7)} ({supported(error, 0.1)})"
