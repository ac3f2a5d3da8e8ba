"""A study's answer under each of its specifications."""

from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from bayesmerge.errors import unknown
from bayesmerge.fit import Fit
from bayesmerge.report.page import comparison_html
from bayesmerge.report.results import results_of
from bayesmerge.report.specifications import comparison_strips
from bayesmerge.report.summary import comparison_text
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
        self._first = replace(results_of(next(iter(compared.fits.values()))[0]), comparison=compared.comparison)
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
        from bayesmerge.report.drawing import strips_plot  # matplotlib is slow to import.

        return strips_plot(comparison_strips(self._first, self._comparison, self._measure(measure)), self._first.stamp)

    def __repr__(self) -> str:
        return comparison_text(self._first)

    def _repr_html_(self) -> str:
        return comparison_html(self._first)

    def _measure(self, name: str | None) -> str:
        known = self._comparison.table["measure"].dropna().unique()
        if name is not None and name not in known:
            raise unknown("measure", name, known)
        return name or self._comparison.headline_measure
