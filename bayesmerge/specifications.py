"""A study's answer under each of its specifications."""

from typing import TYPE_CHECKING

import pandas as pd

from bayesmerge.errors import unknown
from bayesmerge.fit import Fit
from bayesmerge.report.console import comparison_text
from bayesmerge.report.results import results_of
from bayesmerge.report.specifications import comparison_plot
from bayesmerge.runs.specifications import Compared

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Specifications:
    """The result of `Study.fit_specifications`.

    Attributes:
        fits: By specification; the study itself is "main".
        failures: The cause, for each specification that has no fit.
    """

    def __init__(self, compared: Compared) -> None:
        self._comparison = compared.comparison
        self._first = results_of(next(iter(compared.fits.values()))[0])
        self.fits = {name: Fit(*fitted) for name, fitted in compared.fits.items()}
        self.failures = compared.comparison.failures

    def summary(self) -> pd.DataFrame:
        """`Welfare.summary` under each specification: the content of `specifications.csv`."""
        return self._comparison.table.set_index(["specification", "policy", "measure"])

    def prediction(self) -> pd.DataFrame:
        """Leave-one-out scores, and their differences from the main study's, where the observations are the same."""
        return self._comparison.prediction.copy()

    def conclusions(self, measure: str | None = None) -> str:
        """Which conclusions hold in every specification and which do not; by default about the headline measure."""
        return " ".join(self._comparison.conclusions(self._measure(measure), self._first.spec.labels))

    def plot(self, measure: str | None = None) -> "Figure":
        """Each policy's interval under each specification."""
        measure, labels = self._measure(measure), self._first.welfare.labels if self._first.welfare else {}
        return comparison_plot(self._comparison, measure, labels.get(measure, measure), self._first.stamp)

    def __repr__(self) -> str:
        return comparison_text(self._first, self._comparison)

    def _measure(self, name: str | None) -> str:
        known = self._comparison.table["measure"].dropna().unique()
        if name is not None and name not in known:
            raise unknown("measure", name, known)
        return name or self._comparison.headline_measure
