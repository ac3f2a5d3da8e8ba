"""All that a saved fit holds besides arrays and tables. These classes are the definition of that part of the format.

A field that a later format added has a default, which is what an earlier file means by leaving it out.
"""

import json
from typing import Any, Self

import pandas as pd
from pydantic import BaseModel, ConfigDict

from bayesmerge.games.charts import Chart
from bayesmerge.studies.study_file import StudyFile
from bayesmerge.tables.writing import json_text


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    def changed(self, **fields: Any) -> Self:
        """A copy with some fields replaced, and checked."""
        return type(self)(**dict(self) | fields)


class RunRecord(_Part):
    """What was done and what it cost. A sampler adds keys of its own."""

    model_config = ConfigDict(frozen=True, extra="allow")

    data_kind: str
    seed: int
    versions: dict[str, str]
    seconds: float = 0.0
    seconds_per_gradient: float = 0.0
    draws: int = 0
    chains: int = 0
    parallel_chains: int = 0
    divergences: int = 0
    failed_solves: int = 0
    approximation_errors: dict[str, float] = {}
    sampler: str = ""


class EstimateRecord(_Part):
    """An `Estimate`, but for its kind of data, which the run has."""

    method: str
    converged: bool
    log_likelihood: float | None
    estimates: dict[str, float]
    covariance: list[list[float]]
    level: float
    likelihood_ratio: dict[str, tuple[float, float]]
    notes: tuple[str, ...]
    degrees_of_freedom: float | None = None  # Format 2.


class TableRecord(_Part):
    """A DataFrame, in pandas's "tight" layout, with None for NaN."""

    index: list[Any]
    columns: list[Any]
    data: list[list[Any]]
    index_names: list[Any]
    column_names: list[Any]

    @classmethod
    def of(cls, table: pd.DataFrame) -> Self:
        return cls(**json.loads(json_text(table.to_dict("tight"))))

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame.from_dict(self.model_dump(), orient="tight")


class FitRecord(_Part):
    """One fit.

    Attributes:
        name: The study's.
        study: Its file as it was resolved, with every setting and the sampler's options as used.
        fingerprint: A digest of all that determines the posterior.
        level: The default probability of intervals.
        parameters, measures: The game's words for each.
        mode: The free parameters' values at the posterior mode, where solves are anchored.
        warnings: Reasons not to trust the draws. Those about welfare follow from the welfare draws.
        exhibits, charts, findings: The game's own tables, figures and sentences, by title.
        cautions: What a reader must know even of a healthy fit, such as a prior that the data contradict.
        predictive: For each series of the data, its `period`, `observed` values and `posterior` band (3, periods).
        diagnostics: The content of `diagnostics.json`, once the checks are run.
        specifications, prediction: The tables of `Specifications`, in the main fit of such a run.
    """

    name: str
    study: StudyFile
    fingerprint: str
    level: float
    parameters: dict[str, str]
    measures: dict[str, str]
    run: RunRecord
    mode: list[float]
    classical: EstimateRecord
    warnings: tuple[str, ...] = ()
    exhibits: dict[str, TableRecord] = {}
    diagnostics: dict[str, Any] = {}
    # Format 2.
    charts: dict[str, Chart] = {}
    findings: dict[str, str] = {}
    cautions: tuple[str, ...] = ()
    predictive: dict[str, dict[str, Any]] = {}
    specifications: TableRecord | None = None
    prediction: TableRecord | None = None


def as_json(part: BaseModel) -> str:
    """With NaN and infinity as Python's `json` writes and reads them."""
    return json.dumps(part.model_dump())
