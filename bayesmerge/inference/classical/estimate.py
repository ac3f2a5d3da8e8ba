"""The result of a classical estimator."""

from dataclasses import asdict, dataclass, field
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm, t

from bayesmerge.formatting import interval, number


def critical_value(level: float, degrees_of_freedom: float | None) -> float:
    """How many standard errors an interval reaches to each side."""
    return float((norm() if degrees_of_freedom is None else t(degrees_of_freedom)).ppf((1 + level) / 2))


@dataclass(frozen=True)
class Estimate:
    """Point estimates with their uncertainty.

    Attributes:
        method: "mle", "gmm", or the name of one of the game's own estimators.
        log_likelihood: At the estimate; None for GMM.
        covariance: In the order of `estimates`. NaN for a parameter that is not identified, or an MLE at a bound.
        likelihood_ratio: Profile-likelihood intervals at `level`, where they were computed and verified.
        notes: What a reader must know before quoting the numbers.
        data_kind: "real", "simulated" or "user", once the estimate is that of a study.
        degrees_of_freedom: Of the Student t behind Wald's intervals; None for a normal.
    """

    method: str
    converged: bool
    log_likelihood: float | None
    estimates: dict[str, float]
    covariance: np.ndarray
    level: float = 0.95
    likelihood_ratio: dict[str, tuple[float, float]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    data_kind: str = ""
    degrees_of_freedom: float | None = None

    @property
    def standard_errors(self) -> dict[str, float]:
        """From the Hessian (MLE) or the sandwich formula (GMM)."""
        return dict(zip(self.estimates, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    @property
    def remarks(self) -> tuple[str, ...]:
        """The notes, led by a failure to converge."""
        return self.notes if self.converged else ("It did not converge, so no figure is shown.", *self.notes)

    def table(self, level: float | None = None) -> pd.DataFrame:
        """A row a parameter. `lower` and `upper` are the likelihood-ratio interval where there is one, else Wald's."""
        level = self.level if level is None else level
        table = pd.DataFrame({"estimate": self.estimates, "standard_error": self.standard_errors})
        margin = critical_value(level, self.degrees_of_freedom) * table["standard_error"]
        table["lower"] = table["wald_lower"] = table["estimate"] - margin
        table["upper"] = table["wald_upper"] = table["estimate"] + margin
        table["interval"] = "wald"
        for name, (lower, upper) in self.likelihood_ratio.items() if level == self.level else ():
            table.loc[name, ["lower", "upper", "interval"]] = [lower, upper, "likelihood ratio"]
        columns = ["estimate", "standard_error", "lower", "upper", "interval", "wald_lower", "wald_upper"]
        return table[columns].assign(data_kind=self.data_kind).rename_axis("parameter")

    def __str__(self) -> str:
        caption, table = self._short_summary()
        return "\n".join([caption, table.to_string(), *self.notes])

    def _repr_html_(self) -> str:
        caption, table = self._short_summary()
        return f"<p>{escape(caption)}</p>{table.to_html()}" + "".join(f"<p>{escape(note)}</p>" for note in self.notes)

    def _short_summary(self) -> tuple[str, pd.DataFrame]:
        rows = {
            name: (
                number(row["estimate"]),
                number(row["standard_error"], 3),
                interval(row["lower"], row["upper"]),
                row["interval"],
            )
            for name, row in self.table().to_dict("index").items()
        }
        columns = ["Estimate", "Standard error", f"{100 * self.level:g}% confidence", "Interval"]
        caption = self.method.upper() + (f" on {self.data_kind} data" if self.data_kind else "")
        caption += ", converged" if self.converged else ", NOT CONVERGED"
        caption += "" if self.log_likelihood is None else f", log-likelihood {self.log_likelihood:.3f}"
        return caption, pd.DataFrame.from_dict(rows, orient="index", columns=columns)

    def to_record(self) -> dict[str, Any]:
        """Plain values, for a saved fit, which has the kind of data elsewhere."""
        record = asdict(self) | {"covariance": self.covariance.tolist(), "converged": bool(self.converged)}
        del record["data_kind"]
        return record

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Estimate":
        """The inverse of `to_record`."""
        intervals = {name: tuple(ends) for name, ends in record["likelihood_ratio"].items()}
        restored: dict[str, Any] = {
            "covariance": np.array(record["covariance"], float),
            "notes": tuple(record["notes"]),
        }
        restored["likelihood_ratio"] = intervals
        return cls(**record | restored)
