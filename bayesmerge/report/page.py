"""The HTML report, one file that opens offline, and the fragments that notebooks show. All text is escaped."""

import base64
from functools import cache
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from bayesmerge.formatting import interval, number
from bayesmerge.report import wording
from bayesmerge.report.results import Results
from bayesmerge.studies.heading import Heading


def report_html(results: Results) -> str:
    """The question and its answer first, then the estimates, the checks and the record of the run."""
    from bayesmerge.report import canvas, plots  # matplotlib is slow to import, and only the report needs it.
    from bayesmerge.report.check_plots import CHECK_PLOTS

    welfare, method = results.welfare, results.estimate.method
    if welfare is None:
        raise ValueError("the report needs the welfare draws")
    figures = {
        "parameters": plots.parameters(results),
        "welfare": plots.welfare_changes(results, welfare, None, percent=False),
        "paths": plots.paths(results, welfare, None, None) if welfare.draws.sizes["series"] else None,
        **{
            key: CHECK_PLOTS[key](results.diagnostics[key], results.stamp) for key in CHECK_PLOTS if results.diagnostics
        },
    }
    table = welfare.table()
    priors = {
        name: {"Meaning": results.descriptions[name], "Prior": _prior_text(entry.prior, entry.value, entry.update)}
        for name, entry in results.spec.parameters.items()
    }
    for name, entry in results.spec.parameters.items():
        if entry.published_lower is not None and entry.published_upper is not None:
            priors[name]["Published interval"] = interval(entry.published_lower, entry.published_upper)
    return _render(
        "report.html",
        results=results,
        welfare=welfare,
        verdicts=wording.verdicts(welfare),
        parameters=wording.parameter_display(results.parameters, method, results.level),
        changes={m: wording.welfare_display(table, m, method, results.level) for m in welfare.measures},
        reference_levels=welfare.draws["outcome"].sel(policy=welfare.baseline).to_pandas().mean(),
        priors=pd.DataFrame(priors).T,
        policies=pd.DataFrame({"What it does": {n: e.description for n, e in results.spec.policies.items()}}),
        checks=wording.CHECKS,
        images={key: base64.b64encode(canvas.png(figure)).decode() for key, figure in figures.items() if figure},
    )


def fit_html(results: Results) -> str:
    """Warnings, the kind of data, and the table of parameters."""
    table = wording.parameter_display(results.parameters, results.estimate.method, results.level)
    return _render("fragment.html", heading=results.heading, warnings=results.warnings, frame=table)


def study_html(heading: Heading, parameters: pd.DataFrame) -> str:
    """The question, the kind of data, and the priors."""
    return _render("fragment.html", heading=heading, warnings=[], frame=parameters)


def _prior_text(prior: str | None, value: float, update: bool) -> str:
    return f"fixed at {value:g}" if prior is None else prior if update else f"{prior}, not updated by the data"


def _cell(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{key}: {_cell(item)}" for key, item in value.items())
    if isinstance(value, tuple | list):
        return ", ".join(map(_cell, value))
    return number(value) if isinstance(value, float) else "" if value is None else str(value)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("bayesmerge.report"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    environment.filters["cell"] = _cell
    return environment


def _render(template: str, **content: Any) -> str:
    return _environment().get_template(template).render(**content)
