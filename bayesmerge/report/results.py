"""What the terminal, the plots and the page are made from. None of it needs the game."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from bayesmerge.inference.classical.estimate import Estimate
from bayesmerge.studies.study_file import StudyFile
from bayesmerge.tables.spec import Table
from bayesmerge.welfare.result import Welfare

_SURPLUSES = ("consumer_surplus", "producer_surplus", "total_surplus")


class Heading(NamedTuple):
    """A study's title, what its data are in a few words, and the same in full."""

    title: str
    question: str
    data_label: str
    data_statement: str


def heading(name: str, spec: StudyFile, tables: Mapping[str, Table]) -> Heading:
    """Simulated data say so, also when they come back as a user's own file."""
    simulated = spec.data_kind == "simulated" or tables["main"].simulated
    label = "your own data" if spec.data_kind == "user" else f"{spec.data_kind} data"
    if simulated and spec.data_kind != "simulated":
        label += ", marked as simulated"
    caveat = " Agreement with the values that generated them shows recovery, not replication." if simulated else ""
    return Heading(spec.title or name, spec.question, label, f"Fitted to {label}.{caveat} {spec.note}".strip())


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
    prior: pd.DataFrame
    estimate: Estimate
    welfare: Welfare | None
    exhibits: Mapping[str, pd.DataFrame]
    diagnostics: Mapping[str, Any]
    run: Mapping[str, Any]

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
        return [f"{self.estimate.method.upper()}: {remark}" for remark in remarks]

    @property
    def stamp(self) -> str:
        """The line that every figure and exported table carries."""
        return self.heading.data_label.capitalize() + (
            ". NOT RELIABLE: see the fit's warnings" if self.warnings else ""
        )
