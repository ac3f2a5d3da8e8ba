"""A fit's tables as text, for the terminal, the page and LaTeX. A figure has the digits that the draws support."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from bayesmerge.formatting import estimate_and_interval, interval, number, probability
from bayesmerge.report.names import Name, without_unit
from bayesmerge.report.results import Results


class Row(NamedTuple):
    """Rows that follow each other with one `group` stand under it as a heading."""

    name: Name
    cells: Sequence[str]
    group: str = ""


class Display(NamedTuple):
    """A table of text. `corner` heads the names."""

    columns: Sequence[str]
    rows: Sequence[Row]
    corner: str = ""

    def only(self, positions: Sequence[int]) -> "Display":
        rows = [row._replace(cells=[row.cells[position] for position in positions]) for row in self.rows]
        return Display([self.columns[position] for position in positions], rows, self.corner)

    def paired(self) -> list[list[int]]:
        """The positions of the columns, each estimate's together with that of its interval."""
        pairs: list[list[int]] = []
        for position, head in enumerate(self.columns):
            if pairs and re.search("credible|confidence|delta method", head, re.IGNORECASE):
                pairs[-1].append(position)
            else:
                pairs.append([position])
        return pairs

    def joined(self) -> "Display":
        """With each interval in brackets after its estimate."""

        def join(cells: Sequence[str]) -> list[str]:
            return [
                cells[first] + "".join(f" ({cells[i]})" for i in rest if cells[i]) for first, *rest in self.paired()
            ]

        return Display(join(self.columns), [row._replace(cells=join(row.cells)) for row in self.rows], self.corner)

    def filled(self) -> "Display":
        """Without the columns that are empty."""
        return self.only([index for index in range(len(self.columns)) if any(row.cells[index] for row in self.rows)])


def parameter_display(results: Results, mixing: bool = False) -> Display:
    """`Fit.compare`; with `mixing`, also how well the chains mixed, and a digit more of the classical figures."""
    columns = ["Posterior mean", f"{results.share} credible", results.method, f"{results.share} confidence"]
    columns += ["Published", "R-hat", "ESS", "Tail ESS"]
    rows = []
    for code, row in results.parameters.to_dict("index").items():
        cells = [
            *estimate_and_interval(row, digits=4),
            *_classical(row, 4 if mixing else 3),
            number(row["published"], 5),
        ]
        cells += [f"{row['r_hat']:.3f}", f"{row['ess_bulk']:.0f}", f"{row['ess_tail']:.0f}"]
        rows.append(Row(results.parameter_names[code], cells))
    return Display(columns, rows).only(range(8 if mixing else 5)).filled()


def welfare_display(results: Results, measure: str) -> Display:
    """One measure of `Welfare.table`. A policy that is its own comparison shows only its chance to be highest."""
    columns = [
        "Change",
        f"{results.share} credible",
        "In %",
        f"{results.share} credible",
        "P(rise)",
        "P(highest)",
        results.method,
    ]
    columns += [f"{results.share} delta method", "Failed solves"]
    changes, rows = measure_rows(results, measure), []
    for code in results.policies:
        row = changes[code]
        cells = [*estimate_and_interval(row), *estimate_and_interval(row, "_percent")]
        cells += [probability(row["prob_positive"]), probability(row["prob_best"]), *_classical(row, 3)]
        if row["against"] == code:
            cells = ["reference", "", "", "", "", probability(row["prob_best"]), "", ""]
        rows.append(Row(results.policy_names[code], [*cells, str(row["failed_solves"] or "")], group_of(results, code)))
    return Display(columns, rows).filled()


def overview_display(results: Results, measures: Sequence[str]) -> Display:
    """Each policy's change in a few measures, in percent where that means something."""
    assert results.welfare is not None
    policies, columns = results.compared_policies, []
    cells: dict[str, list[str]] = {code: [] for code in policies}
    for measure in measures:
        label, changes = results.welfare.labels[measure], measure_rows(results, measure)
        suffix = "_percent" * results.suits_percent(measure, policies)
        columns += [f"{without_unit(label)}, %" if suffix else label, "P(rise)"]
        for code in policies:
            mean, ends = estimate_and_interval(changes[code], suffix)
            cells[code] += [f"{mean} ({ends})" if ends else mean, probability(changes[code]["prob_positive"])]
    return Display(
        columns, [Row(results.policy_names[code], cells[code], group_of(results, code)) for code in policies]
    )


def prior_display(results: Results) -> Display:
    """What each parameter means, and what was assumed of it."""
    rows = []
    for code, entry in results.spec.parameters.items():
        name, meaning = results.parameter_names[code], results.descriptions.get(code, "")
        prior = entry.prior or f"fixed at {entry.value:g}"
        prior += ", not updated by the data" if entry.prior and not entry.update else ""
        ends = [math.nan if end is None else end for end in (entry.published_lower, entry.published_upper)]
        cells = ["" if meaning.casefold() == name.label.casefold() else meaning, prior, interval(ends[0], ends[1])]
        rows.append(Row(name, cells))
    return Display(["Meaning", "Prior", "Published interval"], rows).filled()


def frame_display(frame: pd.DataFrame) -> Display:
    """Any table, such as a game's own. Rows that are merely numbered are named by their first column."""
    numbered = frame.index.names == [None] and list(frame.index) == list(range(len(frame)))
    if numbered and len(frame.columns) > 1:
        frame = frame.iloc[:, 1:].set_axis(pd.Index(frame.iloc[:, 0]), axis="index")
    rows = [Row(Name(cell(name)), [cell(value) for value in values]) for name, *values in frame.itertuples(name=None)]
    corner, *columns = (cell(head).replace("_", " ") for head in [list(frame.index.names), *frame.columns])
    return Display(columns, rows, corner)


def cell(value: Any) -> str:
    """Any value of a table or of the run's record."""
    if isinstance(value, dict):
        return "; ".join(f"{key}: {cell(item)}" for key, item in value.items())
    if isinstance(value, tuple | list):
        return ", ".join(filter(None, map(cell, value)))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return number(value) if isinstance(value, float) else "" if value is None else str(value)


def measure_rows(results: Results, measure: str) -> dict[str, dict[str, Any]]:
    """One measure's rows of `Welfare.table`, by policy."""
    return results.changes.xs(measure, level="measure").to_dict("index")


def group_of(results: Results, policy: str) -> str:
    assert results.welfare is not None
    return f"Against: {results.policy_names[results.welfare.policies[policy]].label}"


def _classical(row: dict[str, Any], digits: int) -> list[str]:
    return [number(row["classical"], digits), interval(row["classical_lower"], row["classical_upper"], digits)]
