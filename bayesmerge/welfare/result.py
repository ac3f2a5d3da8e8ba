"""Welfare changes, paired by draw, with their intervals."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from html import escape
from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr

from bayesmerge.errors import FitWarning, unknown
from bayesmerge.formatting import estimate_and_interval, probability
from bayesmerge.inference.classical.estimate import critical_value
from bayesmerge.numerics.intervals import MAX_END_ERROR, end_errors, quantiles, tails
from bayesmerge.welfare.branches import jumps_move_an_end
from bayesmerge.welfare.decision import Decision, decide, probability_best

_LEVELS = ["mean", "median", "lower", "upper"]
_ERRORS = ["lower_error", "upper_error"]
_CLASSICAL = ["classical", "classical_lower", "classical_upper"]
_ROUNDING, _ERROR_PER_RESIDUAL, _COARSEST = 1e-14, 10, 1e-6  # See `Welfare._resolution`.


def headline_of(measures: Sequence[str]) -> str:
    """Total surplus where the game knows it, else its first measure."""
    return "total_surplus" if "total_surplus" in measures else measures[0]


def labelled(table: pd.DataFrame, data_kind: str, problems: Sequence[str]) -> pd.DataFrame:
    """A result table that carries its kind of data and any warnings wherever it is copied."""
    for problem in problems:
        warnings.warn(problem, FitWarning, stacklevel=3)
    table = table.assign(data_kind=data_kind)
    return table.assign(warning=" ".join(problems)) if problems else table


def _listed(counts: dict[str, int]) -> str:
    return ", ".join(f"{name} ({count})" for name, count in counts.items() if count)


@dataclass(frozen=True)
class Welfare:
    """Outcomes of each policy at each posterior draw.

    Attributes:
        draws: `outcome` by sample, policy and measure; `converged` and `residual` by sample and policy; and more.
        labels: What each measure is, with its unit.
        degrees_of_freedom: Those of the classical estimate.
    """

    draws: xr.Dataset
    labels: dict[str, str]
    data_kind: str
    baseline: str
    fit_warnings: tuple[str, ...] = ()
    level: float = 0.95
    degrees_of_freedom: float | None = None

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
        return headline_of(self.measures)

    @property
    def failed_solves(self) -> dict[str, int]:
        """The number of draws without an equilibrium, by policy."""
        return dict(zip(self.policies, (~self.draws["converged"]).sum("sample").values.tolist(), strict=True))

    @property
    def branch_ends(self) -> dict[str, int]:
        """By policy, the number of draws at which the equilibrium that it starts from vanishes as it is brought in."""
        return dict(zip(self.policies, self.draws["branch_ended"].sum("sample").values.tolist(), strict=True))

    @cached_property
    def end_noise(self) -> pd.Series:
        """By policy, the larger Monte Carlo error of the headline interval's ends, as a share of its width.

        An interval that is narrower than the median of the policies' is judged by that median: its ends need be no
        more precise than the comparison is, and one that lies in a long thin tail may need ten thousand draws.
        """
        return self._end_noise(beside_others=True)

    @cached_property
    def own_end_noise(self) -> pd.Series:
        """The same, with every interval judged by its own width."""
        return self._end_noise(beside_others=False)

    def _end_noise(self, beside_others: bool) -> pd.Series:
        outcome = self.draws["outcome"].sel(measure=self.headline_measure)
        change = (outcome - self._reference(outcome)).values
        lower, upper = quantiles(change, tails(self.level))
        # A change that is the same at every draw has a width of rounding error alone.
        varies = upper - lower > 1e-6 * np.abs(quantiles(outcome.values, [0.5])[0])
        floor = np.median((upper - lower)[varies]) if beside_others and varies.any() else 0.0
        noise = end_errors(change, self.level).max(axis=0) / np.where(varies, np.maximum(upper - lower, floor), np.inf)
        # Until a draw lies beyond each end, the ends are extrapolated, and nothing measures their error.
        unmeasured = varies & (np.isfinite(change).sum(axis=0) + 1 < 1 / tails(self.level)[0] - 1e-9)
        return pd.Series(np.where(unmeasured, np.inf, np.nan_to_num(noise)), list(self.policies))

    @property
    def warnings(self) -> list[str]:
        """The fit's own warnings, then any about failed solves, branches that end and noisy intervals."""
        found, count = list(self.fit_warnings), self.draws.sizes["sample"]
        if failed := _listed(self.failed_solves):
            found.append(
                f"The equilibrium was not found at some of the {count} welfare draws: {failed}. "
                "Those draws are left out of that policy's intervals. Soften the policy or tighten the priors."
            )
        if self._jumps_matter():
            found.append(f"{self.remarks[0]} That is enough to move an interval: say so, or try a milder policy.")
        if len(noisy := self.end_noise[self.end_noise > MAX_END_ERROR]):
            size = f"{noisy.max():.0%} of its width" if np.isfinite(noisy.max()) else "unknown"
            found.append(
                f"The run stopped short at {count} welfare draws: the Monte Carlo error of an interval's end is {size} "
                f"for {self.headline_measure} under {noisy.idxmax()}, and should be below {MAX_END_ERROR:.0%}. "
                "Raise sampler.welfare_draws and sampler.draws."
            )
        return found

    def _jumps_matter(self) -> bool:
        """Whether an end of a headline interval rests on the jumps: they fill its tail, and are large enough."""
        change = self.changes().sel(measure=self.headline_measure).values
        moved = jumps_move_an_end(change, self.draws["branch_jump"].values, self.level)
        return bool(np.any(moved & (self.draws["branch_ended"].mean("sample").values > tails(self.level)[0])))

    def _largest_jump(self) -> str:
        largest = float(self.draws["branch_jump"].max())
        return f", of up to {largest:.2g} in {self.headline_measure}" if np.isfinite(largest) else ""

    @property
    def remarks(self) -> list[str]:
        """What a reader must know about the changes, even in a healthy fit."""
        followed = dict(zip(self.policies, self.draws["followed"].sum("sample").values.tolist(), strict=True))
        ended = ", ".join(
            f"{name} ({count} of the {followed[name]} followed)" for name, count in self.branch_ends.items() if count
        )
        sentence = (
            f"At some of the {self.draws.sizes['sample']} welfare draws the equilibrium's branch ends as the policy is "
            f"brought in: {ended}. There the change includes a jump to another equilibrium{self._largest_jump()}."
        )
        remarks, own = [sentence] if ended else [], self.own_end_noise
        if rough := ", ".join(own.index[(own > MAX_END_ERROR) & (self.end_noise <= MAX_END_ERROR)]):
            remarks.append(
                f"The run stopped short of fixing each end of the interval for {self.headline_measure} to "
                f"{MAX_END_ERROR:.0%} of its own width under: {rough}. The error is small beside the other policies' "
                "intervals; lower_error and upper_error in welfare.csv give it."
            )
        return remarks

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
        change = (outcome - reference).where(lambda change: ~(abs(change) <= self._resolution), 0.0)
        return 100 * change / abs(reference).where(abs(reference) > self._resolution) if percent else change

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
        table = table.assign(against=policy.map(self.policies), failed_solves=policy.map(self.failed_solves))
        # The errors come last, so that scripts which read the other columns by position keep working.
        errors = [name for name in table if "_error" in name]
        return table.drop(columns=errors).join(table[errors]).assign(branch_ends=policy.map(self.branch_ends))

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
            outcomes = self._with_ties(name, rivals).sel(measure=weights["measure"])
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

    @cached_property
    def _resolution(self) -> xr.DataArray:
        """The size up to which a change, or its reference, is only what two solves leave unsolved, and so is zero.

        Otherwise a policy that changes nothing would raise every measure with probability one half.
        """
        residual = self.draws["residual"] + self._reference(self.draws["residual"])
        share = (_ROUNDING + _ERROR_PER_RESIDUAL * residual.fillna(0.0)).clip(max=_COARSEST)
        return abs(self._reference(self.draws["outcome"])).clip(min=1.0) * share

    @cached_property
    def _classical_resolution(self) -> xr.DataArray:
        """The residuals at the classical estimate are not kept, so the typical draw's stand for them."""
        return self._resolution.fillna(0.0).median("sample")

    def _with_ties(self, name: str, rivals: list[str]) -> xr.DataArray:
        """The rivals' `outcome` or `classical`, made equal where no solve can tell them apart."""
        values = self.draws[name].sel(policy=rivals).transpose("policy", ...)
        resolution = self._resolution if name == "outcome" else self._classical_resolution
        errors, tied = resolution.sel(policy=rivals).transpose(*values.dims).values, values.values.copy()
        for earlier, later in combinations(range(len(rivals)), 2):
            np.copyto(tied[later], tied[earlier], where=abs(tied[later] - tied[earlier]) <= errors[later])
        return values.copy(data=tied).transpose(*self.draws[name].dims)

    def _posterior_columns(self, change: xr.DataArray, level: float) -> dict[str, xr.DataArray]:
        mean = change.mean("sample")
        figures = [*quantiles(change.values, [0.5, *tails(level)]), *end_errors(change.values, level)]
        return {"mean": mean} | {n: mean.copy(data=v) for n, v in zip([*_LEVELS[1:], *_ERRORS], figures, strict=True)}

    def _classical_columns(self, level: float, percent: bool) -> dict[str, xr.DataArray]:
        value, slope = self.draws["classical"], self.draws["classical_slope"]
        reference, reference_slope = self._reference(value), self._reference(slope)
        change, change_slope = value - reference, slope - reference_slope
        change = change.where(~(abs(change) <= self._classical_resolution), 0.0)
        if percent:
            reference = reference.where(abs(reference) > self._classical_resolution)
            change_slope = 100 * (change_slope - change * reference_slope / reference) / abs(reference)
            change = 100 * change / abs(reference)
        variance = (change_slope**2).sum("direction", skipna=False)
        margin = critical_value(level, self.degrees_of_freedom) * (
            variance**0.5 if slope.sizes["direction"] else np.nan
        )
        return dict(zip(_CLASSICAL, [change, change - margin, change + margin], strict=True))

    def _probability_best(self) -> xr.DataArray:
        outcome = self.draws["outcome"]
        shares = pd.DataFrame(np.nan, list(self.policies), self.measures)
        for against in set(self.policies.values()):
            rivals = self.rivals(against)
            own = [name for name in rivals if self.policies[name] == against]
            group = self._with_ties("outcome", rivals).values
            for index, measure in enumerate(self.measures):
                shares.loc[own, measure] = probability_best(pd.DataFrame(group[..., index], columns=rivals))[own]
        return outcome.isel(sample=0, drop=True).copy(data=shares.to_numpy())

    def __repr__(self) -> str:
        caption, table, notes = self._short_summary()
        return "\n".join([*(f"WARNING: {text}" for text in self.warnings), caption, table.to_string(), *notes])

    def _repr_html_(self) -> str:
        caption, table, notes = self._short_summary()
        alerts = "".join(f"<p><strong>Warning:</strong> {escape(text)}</p>" for text in self.warnings)
        return f"{alerts}<p>{escape(caption)}</p>{table.to_html()}<p>{escape(' '.join(notes))}</p>"

    def _short_summary(self) -> tuple[str, pd.DataFrame, list[str]]:
        rows = {
            policy: (row["against"], *estimate_and_interval(row), probability(row["prob_positive"]))
            for policy, row in self.table().xs(self.headline_measure, level="measure").to_dict("index").items()
            if policy != row["against"]
        }
        columns = ["Against", "Mean", f"{100 * self.level:g}% credible", "P(rise)"]
        caption = f"Change in: {self.labels[self.headline_measure]}. From {self.data_kind} data."
        rest = f"summary() has all {len(self.measures)} measures and the classical figures."
        return caption, pd.DataFrame.from_dict(rows, orient="index", columns=columns), [*self.remarks, rest]
