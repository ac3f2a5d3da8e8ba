"""A surrogate for a rough likelihood, such as one whose equilibrium jumps in states that the data seldom visit.

There a gradient describes the nearest ripple, not the posterior's shape. So this process passes near many values,
and through none.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

from bayesmerge.inference.sampling.gaussian_process import Surrogate, fence_around, padded
from bayesmerge.inference.unbounded import Priors

_LENGTHS, _NUGGETS = (2.0, 4.0, 8.0, 16.0), (1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
_MOST_POINTS = 1000


class Smoothed(NamedTuple):
    """`errors` is each height less its prediction from the other points; NaN for a point that was left out."""

    surrogate: Surrogate
    errors: np.ndarray


def fit_smoother(priors: Priors, points: np.ndarray, heights: np.ndarray) -> Smoothed:
    """Fit to `heights`, the potential less the mode's, with the priors kept exact.

    The unbounded space bends a likelihood that is simple near a parameter's bound, so natural units are tried too.
    """
    size, errors = points.shape[1], np.full(len(points), np.nan)
    used = np.flatnonzero(heights < 8 + 2 * size)[-_MOST_POINTS:]
    points, heights, centre = points[used], heights[used], points[used].mean(axis=0)
    known = heights + [priors.terms(point).log_density for point in points]
    noise = (1 + 2 * heights.clip(0) / size) ** 2  # Far points are rougher, and matter less.

    def fit(natural: bool, length: float, nugget: float) -> tuple[Any, ...]:
        origin, places = (priors.constrain(centre), priors.constrain(points)) if natural else (centre, points)
        metric = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(places.T)))) / length
        knots = (places - origin) @ metric.T
        factor = cho_factor((1 + cdist(knots, knots, "sqeuclidean")) ** -0.5 + np.diag(nugget * noise))
        weights, flat = cho_solve(factor, np.column_stack([known, np.ones(len(known))])).T
        level = weights.sum() / flat.sum()
        weights = weights - level * flat
        misfit = len(known) / 2 * np.log(max(weights @ (known - level), 1e-300)) + np.log(np.diag(factor[0])).sum()
        return misfit, natural, metric, knots, weights, level, flat, factor

    fits = (fit(*choice) for choice in product((False, True), _LENGTHS, _NUGGETS))
    _, natural, metric, knots, weights, level, flat, factor = min(fits, key=lambda each: each[0])
    errors[used] = weights / (np.diag(cho_solve(factor, np.eye(len(known)))) - flat**2 / flat.sum())
    fence = fence_around(points - centre, np.atleast_2d(np.cov(points.T)))
    knots, weights = padded(knots, np.pad(weights[:, None], ((0, 0), (0, size))))
    return Smoothed(Surrogate(centre, metric, knots, weights, fence, 1.0, level, priors.distributions, natural), errors)
