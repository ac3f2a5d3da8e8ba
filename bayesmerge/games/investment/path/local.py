"""From a guess to a path on which every firm's investment is a local best reply."""

from typing import NamedTuple

import numpy as np

from bayesmerge.games.investment.path.primitives import Primitives
from bayesmerge.games.investment.path.sweeps import sweep

TOLERANCE = 1e-10
"""Of the step in log capital."""
ROUNDING = 0.01
"""The margin over which the corner of zero output is rounded, unless a firm's scale economy is smaller still."""
_LEAST_CONCAVITY = 0.02
_MEMORY = 6


class Settled(NamedTuple):
    """Where the iteration ended. `residual` is its last step, and `concave` says by firm that it is at a maximum."""

    path: np.ndarray
    residual: float
    concave: np.ndarray

    @property
    def found(self) -> bool:
        """Whether this is a local equilibrium."""
        return bool(self.residual <= TOLERANCE and self.concave.all())


def corner_widths(game: Primitives, rounding: float = ROUNDING) -> np.ndarray:
    """The margin over which each firm's corner is rounded."""
    return np.minimum(game.scale_economy, rounding) + 1e-12


def feedback(game: Primitives, path: np.ndarray) -> np.ndarray:
    """The derivative (years - 1, firms, firms) of next year's log capital in this year's, on a settled `path`."""
    return sweep(game, path, corner_widths(game), 0.0, _LEAST_CONCAVITY)[1][..., :-1]


def settle(
    game: Primitives,
    path: np.ndarray,
    rounding: float = ROUNDING,
    caution: float = 1.0,
    tolerance: float = TOLERANCE,
    most: int = 150,
) -> Settled:
    """Iterate from `path`: damped steps while the error is large, then Anderson's extrapolation of the last few."""
    widths, error, length, previous = corner_widths(game, rounding), 0.0, 1.0, np.zeros_like(path)
    points: list[np.ndarray] = []
    steps: list[np.ndarray] = []
    least, stalled, concavity = np.inf, 0, np.zeros(len(widths))
    for _ in range(int(most * caution)):
        near = error < 0.01
        damping = 0.0 if near else caution * min(error, 1.0)
        step, _, concavity = sweep(game, path, widths, damping, _LEAST_CONCAVITY if near else 0.5)
        error = float(np.abs(step).max())
        least, stalled = (error, 0) if error < 0.7 * least else (least, stalled + 1)
        if (near and error <= tolerance) or not np.isfinite(error) or stalled > 50 * caution:
            break
        if near and error < 0.01:
            points, steps = [*points[-_MEMORY:], path], [*steps[-_MEMORY:], step]
            path = _extrapolate(points, steps, length)
        else:
            points, steps = [], []
            length = max(length / 2, 0.1) if np.vdot(step, previous) < 0 else min(1.3 * length, 1.0)
            path = path + length * min(1.0, 1 / error) * step
        previous = step
    return Settled(path, error if np.isfinite(error) else np.inf, concavity > _LEAST_CONCAVITY)


def insist(game: Primitives, path: np.ndarray) -> Settled:
    """`settle`, and if that fails, again with more care and from a rounder corner."""
    settled = settle(game, path)
    if settled.found:
        return settled
    for rounding in (0.1, 0.03):
        path = settle(game, path, rounding, caution=2.0, tolerance=1e-3).path
    return settle(game, path, caution=2.0)


def creep(game: Primitives, path: np.ndarray) -> Settled:
    """`settle` after many short plain steps, for a path on which a firm lingers at the corner of zero output.

    Longer steps keep moving that firm's last year of production, and never end.
    """
    widths = corner_widths(game)
    for _ in range(400):
        step = sweep(game, path, widths, 0.0, 0.5)[0]
        if not (error := np.abs(step).max()) > 1e-8:
            break
        path = path + 0.2 * step / max(error, 1.0)
    return settle(game, path)


def _extrapolate(points: list[np.ndarray], steps: list[np.ndarray], length: float) -> np.ndarray:
    plain = points[-1] + length * steps[-1]
    if len(points) == 1:
        return plain
    moves, changes = (np.diff(np.reshape(each, (len(each), -1)), axis=0) for each in (points, steps))
    products = changes @ changes.T
    products += np.diag(1e-10 * products.diagonal() + 1e-300)
    correction = np.linalg.solve(products, changes @ steps[-1].ravel()) @ (moves + length * changes)
    return plain - correction.reshape(plain.shape) * min(1.0, 0.05 / (np.abs(correction).max() + 1e-300))
