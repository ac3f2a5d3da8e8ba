"""Minimisation and curvature for objectives that are costly, badly scaled, and NaN where a solve fails."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.optimize import minimize as scipy_minimize

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""Returns a value and its gradient, both NaN where it cannot be computed."""

_DIFFERENCE_STEP = 0.02  # In standard deviations: far above solver noise, and wide enough to average over small kinks.


class Whitened:
    """An objective in coordinates z, with x = centre + scale @ z, that remembers its last evaluation.

    Where it fails it returns `penalty`, which makes a line search step back.
    """

    def __init__(self, objective: Objective, centre: np.ndarray, scale: np.ndarray, penalty: float) -> None:
        self.objective, self.centre, self.scale, self.penalty = objective, centre, scale, penalty
        self.box: tuple[Any, Any] = (-np.inf, np.inf)
        self._last: tuple[bytes, tuple[float, np.ndarray]] | None = None

    def point(self, z: np.ndarray) -> np.ndarray:
        return np.clip(self.centre + self.scale @ z, *self.box)

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        if self._last is None or self._last[0] != z.tobytes():
            value, gradient = self.objective(self.point(z))
            result = (value, self.scale.T @ gradient) if np.isfinite(value) else (self.penalty, np.zeros_like(z))
            self._last = (z.tobytes(), result)
        return self._last[1][0], self._last[1][1].copy()

    def within(self, lower: np.ndarray, upper: np.ndarray) -> list[dict[str, Any]]:
        """Keep evaluations inside finite bounds on x, and return those bounds as SLSQP constraints."""
        self.box = (lower, upper)
        size = np.linalg.norm(self.scale, axis=1)
        matrix = np.vstack([self.scale, -self.scale]) / np.tile(size, 2)[:, None]
        slack = np.concatenate([self.centre - lower, upper - self.centre]) / np.tile(size, 2)
        return [{"type": "ineq", "fun": lambda z: slack + matrix @ z, "jac": lambda z: matrix}]


def minimize(
    objective: Objective, start: np.ndarray, scale: np.ndarray, bounds: Sequence[np.ndarray] | None = None
) -> np.ndarray:
    """A local minimum by quasi-Newton steps. `scale @ scale.T` is a guess at the inverse Hessian."""
    first = objective(start)[0]
    whitened = Whitened(objective, start, scale, penalty=first + 1e3)
    constraints = whitened.within(*bounds) if bounds else []
    options = {"ftol": 1e-8, "maxiter": 100}
    z = scipy_minimize(
        whitened, np.zeros(len(start)), jac=True, method="SLSQP", constraints=constraints, options=options
    ).x
    return whitened.point(z) if whitened(z)[0] <= first else start


def curvature(objective: Objective, point: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The Hessian along the columns of `scale`, by differences of exact gradients.

    Second derivatives by automatic differentiation would need every solver's adjoint to be differentiable too.
    """
    columns = []
    for direction in _DIFFERENCE_STEP * scale.T:
        ahead, behind = objective(point + direction)[1], objective(point - direction)[1]
        change = (ahead - behind) / 2
        if np.isnan(change).any():
            centre = objective(point)[1]
            change = centre - behind if np.isnan(ahead).any() else ahead - centre
        columns.append(scale.T @ change / _DIFFERENCE_STEP)
    hessian = np.array(columns)
    return (hessian + hessian.T) / 2


def rescale(scale: np.ndarray, hessian: np.ndarray, widest: float) -> np.ndarray:
    """The scale that whitens `hessian` (taken along `scale`), widening no direction by more than `widest` times."""
    if not np.isfinite(hessian).all():
        return scale
    values, vectors = np.linalg.eigh(hessian)
    return scale @ vectors / np.sqrt(np.maximum(np.abs(values), widest**-2))
