"""What the terminal, the plots and the page are made from. None of it needs the game."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from bayesmerge.games.charts import Chart
from bayesmerge.inference.classical.estimate import Estimate
from bayesmerge.report.names import Name, Words, parameter_names, policy_names, with_labels
from bayesmerge.runs.saved import SavedFit
from bayesmerge.studies.heading import Heading, heading
from bayesmerge.studies.study_file import StudyFile
from bayesmerge.welfare.result import Welfare
from bayesmerge.welfare.robustness import Comparison

_SURPLUSES = ("consumer_surplus", "producer_surplus", "total_surplus")


@dataclass(frozen=True)
class Results:
    """A fit, ready to show. `parameters` is the table of `Fit.compare`; `welfare` is None until it is computed."""

    heading: Heading
    spec: StudyFile
    warnings: list[str]
    level: float
    parameters: pd.DataFrame
    descriptions: Mapping[str, str]
    posterior: pd.DataFrame
    estimate: Estimate
    welfare: Welfare | None
    exhibits: Mapping[str, pd.DataFrame]
    charts: Mapping[str, Chart]
    findings: Mapping[str, str]
    cautions: tuple[str, ...]
    predictive: Mapping[str, Any]
    comparison: Comparison | None
    diagnostics: Mapping[str, Any]
    run: Mapping[str, Any]

    @cached_property
    def changes(self) -> pd.DataFrame:
        """`Welfare.table`, computed once."""
        assert self.welfare is not None
        return self.welfare.table()

    @cached_property
    def policy_names(self) -> dict[str, Name]:
        return policy_names(self.spec)

    @cached_property
    def parameter_names(self) -> dict[str, Name]:
        return parameter_names(self.spec, self.descriptions)

    @cached_property
    def names(self) -> dict[str, Name]:
        """Of the policies and the parameters, but for a code name that is one of each."""
        shared = self.policy_names.keys() & self.parameter_names.keys()
        return {code: name for code, name in (self.policy_names | self.parameter_names).items() if code not in shared}

    @property
    def labelled_findings(self) -> dict[str, Words]:
        return {title: with_labels(text, self.names) for title, text in self.findings.items()}

    @property
    def method(self) -> str:
        return self.estimate.method.upper()

    @property
    def share(self) -> str:
        """The probability of an interval, as text."""
        return f"{100 * self.level:g}%"

    @property
    def policies(self) -> list[str]:
        """Grouped by the policy that they are compared with, the baseline's group first."""
        against = self.welfare.policies if self.welfare else {}
        references = [self.spec.baseline, *against.values()]
        return sorted(against, key=lambda name: references.index(against[name]))

    @property
    def compared_policies(self) -> list[str]:
        """Those that are not their own reference."""
        return [name for name in self.policies if self.welfare and self.welfare.policies[name] != name]

    def suits_percent(self, measure: str, policies: list[str]) -> bool:
        """Whether the policies' references stay so far from zero that a change in percent means something."""
        assert self.welfare is not None
        references = list({self.welfare.policies[name] for name in policies})
        levels = self.welfare.draws["outcome"].sel(measure=measure, policy=references).to_pandas()
        return "%" not in self.welfare.labels[measure] and bool(((levels / levels.median()).min() > 0.1).all())

    @property
    def main_measures(self) -> list[str]:
        """Those that the study highlights; then the surpluses, filled up to three with the game's first others."""
        known = self.welfare.measures if self.welfare else []
        leading = sorted(known, key=lambda measure: measure not in _SURPLUSES)[:3]
        return [measure for measure in dict.fromkeys([*self.spec.highlight, *leading]) if measure in known]

    @property
    def classical_remarks(self) -> list[str]:
        """What a reader must know about the classical figures."""
        remarks = [*self.estimate.remarks, *(self.welfare.classical_remarks if self.welfare else ())]
        return [f"{self.method}: {remark}" for remark in remarks]

    @property
    def stamp(self) -> str:
        """The line that every figure and exported table carries."""
        source = textwrap.shorten(self.heading.source, 80, placeholder="…").removesuffix(".")
        caution = "NOT RELIABLE: see the fit's warnings" if self.warnings else ""
        return ". ".join(filter(None, (self.heading.data_label.capitalize(), source, caution)))


def results_of(fit: SavedFit) -> Results:
    record, compared = fit.record, fit.record.specifications
    return Results(
        heading=heading(record.name, record.study, fit.tables),
        spec=record.study,
        warnings=fit.warnings,
        level=record.level,
        parameters=fit.parameter_table(),
        descriptions=record.parameters,
        posterior=fit.draws,
        estimate=fit.estimate,
        welfare=fit.welfare,
        exhibits={title: table.frame() for title, table in record.exhibits.items()},
        charts=record.charts,
        findings=record.findings,
        cautions=record.cautions,
        predictive=record.diagnostics.get("predictive", {}).get("series") or record.predictive,
        comparison=Comparison(compared.frame(), record.prediction.frame()) if compared and record.prediction else None,
        diagnostics=record.diagnostics,
        run=fit.run_summary,
    )
