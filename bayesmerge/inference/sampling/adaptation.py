"""The short warm-up of NUTS: the step size, and a correction to the curvature at the mode."""

from math import exp, log, sqrt
from typing import NamedTuple

import numpy as np

_LAPLACE_WEIGHT = 5.0  # The curvature at the mode counts as this many draws.


class StepSize(NamedTuple):
    """Dual averaging (Hoffman and Gelman 2014, algorithm 5), centred on a step that is already about right.

    The usual centre of ten times the step, and the usual gain, throw early trajectories far into the tails, where
    solves are slow or fail, and leave a final step that is needlessly short.
    """

    centre: float
    current: float
    average: float
    shortfall: float
    updates: float

    @classmethod
    def starting_at(cls, step: float) -> "StepSize":
        return cls(step, step, step, 0.0, 0.0)

    def updated(self, acceptance: float, target: float) -> "StepSize":
        updates = self.updates + 1
        shortfall = self.shortfall + (target - acceptance - self.shortfall) / (updates + 10)
        current = self.centre * exp(max(-sqrt(updates) / 0.2 * shortfall, -50.0))
        weight = updates**-0.75
        average = exp(weight * log(current) + (1 - weight) * log(self.average))
        return StepSize(self.centre, current, average, shortfall, updates)


def scale_updates(warmup: int) -> tuple[int, int]:
    """The transitions after which the scale is estimated again; the last third tunes the step alone."""
    return warmup // 3, 2 * warmup // 3


def adapted_scale(visited: np.ndarray) -> np.ndarray:
    """A root of the covariance that best whitens the points and gradients in `visited` (draws, 2, parameters).

    It is the geometric mean of the points' covariance and the inverse of the gradients'. For a normal posterior that
    is exact after a handful of draws, where the points' covariance alone needs hundreds. Both come whitened by the
    Laplace approximation.
    """
    points, gradients = (visited - visited.mean(axis=0)).transpose(1, 2, 0)
    shrinkage = _LAPLACE_WEIGHT * np.eye(len(points))
    spread, steepness = points @ points.T + shrinkage, gradients @ gradients.T + shrinkage
    root = _power(steepness, 0.5)
    return np.linalg.solve(root, _power(root @ spread @ root, 0.25))


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12) ** exponent) @ vectors.T
