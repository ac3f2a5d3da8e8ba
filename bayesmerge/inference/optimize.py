"""Minimisation and curvature for objectives that are costly, badly scaled, and NaN where a solve fails."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize as scipy_minimize

from bayesmerge.tasks.runner import side_by_side

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""Returns a value and its gradient, both NaN where it cannot be computed."""

_NARROW_STEP, _WIDE_STEP = 0.02, 0.7  # In standard deviations. The first is far above solver noise.


class Enough(Exception):
    """Raised by an objective to end the search that is calling it."""


class Curvature(NamedTuple):
    """A Hessian. On a kink there is none, and it is the mean curvature over most of a standard deviation each way."""

    hessian: np.ndarray
    kinked: bool


class Whitened:
    """An objective in coordinates z, with x = centre + scale @ z, that solves no point twice.

    Where it fails it returns `penalty`, which makes a line search step back.
    """

    def __init__(self, objective: Objective, centre: np.ndarray, scale: np.ndarray, penalty: float) -> None:
        self.objective, self.centre, self.scale, self.penalty = remembering(objective), centre, scale, penalty
        self.box: tuple[Any, Any] = (-np.inf, np.inf)

    def point(self, z: np.ndarray) -> np.ndarray:
        return np.clip(self.centre + self.scale @ z, *self.box)

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.objective(self.point(z))
        return (value, self.scale.T @ gradient) if np.isfinite(value) else (self.penalty, np.zeros_like(z))

    def within(self, lower: np.ndarray, upper: np.ndarray) -> list[dict[str, Any]]:
        """Keep evaluations inside finite bounds on x, and return those bounds as SLSQP constraints."""
        self.box = (lower, upper)
        size = np.linalg.norm(self.scale, axis=1)
        matrix = np.vstack([self.scale, -self.scale]) / np.tile(size, 2)[:, None]
        slack = np.concatenate([self.centre - lower, upper - self.centre]) / np.tile(size, 2)
        return [{"type": "ineq", "fun": lambda z: slack + matrix @ z, "jac": lambda z: matrix}]


def remembering(objective: Objective) -> Objective:
    """The same objective, which solves no point twice."""
    known: dict[bytes, tuple[float, np.ndarray]] = {}

    def remembered(point: np.ndarray) -> tuple[float, np.ndarray]:
        key = point.tobytes()
        if key not in known:
            known[key] = objective(point)
        return known[key]

    return remembered


def minimize(
    objective: Objective,
    start: np.ndarray,
    scale: np.ndarray,
    bounds: Sequence[np.ndarray] | None = None,
    tolerance: float = 1e-8,
) -> np.ndarray:
    """A local minimum by quasi-Newton steps. `scale @ scale.T` is a guess at the inverse Hessian."""
    objective = remembering(objective)
    first = objective(start)[0]
    whitened = Whitened(objective, start, scale, penalty=first + 1e3)
    constraints = whitened.within(*bounds) if bounds else []
    options = {"ftol": tolerance, "maxiter": 100}
    z = scipy_minimize(
        whitened, np.zeros(len(start)), jac=True, method="SLSQP", constraints=constraints, options=options
    ).x
    return whitened.point(z) if whitened(z)[0] <= first else start


def curvature(objective: Objective, point: np.ndarray, scale: np.ndarray) -> Curvature:
    """The Hessian along the columns of `scale`, by differences of exact gradients.

    Second derivatives by automatic differentiation would need every solver's adjoint to be differentiable too.
    """
    hessian, bend = _differences(objective, point, scale, _NARROW_STEP)
    # On a kink, the gradient jumps on one side only. Optimisers end on kinks, so this is no rare accident.
    if not bend > 0.2 * np.linalg.norm(hessian) + 0.05:
        return Curvature(hessian, kinked=False)
    wide = _differences(objective, point, scale, _WIDE_STEP)[0]
    return Curvature(wide, kinked=True) if np.isfinite(wide).all() else Curvature(hessian, kinked=False)


def _differences(objective: Objective, point: np.ndarray, scale: np.ndarray, step: float) -> tuple[np.ndarray, float]:
    """The Hessian, and how far those from the two sides differ. Where one side fails, the other stands for both."""
    centre = objective(point)[1]
    moved = side_by_side(lambda move: objective(point + move)[1], [*(step * scale.T), *(-step * scale.T)])
    ahead, behind = np.split((np.array(moved) - centre) @ scale / step, 2)
    behind = -behind
    ahead, behind = np.where(np.isnan(ahead), behind, ahead), np.where(np.isnan(behind), ahead, behind)
    hessian = (ahead + behind) / 2
    return (hessian + hessian.T) / 2, float(np.linalg.norm(ahead - behind)) / 2


def rescale(scale: np.ndarray, hessian: np.ndarray, widest: float) -> np.ndarray:
    """The scale that whitens `hessian` (taken along `scale`), widening no direction by more than `widest` times."""
    if not np.isfinite(hessian).all():
        return scale
    values, vectors = np.linalg.eigh(hessian)
    return scale @ vectors / np.sqrt(np.maximum(np.abs(values), widest**-2))
