"""A fit as it is kept: arrays, record and tables. Each step of a job takes one and returns another."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmerge.inference.classical.estimate import Estimate
from bayesmerge.inference.sampling.health import Mixing, mixing
from bayesmerge.numerics.intervals import end_errors, quantiles, tails
from bayesmerge.runs.record import FitRecord
from bayesmerge.tables.spec import Table
from bayesmerge.welfare.result import Welfare


@dataclass(frozen=True)
class SavedFit:
    """Nothing here needs the game.

    Attributes:
        groups: ArviZ's `posterior`, `prior`, `sample_stats`, `log_likelihood`, `observed_data` and `constant_data`;
            `welfare` once it is solved; and `outside`, the outside estimates' values at each draw, if they matter.
    """

    groups: Mapping[str, xr.Dataset]
    record: FitRecord
    tables: Mapping[str, Table]

    def changed(self, groups: Mapping[str, xr.Dataset] | None = None, **fields: Any) -> "SavedFit":
        """A copy with some groups, and some fields of the record, replaced."""
        return replace(self, groups={**self.groups, **(groups or {})}, record=self.record.changed(**fields))

    @property
    def draws(self) -> pd.DataFrame:
        """The free parameters, by chain and draw."""
        return self.groups["posterior"].to_dataframe()[list(self.record.classical.estimates)]

    @property
    def prior_draws(self) -> pd.DataFrame:
        return self.groups["prior"].to_dataframe()[list(self.record.classical.estimates)]

    @property
    def full_draws(self) -> pd.DataFrame:
        """The free parameters and any outside ones that they were drawn with, numbered through all the chains."""
        outside = [self.groups["outside"].to_dataframe()] if "outside" in self.groups else []
        return pd.concat([self.draws, *outside], axis=1).reset_index(drop=True)

    @property
    def estimate(self) -> Estimate:
        return Estimate.from_record(self.record.classical.model_dump() | {"data_kind": self.record.run.data_kind})

    @cached_property
    def welfare(self) -> Welfare | None:
        record = self.record
        if "welfare" not in self.groups:
            return None
        described = (record.measures, record.run.data_kind, record.study.baseline, record.warnings, record.level)
        return Welfare(self.groups["welfare"], *described, record.classical.degrees_of_freedom)

    @property
    def unsolved_policies(self) -> list[str]:
        return [name for name in self.record.study.policies if not (self.welfare and name in self.welfare.policies)]

    @property
    def warnings(self) -> list[str]:
        return self.welfare.warnings if self.welfare else list(self.record.warnings)

    @property
    def run_summary(self) -> dict[str, Any]:
        """The content of `run.json`."""
        summary = {"warnings": self.warnings, "healthy": not self.warnings, **self.record.run.model_dump()}
        if welfare := self.welfare:
            summary |= {
                "welfare_draws": welfare.draws.sizes["sample"],
                "welfare_failed_solves": welfare.failed_solves,
                "welfare_branch_ends": welfare.branch_ends,
            }
        return summary

    def parameter_table(self, level: float | None = None) -> pd.DataFrame:
        """A row a parameter: the posterior, the classical estimate and the published one."""
        level, draws, estimate = self.record.level if level is None else level, self.draws, self.estimate
        table = draws.mean().to_frame("mean").rename_axis("parameter")
        table["median"], table["lower"], table["upper"] = quantiles(draws.to_numpy(), [0.5, *tails(level)])
        table["r_hat"], table["ess_bulk"], ess_tail = self._mixing
        classical = estimate.table(level)[["estimate", "lower", "upper"]]
        table[["classical", "classical_lower", "classical_upper"]] = classical if estimate.converged else np.nan
        table["published"] = np.array([self.record.study.parameters[name].published for name in draws], float)
        table["ess_tail"] = ess_tail
        table["lower_error"], table["upper_error"] = end_errors(draws.to_numpy(), level)
        return table

    @cached_property
    def _mixing(self) -> Mixing:
        draws = self.draws.to_numpy()
        return mixing(draws.reshape(self.record.run.chains, -1, draws.shape[1]))
