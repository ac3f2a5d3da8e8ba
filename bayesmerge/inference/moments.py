"""The data's moments, and their distribution around the model's when their covariance is itself an estimate."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, MultivariateNormal, MultivariateStudentT

from bayesmerge.games.protocol import MomentSample


class Moments(NamedTuple):
    """Values (moments,), their bootstrap covariance, and the number of clusters behind it; None if it is known."""

    values: Any
    covariance: Any
    clusters: Any = None

    @classmethod
    def of(cls, sample: MomentSample, in_table: int | None = None) -> "Moments":
        """`in_table` stands in where the game does not say how many clusters there are."""
        clusters = in_table if isinstance(sample.clusters, str) else sample.clusters
        # A covariance of full rank cannot have come from so few, so it came from elsewhere.
        known = clusters is None or clusters <= len(sample.values)
        return cls(np.asarray(sample.values), np.asarray(sample.covariance), None if known else np.float64(clusters))

    def distribution(self, mean: Any) -> Distribution:
        """Hotelling's: for n clusters and q moments, a Student t with n - q degrees of freedom. Traced."""
        if self.clusters is None:
            return MultivariateNormal(mean, self.covariance)
        freedom = self.clusters - len(self.values)
        return MultivariateStudentT(freedom, mean, jnp.linalg.cholesky(self.covariance * self.clusters / freedom))
