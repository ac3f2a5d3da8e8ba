"""Which conclusions hold under every specification of a study. The specifications are never averaged."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmerge.formatting import number
from bayesmerge.welfare.result import headline_of


def _some(policies: list[str], separator: str, most: int) -> str:
    """A sentence can hold only so many policies; the table has them all."""
    more = [f"and {len(policies) - most + 1} more policies"] if len(policies) > most else []
    return separator.join(policies[: most - len(more)] + more)


@dataclass(frozen=True)
class Comparison:
    """Several fits' answers.

    Attributes:
        table: The content of `specifications.csv`. A specification that failed has one row, with no policy.
        prediction: By specification, for those with the observations of the first: the leave-one-out score `elpd`, its
            `difference` from the first's, the standard error of each, and whether the score is `valid`.
    """

    table: pd.DataFrame
    prediction: pd.DataFrame

    @property
    def failures(self) -> dict[str, str]:
        """Why each specification that has no result failed."""
        failed = self.table[self.table["policy"].isna()]
        return dict(zip(failed["specification"], failed["warning"], strict=True))

    @property
    def headline_measure(self) -> str:
        """Chosen among the measures that the most specifications have."""
        counts = self.table.groupby("measure", sort=False)["specification"].nunique()
        return headline_of(counts.index[counts == counts.max()].tolist())

    def changes(self, measure: str | None = None) -> pd.DataFrame:
        """One measure's rows, for the policies that are not their own reference."""
        table = self.table
        return table[(table["measure"] == (measure or self.headline_measure)) & (table["policy"] != table["against"])]

    def directions(self, measure: str | None = None) -> dict[str, dict[str, list[str]]]:
        """By policy, the specifications in which its whole interval "rises" or "falls", or it "may go either way"."""
        rows = self.changes(measure).dropna(subset=["lower", "upper"])
        signs = [rows["lower"] > 0, rows["upper"] < 0, (rows["lower"] == 0) & (rows["upper"] == 0)]
        rows = rows.assign(way=np.select(signs, ["rises", "falls", "does not change"], "may go either way"))
        return {
            str(policy): {str(way): list(alike["specification"]) for way, alike in own.groupby("way", sort=False)}
            for policy, own in rows.groupby("policy", sort=False)
        }

    def conclusions(self, measure: str | None = None, labels: dict[str, str] | None = None) -> list[str]:
        """What holds in all the specifications, what does not, and what limits the comparison."""
        measure = measure or self.headline_measure
        words, fitted = measure.replace("_", " "), self.table.dropna(subset="policy")["specification"].unique()
        measured = self.table.loc[self.table["measure"] == measure, "specification"].unique()
        if len(fitted) == 1:
            return ["Only one specification has a result, so there is nothing to compare.", *self._limits()]
        if len(measured) == 1:
            return [f"Only {measured[0]} measures {words}, so there is nothing to compare.", *self._limits()]
        sentences = self._signs(measure, labels or {}, len(measured))
        if absent := [name for name in fitted if name not in measured]:
            sentences.append(f"That leaves out {', '.join(absent)}, where {words} is not measured.")
        return [*sentences, *self._sizes(measure, labels or {}), *self._predictions(), *self._limits()]

    def _signs(self, measure: str, labels: dict[str, str], count: int) -> list[str]:
        words, shared = measure.replace("_", " "), dict[str, list[str]]()
        differing, incomplete = list[str](), list[str]()
        for policy, ways in self.directions(measure).items():
            label = labels.get(policy, policy)
            if [len(names) for names in ways.values()] == [count]:
                shared.setdefault(next(iter(ways)), []).append(label)
            else:
                clause = f"under {label} it " + " but ".join(f"{way} in {', '.join(n)}" for way, n in ways.items())
                (differing if len(ways) > 1 else incomplete).append(clause)
        held = "; ".join(f"{way} under {_some(policies, ', ', 6)}" for way, policies in shared.items())
        parts = {
            f"In all {count} specifications {words}": held,
            f"The sign of the change in {words} depends on the specification:": _some(differing, "; ", 3),
            f"Only some specifications give the change in {words} for every policy:": _some(incomplete, "; ", 3),
        }
        return [f"{lead} {rest}." for lead, rest in parts.items() if rest]

    def _sizes(self, measure: str, labels: dict[str, str]) -> list[str]:
        """The largest move of a median outside the first specification's interval, in widths of that interval."""
        rows = self.changes(measure)
        first = rows.groupby("policy")[["specification", "median", "lower", "upper"]].transform("first")
        beyond = np.maximum(first["lower"] - rows["median"], rows["median"] - first["upper"])
        beyond = beyond[beyond > 1e-6 * first["median"].abs()]
        if beyond.empty:
            return []
        at = (beyond / (first["upper"] - first["lower"]).clip(lower=1e-300)).idxmax()
        row, own = rows.loc[at], first.loc[at]
        return [
            f"The size depends on the specification: under {labels.get(row['policy'], row['policy'])} the change is "
            f"{number(own['median'], 2)} in {own['specification']} but {number(row['median'], 2)} in "
            f"{row['specification']}, outside the first one's interval."
        ]

    def _predictions(self) -> list[str]:
        scores = self.prediction[self.prediction["valid"].astype(bool)]
        if len(scores) < 2 or scores.index[0] != self.prediction.index[0]:
            return []
        gaps = ", ".join(
            f"{row.Index} {row.difference:+.1f} ({row.difference_error:.1f})" for row in scores[1:].itertuples()
        )
        return [
            f"Leave-one-out scores against {scores.index[0]}, with standard errors (higher predicts better): {gaps}."
        ]

    def _limits(self) -> list[str]:
        warned = self.table.dropna(subset="policy").query("warning != ''")["specification"].unique()
        unhealthy = [f"These fits are not healthy, so do not lean on them: {', '.join(warned)}."] if len(warned) else []
        return [*(f"{name}: {cause}" for name, cause in self.failures.items()), *unhealthy]
