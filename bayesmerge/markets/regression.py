"""Linear first steps: least squares with fixed effects, and instrumental variables by GMM."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from bayesmerge.errors import InputError

__all__ = ["Regression", "linear_gmm", "ols"]

Errors = Literal["classical", "robust"]


@dataclass(frozen=True)
class Regression:
    """A fitted linear equation.

    Attributes:
        coefficients: By regressor. `constant` is the intercept at each effect's first level.
        covariance: Of the coefficients.
        loadings: (regressors, rows); at the final weights, the coefficients are `loadings @ outcome`.
        effects: For each fixed effect, its value by level; the first level to appear is zero.
        residuals: By row of the data.
        adjusted_r2: With the fixed effects counted as regressors.
        first_stage_f: By endogenous regressor, the F statistic of the excluded instruments.
        hansen_j: The overidentification statistic; `None` unless two-step and overidentified.
    """

    coefficients: pd.Series
    covariance: pd.DataFrame
    loadings: np.ndarray
    effects: dict[str, pd.Series]
    residuals: pd.Series
    adjusted_r2: float
    first_stage_f: dict[str, float]
    hansen_j: float | None

    @property
    def standard_errors(self) -> pd.Series:
        """By regressor."""
        return pd.Series(np.sqrt(np.diag(self.covariance)), index=self.coefficients.index)

    def summary(self) -> pd.DataFrame:
        """A row a regressor, with its estimate and standard error."""
        return pd.DataFrame({"estimate": self.coefficients, "standard_error": self.standard_errors})


def ols(
    data: pd.DataFrame,
    outcome: str,
    regressors: Sequence[str],
    *,
    effects: Sequence[str] = (),
    errors: Errors = "robust",
) -> Regression:
    """Regress the column `outcome` on a constant, `regressors` and dummies for `effects`.

    Robust errors are White's with the degrees-of-freedom correction (HC1).
    """
    return linear_gmm(data, outcome, (), (), exogenous=regressors, effects=effects, steps=1, errors=errors)


def linear_gmm(
    data: pd.DataFrame,
    outcome: str,
    endogenous: Sequence[str],
    instruments: Sequence[str],
    *,
    exogenous: Sequence[str] = (),
    effects: Sequence[str] = (),
    steps: Literal[1, 2] = 2,
    errors: Errors = "robust",
) -> Regression:
    """Instrumental variables: two-stage least squares (`steps=1`) or efficient two-step GMM.

    `instruments` are the excluded ones; a constant, `exogenous` and dummies for `effects`
    instrument themselves. With classical errors the two steps coincide.
    """
    if errors not in ("classical", "robust"):
        raise InputError(f'errors is {errors!r}. Give "robust" or "classical".')
    if steps not in (1, 2):
        raise InputError(f"steps is {steps!r}. Give 1 for two-stage least squares, or 2 for efficient GMM.")
    if len(instruments) < len(endogenous):
        raise InputError(
            f"The equation for {outcome} has {len(endogenous)} endogenous regressors but "
            f"{len(instruments)} excluded instruments. Give at least one instrument for each."
        )
    y = _numbers(data, [outcome])[:, 0]
    levels = {name: pd.factorize(_column(data, name)) for name in effects}
    dummies = [np.eye(len(labels))[codes, 1:] for codes, labels in levels.values()]
    included = np.column_stack([_numbers(data, exogenous), np.ones(len(data)), *dummies])
    x = np.column_stack([_numbers(data, endogenous), included])
    z = np.column_stack([_numbers(data, instruments), included])
    others = [
        *exogenous,
        "the constant",
        *(f"the effects of {n}" for n, (_, labels) in levels.items() for _ in labels[1:]),
    ]
    _require_rank(z, [*instruments, *others], f"The exogenous variables in the equation for {outcome}")
    rows, size = x.shape

    basis = np.linalg.qr(z)[0]  # orthonormal instruments make the first step's weight the identity
    _require_rank(basis @ (basis.T @ x), [*endogenous, *others], f"The instrumented regressors for {outcome}")
    loading = np.linalg.pinv(basis.T @ x) @ basis.T  # the estimate is loading @ y
    residuals = y - x @ (loading @ y)
    hansen_j = None
    if steps == 2 and z.shape[1] > size:
        spread = np.abs(residuals) if errors == "robust" else np.full(rows, residuals.std())
        whitened = np.linalg.solve(np.linalg.qr(basis * spread[:, None])[1].T, basis.T)
        loading = np.linalg.pinv(whitened @ x) @ whitened
        residuals = y - x @ (loading @ y)
        hansen_j = float(np.sum((whitened @ residuals) ** 2))

    squares = residuals**2 if errors == "robust" else np.mean(residuals**2)
    names = [*endogenous, *exogenous, "constant"]
    estimate, named = loading @ y, loading[: len(names)]
    covariance = (named * squares) @ named.T * rows / (rows - size)
    fitted_effects, start = {}, len(names)
    for name, (_, labels) in levels.items():
        stop = start + len(labels) - 1
        fitted_effects[name] = pd.Series(np.r_[0.0, estimate[start:stop]], index=labels, name=name)
        start = stop
    return Regression(
        coefficients=pd.Series(estimate[: len(names)], index=names),
        covariance=pd.DataFrame(covariance, index=names, columns=names),
        loadings=named,
        effects=fitted_effects,
        residuals=pd.Series(residuals, index=data.index),
        adjusted_r2=float(1 - residuals @ residuals / (rows - size) / y.var(ddof=1)),
        first_stage_f={name: _exclusion_f(x[:, column], included, z) for column, name in enumerate(endogenous)},
        hansen_j=hansen_j,
    )


def _exclusion_f(regressor: np.ndarray, included: np.ndarray, z: np.ndarray) -> float:
    restricted, full = (
        np.sum((regressor - design @ np.linalg.lstsq(design, regressor, rcond=None)[0]) ** 2)
        for design in (included, z)
    )
    excluded = z.shape[1] - included.shape[1]
    return float((restricted - full) / excluded / (full / (len(z) - z.shape[1])))


def _column(data: pd.DataFrame, name: str) -> pd.Series:
    if name not in data:
        raise InputError(f"The regression needs a column {name!r}; the table has {list(data)}.")
    if data[name].isna().any():
        row = data.index[data[name].isna()][0]
        raise InputError(f"Column {name!r} is empty in row {row}. Fill it in or drop the row.")
    return data[name]


def _numbers(data: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    values = np.empty((len(data), len(names)))
    for position, name in enumerate(names):
        values[:, position] = pd.to_numeric(_column(data, name), errors="coerce")
        if not (finite := np.isfinite(values[:, position])).all():
            raise InputError(
                f"Column {name!r} is not a finite number in row {data.index[~finite][0]}. "
                "Correct it; a logarithm of zero is a common cause."
            )
    return values


def _require_rank(design: np.ndarray, names: Sequence[str], subject: str) -> None:
    rows, size = design.shape
    if rows <= size:
        raise InputError(f"{subject} need more than {size} rows, and there are {rows}. Add data or drop a variable.")
    norms = np.linalg.norm(design, axis=0)
    _, singular_values, directions = np.linalg.svd(design / np.where(norms > 0, norms, 1.0), full_matrices=False)
    involved = np.abs(directions[singular_values <= 1e-10]).max(axis=0, initial=0.0) > 1e-6
    if involved.any():
        culprits = ", ".join(dict.fromkeys(name for name, blamed in zip(names, involved, strict=True) if blamed))
        raise InputError(
            f"{subject} are collinear: {culprits}. Drop a variable that is constant, repeats the others "
            "or does not vary within a fixed effect."
        )
