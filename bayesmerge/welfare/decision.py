"""Choosing a policy under uncertainty: expected gain, regret, and the value of knowing each parameter."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Decision:
    """A choice among policies under one standard, from the draws at which all of them were solved.

    Attributes:
        best: The policy with the highest expected gain; None if there is no such draw.
        tied: Other policies with the same gain as `best` at every draw.
        classical_best: The policy that is best at the classical estimate.
        table: By policy, `expected_gain`, `expected_regret` (the loss against the best policy of each draw) and
            `prob_best` (the chance of being the best, which tied policies share).
        value_of_information: By parameter, the expected gain from learning it alone before choosing. That of learning
            them all is the best policy's regret.
    """

    standard: str
    best: str | None
    tied: tuple[str, ...]
    classical_best: str | None
    table: pd.DataFrame
    value_of_information: pd.Series
    draws: int

    @property
    def confidence(self) -> float:
        """The chance that `best`, or a policy that is tied with it, is the best."""
        return float(self.table["prob_best"][[self.best, *self.tied]].sum()) if self.best else np.nan


def probability_best(values: pd.DataFrame) -> pd.Series:
    """The chance that each column is the highest, among the rows where all are known. Ties share the credit."""
    known = values.dropna().to_numpy()
    if not len(known):
        return pd.Series(np.nan, values.columns)
    best = known == known.max(axis=1, keepdims=True)
    return pd.Series((best / best.sum(axis=1, keepdims=True)).mean(axis=0), values.columns)


def decide(standard: str, gains: pd.DataFrame, classical: pd.Series, parameters: pd.DataFrame) -> Decision:
    """`gains` is (draws, policies), `classical` the same at the classical estimate, `parameters` (draws, names)."""
    gains = gains.dropna()
    regret = gains.rsub(gains.max(axis=1), axis=0)
    table = pd.DataFrame(
        {"expected_gain": gains.mean(), "expected_regret": regret.mean(), "prob_best": probability_best(gains)}
    )
    if gains.empty:
        return Decision(standard, None, (), None, table, pd.Series(dtype=float), 0)
    best = str(table["expected_gain"].idxmax())
    tied = tuple(str(name) for name in gains if name != best and gains[name].equals(gains[best]))
    uncertain = parameters.loc[gains.index, parameters.nunique() > 1]
    worth = pd.Series(
        {name: _worth_of_knowing(values, gains.to_numpy()) for name, values in uncertain.items()}, dtype=float
    )
    worth = worth.clip(0, table["expected_regret"][best]).sort_values(ascending=False)
    classical_best = None if classical.isna().any() else str(classical.idxmax())
    return Decision(standard, best, tied, classical_best, table, worth, len(gains))


def _worth_of_knowing(parameter: pd.Series, gains: np.ndarray) -> float:
    """The mean of the best conditional gain less the best mean gain, by a cubic regression on the parameter's rank."""
    basis = np.polynomial.legendre.legvander(2 * parameter.rank(pct=True).to_numpy() - 1, 3)
    conditional = basis @ np.linalg.lstsq(basis, gains)[0]
    return float(conditional.max(axis=1).mean() - gains.mean(axis=0).max())
