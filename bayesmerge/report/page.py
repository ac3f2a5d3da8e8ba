"""The HTML report, one file that opens offline, and the fragments that notebooks show. All text is escaped."""

import re
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from rich.cells import cell_len

from bayesmerge.formatting import supported
from bayesmerge.report import displays, figures, specifications, svg
from bayesmerge.report.answer import CHECKS, answer_of, check_words
from bayesmerge.report.check_figures import CHECK_FIGURES
from bayesmerge.report.displays import Display, Row
from bayesmerge.report.names import Name, policy_names
from bayesmerge.report.results import Results
from bayesmerge.studies.heading import Heading
from bayesmerge.studies.study_file import StudyFile

_LETTERS_ACROSS = 74  # For a table's columns, beside its names, on a printed page.
_LONGEST_WORD = 16


def report_html(results: Results) -> str:
    """The question and its answer first; then the evidence; and folded away, the details and the checks."""
    welfare, comparison, found = results.welfare, results.comparison, results.diagnostics
    if welfare is None:
        raise ValueError("the report needs the welfare draws")
    levels = welfare.draws["outcome"].sel(policy=welfare.baseline).to_pandas()
    record = {key: value for key, value in results.run.items() if key != "warnings"} | {
        "settings": results.spec.settings
    }
    return _render(
        "report.html",
        results=results,
        welfare=welfare,
        answer=answer_of(results),
        overview=displays.overview_display(results, results.main_measures[:4]),
        predictive=results.predictive and figures.predictive_chart(results, results.predictive),
        parameter_figure=figures.parameter_strips(results),
        parameters=displays.parameter_display(results, mixing=True).joined(),
        priors=displays.prior_display(results),
        distributions=figures.welfare_strips(results, results.main_measures),
        changes={measure: displays.welfare_display(results, measure).joined() for measure in welfare.measures},
        levels={measure: supported(draws.mean(), draws.sem()) for measure, draws in levels.items()},
        policies=_policy_display(results.spec),
        paths=welfare.draws.sizes["series"] and figures.paths_chart(results),
        compared=comparison and _compared(results),
        charts={title: figures.own_chart(results, title) for title in results.charts},
        exhibits={title: displays.frame_display(table) for title, table in results.exhibits.items()},
        checks=CHECKS,
        check_words={key: check_words(results, key) for key in CHECKS if found},
        check_figures={key: draw(results, found[key]) for key, draw in CHECK_FIGURES.items() if found},
        record=Display([""], [Row(Name(key.replace("_", " ")), [displays.cell(item)]) for key, item in record.items()]),
    )


def fit_html(results: Results) -> str:
    """Warnings, the answer once welfare is solved, and the table of parameters."""
    content = {"results": results, "answer": results.welfare and answer_of(results)}
    return _render("fit.html", **content, sentences=[], tables={"Parameters": displays.parameter_display(results)})


def comparison_html(results: Results) -> str:
    """The answer, and whether it holds under each specification."""
    compared = _compared(results)
    tables = {f"Change in: {compared['label']}": compared["table"], "The specifications": compared["scores"]}
    return _render(
        "fit.html", results=results, answer=answer_of(results), sentences=compared["sentences"], tables=tables
    )


def study_html(heading: Heading, spec: StudyFile, parameters: pd.DataFrame) -> str:
    """The question and the kind of data; folded away, the priors and the policies."""
    priors = f"Parameters: {len(parameters)}, of which {(parameters['prior'] != 'fixed').sum()} have a prior"
    tables = {
        priors: displays.frame_display(parameters).filled(),
        f"Policies: {len(spec.policies)}": _policy_display(spec),
    }
    return _render("study.html", heading=heading, spec=spec, tables=tables)


def _compared(results: Results) -> dict[str, Any]:
    comparison, welfare = results.comparison, results.welfare
    assert comparison is not None and welfare is not None
    measure = comparison.headline_measure
    return {
        "label": welfare.labels.get(measure, measure),
        "sentences": specifications.conclusions(results, comparison),
        "figure": specifications.comparison_strips(results, comparison, measure),
        "table": specifications.comparison_display(results, comparison),
        "scores": specifications.prediction_display(results, comparison),
    }


def _policy_display(spec: StudyFile) -> Display:
    rows = []
    for code, name in policy_names(spec).items():
        entry = spec.policies[code]
        role = "baseline" if code == spec.baseline else "" if entry.candidate else "not ranked"
        description = "" if entry.description.removesuffix(".") == name.label else entry.description
        rows.append(Row(name, [description, displays.cell({**(entry.model_extra or {}), **entry.set}), role]))
    return Display(["What it does", "Options", "Role"], rows).filled()


def _pieces(display: Display) -> list[tuple[Display, list[tuple[int, bool]]]]:
    """A table cut into pieces that each fit a page, with every column's least width and whether it holds figures."""
    columns: list[tuple[int, bool]] = []
    for index, head in enumerate(display.columns):
        cells = [row.cells[index] for row in display.rows]
        longest = max(map(cell_len, " ".join([head, *cells]).split()), default=0)
        numeric = sum(bool(re.match(r"[-<>]?\d", cell)) for cell in cells) * 2 >= sum(map(bool, cells)) > 0
        columns.append((min(longest, _LONGEST_WORD), numeric and max(map(len, cells)) < 45))
    for count in range(1, len(columns) + 2):
        pieces = [piece.tolist() for piece in np.array_split(np.arange(len(columns)), count)]
        if all(sum(columns[position][0] + 2 for position in piece) <= _LETTERS_ACROSS for piece in pieces):
            break
    return [(display.only(piece), [columns[position] for position in piece]) for piece in pieces]


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("bayesmerge.report"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    environment.filters |= {"pieces": _pieces, "chart_layout": svg.chart_layout, "strips_layout": svg.strips_layout}
    return environment


def _render(template: str, **content: Any) -> str:
    return _environment().get_template(template).render(**content)
