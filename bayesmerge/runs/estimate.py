"""The first steps of a job: the posterior's modes, and the classical estimate."""

from dataclasses import replace
from typing import NamedTuple

from bayesmerge.errors import unknown
from bayesmerge.inference.classical.estimate import Estimate
from bayesmerge.inference.classical.gmm import estimate_gmm
from bayesmerge.inference.classical.mle import maximum_likelihood
from bayesmerge.inference.mode import Mode, anchored_at
from bayesmerge.inference.peaks import Peaks, find_peaks
from bayesmerge.inference.posterior import Posterior
from bayesmerge.studies.resolved import ResolvedStudy
from bayesmerge.tasks.runner import Runner


class Located(NamedTuple):
    """A posterior whose solves all start from the equilibrium at `mode`, the heaviest of its `peaks`."""

    posterior: Posterior
    mode: Mode
    peaks: Peaks


def locate_posterior(study: ResolvedStudy, runner: Runner) -> Located:
    """Climb from the point values and from dispersed starts."""
    posterior, starts = study.posterior(), study.spec.sampler.starts
    with runner.stage("Compiling and finding the mode", None):
        peaks = Peaks(**runner.saved("modes", lambda: find_peaks(posterior, study.start, starts)._asdict()))
        mode = Mode.at(posterior.priors, peaks.points[0], peaks.scales[0])
        return Located(anchored_at(posterior, mode.theta), mode, peaks)


def classical_estimate(
    study: ResolvedStudy,
    method: str,
    runner: Runner,
    level: float,
    likelihood_ratio: bool,
    located: Located | None = None,
) -> Estimate:
    """MLE, GMM or one of the game's own estimators, with the game's cautions among its notes."""
    game = study.game
    if method == "mle":
        posterior, mode, peaks = located or locate_posterior(study, runner)
        estimate = maximum_likelihood(
            posterior.likelihood, mode, runner, level=level, likelihood_ratio=likelihood_ratio
        )
        if len(peaks.weights) > 1:
            note = "The likelihood has several peaks. These figures describe only the one with the most posterior mass."
            estimate = replace(estimate, notes=(*estimate.notes, note))
    elif method == "gmm":
        with runner.stage("GMM", None):
            start = located.mode.theta if located else study.start
            estimate = estimate_gmm(study.likelihood(moments=True).anchored(start), start, level)
    elif method in game.estimators:
        with runner.stage(f"Estimating by {method}", None):
            own = game.estimators[method](game, study.values, study.data, level)
        estimate = Estimate(method, own.converged, None, own.estimates, own.covariance, level, notes=own.notes)
    else:
        raise unknown("method", method, ["mle", "gmm", *game.estimators])
    cautions = game.cautions(study.values | estimate.estimates, study.data) if estimate.converged else []
    return replace(estimate, notes=(*estimate.notes, *cautions), data_kind=study.spec.data_kind)
