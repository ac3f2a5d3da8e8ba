"""Chooses how to sample a posterior, from its modes, its outside parameters and the options."""

from bayesmerge.inference.mode import Mode
from bayesmerge.inference.peaks import Peaks
from bayesmerge.inference.posterior import Posterior
from bayesmerge.inference.sampling.cut import MAX_MISMATCH, Transport, conditional_modes, transport_through
from bayesmerge.inference.sampling.frames import Jumps, describe_modes, jump_warnings
from bayesmerge.inference.sampling.nuts import sample_nuts
from bayesmerge.inference.sampling.options import Draws, SamplerOptions
from bayesmerge.inference.sampling.surrogate import sample_surrogate
from bayesmerge.tasks.runner import Runner

_IGNORABLE_MASS = 0.01


def sample(posterior: Posterior, peaks: Peaks, options: SamplerOptions, seed: int, runner: Runner) -> Draws:
    """Draws from a posterior that is anchored at the first of its `peaks`."""
    priors, names = posterior.priors, posterior.likelihood.free
    mode = Mode.at(priors, peaks.points[0], peaks.scales[0])
    transport = _transport(posterior, mode, runner)
    if options.method == "surrogate":
        draws = sample_surrogate(posterior, mode, options, seed, runner, transport)
    else:
        draws = sample_nuts(posterior, transport or Jumps(peaks), options, seed, runner, priors.constrain)

    warnings, record = [*draws.warnings], draws.record | {"modes": len(peaks.weights)}
    if len(peaks.weights) > 1:
        record["mode_weights"] = peaks.weights.tolist()
        described = describe_modes(names, priors.constrain(peaks.points), peaks)
        if options.method == "nuts" and not transport:
            warnings += jump_warnings(peaks, described, priors.unconstrain(draws.theta))
        elif 1 - peaks.weights[0] > _IGNORABLE_MASS:
            remedy = "Fix the outside estimates" if transport else 'Use --exact (method = "nuts")'
            warnings.append(f"{described} Only the first was sampled. {remedy} to sample all, or narrow a prior.")
    if transport:
        record |= {"cut_mismatch": transport.mismatch, "cut_transitions": transport.transitions}
        if transport.mismatch >= MAX_MISMATCH:
            warnings.append(
                f"The posterior changes shape so much with {', '.join(posterior.likelihood.outside)} that the draws "
                "may not have followed it. Narrow that prior, or compare specifications that fix it at a few values."
            )
    return draws._replace(record=record, warnings=tuple(warnings))


def _transport(posterior: Posterior, mode: Mode, runner: Runner) -> Transport | None:
    if not posterior.likelihood.outside:
        return None
    with runner.stage("Fitting at several values of the outside estimates", None):
        return transport_through(posterior, runner.saved("cut", lambda: conditional_modes(posterior, mode)))
