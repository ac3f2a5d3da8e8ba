"""The paper's own two-step estimator and fixed-policy welfare simulation, for comparison with the full solution."""

from bayesmerge.games.lifecycle.paper.two_step.estimator import TwoStep, two_step

__all__ = ["TwoStep", "two_step"]
