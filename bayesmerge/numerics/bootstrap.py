"""The bootstrap covariance of a statistic, for weighting moments."""

from collections.abc import Callable

import numpy as np


def bootstrap_covariance(
    statistic: Callable[[np.ndarray], np.ndarray], clusters: np.ndarray, rng: np.random.Generator, samples: int = 2000
) -> np.ndarray:
    """The covariance of `statistic(clusters)` when the entries along the first axis are drawn with replacement."""
    draws = rng.integers(len(clusters), size=(samples, len(clusters)))
    return np.atleast_2d(np.cov([statistic(clusters[draw]) for draw in draws], rowvar=False))
