"""Welfare changes, paired by draw, with their intervals."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import norm

from bayesmerge.errors import FitWarning, InputError, unknown
from bayesmerge.welfare.decision import Decision, decide

_LEVELS = ["mean", "median", "lower", "upper"]
_CLASSICAL = ["classical", "classical_lower", "classical_upper"]


def tails(level: float) -> list[float]:
    """The quantiles of an equal-tailed interval."""
    if not 0 < level < 1:
        raise InputError(f"the interval level is {level}. Give a share between 0 and 1, such as 0.95.")
    return [(1 - level) / 2, (1 + level) / 2]


def labelled(table: pd.DataFrame, data_kind: str, problems: Sequence[str]) -> pd.DataFrame:
    """A result table that carries its kind of data and any warnings wherever it is copied."""
    for problem in problems:
        warnings.warn(problem, FitWarning, stacklevel=3)
    table = table.assign(data_kind=data_kind)
    return table.assign(warning=" ".join(problems)) if problems else table


@dataclass(frozen=True)
class Welfare:
    """Outcomes of each policy at each posterior draw.

    Attributes:
        draws: `outcome` by sample, policy and measure; `converged` and `residual` by sample and policy; and more.
        labels: What each measure is, with its unit.
    """

    draws: xr.Dataset
    labels: dict[str, str]
    data_kind: str
    baseline: str
    fit_warnings: tuple[str, ...] = ()
    level: float = 0.95

    @property
    def policies(self) -> dict[str, str]:
        """Each policy, and the one that it is compared with."""
        return dict(zip(self.draws["policy"].values.tolist(), self.draws["against"].values.tolist(), strict=True))

    @property
    def measures(self) -> list[str]:
        return self.draws["measure"].values.tolist()

    @property
    def headline_measure(self) -> str:
        """Total surplus where the game knows it, else its first measure."""
        return "total_surplus" if "total_surplus" in self.measures else self.measures[0]

    @property
    def failed_solves(self) -> dict[str, int]:
        """The number of draws without an equilibrium, by policy."""
        return dict(zip(self.policies, (~self.draws["converged"]).sum("sample").values.tolist(), strict=True))

    @property
    def warnings(self) -> list[str]:
        """The fit's own warnings, then any about failed solves."""
        failed = ", ".join(f"{name} ({count})" for name, count in self.failed_solves.items() if count)
        message = (
            f"The equilibrium was not found at some of the {self.draws.sizes['sample']} welfare draws: {failed}. "
            "Those draws are left out of that policy's intervals. Soften the policy or tighten the priors."
        )
        return [*self.fit_warnings, *([message] if failed else [])]

    @property
    def classical_remarks(self) -> list[str]:
        """Why the classical columns are empty for some policies."""
        failed = self.draws["classical"].isnull().all("measure") | self.draws["classical_slope"].isnull().all(
            "measure"
        ).any("direction")
        names = ", ".join(self.draws["policy"].values[failed.values])
        tried = self.draws.sizes["direction"] or not failed.all()
        return [f"No equilibrium was found at or beside this estimate under: {names}."] if names and tried else []

    def changes(self, percent: bool = False) -> xr.DataArray:
        """Each policy minus its comparison, draw by draw (sample, policy, measure)."""
        outcome = self.draws["outcome"]
        reference = self._reference(outcome)
        return 100 * (outcome - reference) / abs(reference).where(reference != 0) if percent else outcome - reference

    def rivals(self, against: str) -> list[str]:
        """The policies among which the best is chosen: `against` and the candidates that are compared with it."""
        if against not in self.policies:
            raise unknown("policy", against, self.policies)
        candidates = self.draws["policy"].values[self.draws["candidate"].values]
        return [against, *(str(name) for name in candidates if self.policies[name] == against != name)]

    def summary(self, level: float | None = None) -> pd.DataFrame:
        """A row for each policy and measure: the change, in units and in percent, beside the classical plug-in.

        `prob_best` is the probability of the highest value among the policies that share a comparison.
        """
        return labelled(self.table(level), self.data_kind, self.warnings)

    def table(self, level: float | None = None) -> pd.DataFrame:
        """The numbers of `summary` alone."""
        change, level = self.changes(), self.level if level is None else level
        columns = self._posterior_columns(change, level)
        columns["prob_positive"] = (change > 0).where(change.notnull()).mean("sample")
        columns["prob_best"] = self._probability_best()
        columns |= self._classical_columns(level, percent=False)
        percent = self._posterior_columns(self.changes(percent=True), level) | self._classical_columns(level, True)
        columns |= {f"{name}_percent": values for name, values in percent.items()}
        index = pd.MultiIndex.from_product([list(self.policies), self.measures], names=["policy", "measure"])
        table = pd.DataFrame({n: v.transpose("policy", "measure").values.ravel() for n, v in columns.items()}, index)
        policy = index.get_level_values("policy")
        return table.assign(against=policy.map(self.policies), failed_solves=policy.map(self.failed_solves))

    def decision(
        self, standard: str | None = None, *, against: str | None = None, producer_weight: float = 0.5
    ) -> Decision:
        """The policy that is best in expectation, its rivals' regret, and what more information would be worth.

        Args:
            standard: "consumer", "total", "weighted" or the name of a measure; by default the headline measure.
            against: The comparison whose candidates are weighed; by default the study's baseline.
            producer_weight: The weight of producer surplus in the weighted standard, where consumers' is 1.
        """
        standard = standard or self.headline_measure
        standards = self.standards(producer_weight) | {measure: {measure: 1.0} for measure in self.measures}
        if standard not in standards:
            raise unknown("standard", standard, standards)
        rivals = self.rivals(against or self.baseline)
        weights = xr.DataArray(pd.Series(standards[standard]).rename_axis("measure"))

        def value(name: str) -> xr.DataArray:
            outcomes = self.draws[name].sel(policy=rivals, measure=weights["measure"])
            total = (outcomes * weights).sum("measure", skipna=False)
            return total - total.sel(policy=rivals[0], drop=True)

        parameters = self.draws["parameter_value"].to_pandas()
        return decide(standard, value("outcome").to_pandas(), value("classical").to_series(), parameters)

    def standards(self, producer_weight: float = 0.5) -> dict[str, dict[str, float]]:
        """The weight on each measure under each welfare standard that this game can judge."""
        known = {
            "consumer": {"consumer_surplus": 1.0},
            "total": {"total_surplus": 1.0},
            "weighted": {"consumer_surplus": 1.0, "producer_surplus": producer_weight},
        }
        return {name: weights for name, weights in known.items() if set(weights) <= set(self.measures)}

    def _reference(self, values: xr.DataArray) -> xr.DataArray:
        return values.copy(data=values.sel(policy=list(self.policies.values())).values)

    def _posterior_columns(self, change: xr.DataArray, level: float) -> dict[str, xr.DataArray]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # All NaN: a percentage of zero, or a counted failure.
            quantiles = [change.quantile(q, "sample").drop_vars("quantile") for q in (0.5, *tails(level))]
            return dict(zip(_LEVELS, [change.mean("sample"), *quantiles], strict=True))

    def _classical_columns(self, level: float, percent: bool) -> dict[str, xr.DataArray]:
        value, slope = self.draws["classical"], self.draws["classical_slope"]
        reference, reference_slope = self._reference(value), self._reference(slope)
        change, change_slope = value - reference, slope - reference_slope
        if percent:
            reference = reference.where(reference != 0)
            change_slope = 100 * (change_slope - change * reference_slope / reference) / abs(reference)
            change = 100 * change / abs(reference)
        variance = (change_slope**2).sum("direction", skipna=False)
        margin = norm.ppf(tails(level)[1]) * (variance**0.5 if slope.sizes["direction"] else np.nan)
        return dict(zip(_CLASSICAL, [change, change - margin, change + margin], strict=True))

    def _probability_best(self) -> xr.DataArray:
        """Among the draws where every rival was solved. Ties share the credit."""
        outcome = self.draws["outcome"]
        shares = {}
        for against in set(self.policies.values()):
            group = outcome.sel(policy=self.rivals(against))
            best = group == group.max("policy", skipna=False)
            share = (best / best.sum("policy").where(best.any("policy"))).mean("sample")
            shares[against] = share.reset_coords(drop=True).reindex(policy=list(self.policies))
        return xr.concat([shares[against].sel(policy=name) for name, against in self.policies.items()], "policy")

    def _repr_html_(self) -> str:
        notes = "".join(f"<p><strong>Warning:</strong> {escape(text)}</p>" for text in self.warnings)
        table = self.table().xs(self.headline_measure, level="measure")[[*_LEVELS, "prob_positive", "prob_best"]]
        caption = f"Change in: {escape(self.labels[self.headline_measure])} ({self.data_kind} data)"
        return f"{notes}<p>{caption}</p>{table.to_html(float_format='{:.4g}'.format)}"
