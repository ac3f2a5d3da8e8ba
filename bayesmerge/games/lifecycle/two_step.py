"""The public home of the paper's two-step estimator."""

from bayesmerge.games.lifecycle.paper.two_step import TwoStep, two_step

__all__ = ["TwoStep", "two_step"]
