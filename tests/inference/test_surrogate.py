"""The surrogate sampler, against posteriors known in closed form."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import stats

from bayesmerge.games.protocol import Evidence, Site
from bayesmerge.inference.mode import Mode, find_mode
from bayesmerge.inference.sampling import surrogate, weights
from bayesmerge.inference.sampling.convergence import ess_bulk
from bayesmerge.inference.sampling.gaussian_process import fit_surrogate
from bayesmerge.inference.sampling.options import SamplerOptions
from bayesmerge.inference.sampling.tails import Lost
from bayesmerge.tasks.runner import Runner

OPTIONS = SamplerOptions(method="surrogate", chains=2, warmup=60, draws=400, extend=0)
COUNTS, SUCCESSES = np.array([1, 0, 2]), np.array([1.0, 0, 0, 0, 0, 0])
SHOULDER = np.array([0.25, 0.05]), np.array([0.04, 0.1])
PRIORS = (dist.Gamma(2.0, 1.0), dist.Beta(1.0, 2.0))
EXACT = (stats.gamma(2 + 3, scale=1 / (1 + 3)), stats.beta(1 + 1, 2 + 5))


def conjugate(theta, limit=np.inf):
    """Poisson counts and coin flips, whose posterior is skewed. Its "solver" fails at rates above `limit`."""
    sites = {"counts": Site(dist.Poisson(theta[0]), COUNTS), "flips": Site(dist.Bernoulli(theta[1]), SUCCESSES)}
    return Evidence(sites, theta[0] < limit)


@pytest.fixture(scope="module")
def problem(posterior_of):
    posterior = posterior_of(conjugate, PRIORS)
    return posterior, find_mode(posterior, np.array([1.0, 0.5]))


@pytest.fixture(scope="module")
def draws(problem):
    return surrogate.sample_surrogate(*problem, OPTIONS, 0, Runner(cores=1))


def assert_exact(theta, marginals=EXACT):
    for column, exact in zip(np.moveaxis(theta, -1, 0), marginals, strict=True):
        ranks, size = exact.cdf(column), ess_bulk(column)
        assert size > 200
        assert abs(ranks.mean() - 1 / 2) < 3.5 * np.sqrt(1 / 12 / size)
        assert abs(ranks.var() - 1 / 12) < 3.5 * np.sqrt(1 / 180 / size)


def spoil(monkeypatch, times, shift):
    """Move the surrogates of the first few rounds by `shift` standard deviations."""
    proposals, calls = surrogate._Work.proposals, []

    def spoilt(work, fitted, draws, stage):
        if stage.startswith("Sampling"):
            calls.append(None)
            if len(calls) <= times:
                fitted = replace(fitted, centre=fitted.centre + shift * work.mode.scale[:, 0])
        return proposals(work, fitted, draws, stage)

    monkeypatch.setattr(surrogate._Work, "proposals", spoilt)
    monkeypatch.setattr(surrogate, "lost_tails", lambda *_: Lost(0.0, 0.0, None))  # The weights alone must see it.
    monkeypatch.setattr(surrogate, "_smoother_is_better", lambda *_: False)


def test_draws_follow_the_exact_posterior_with_few_gradients(draws):
    assert_exact(draws.theta)
    assert draws.record["sampler"] == "surrogate"
    assert draws.record["gradients"] < 70
    assert draws.record["exact_solves"] == 800
    assert [attempt["reliable"] for attempt in draws.record["surrogate"]] == [True]


def shoulder(theta):
    """A peak in a share, above a floor that reaches down to zero. In log odds, the floor is a long, bent tail."""
    mixture = dist.MixtureSameFamily(dist.Categorical(np.array([0.8, 0.2])), dist.Normal(*SHOULDER))
    return {"first": Site(mixture, theta[0]), "second": Site(dist.Normal(theta[0], 0.04), theta[1])}


def test_a_long_tail_that_the_curvature_at_the_mode_hides_is_found(posterior_of):
    posterior = posterior_of(shoulder, (dist.Uniform(0.0, 1.0), dist.Normal(0, 1e3)))
    mode = find_mode(posterior, np.array([0.3, 0.3]))
    result = surrogate.sample_surrogate(posterior, mode, OPTIONS, 0, Runner(cores=1))
    at_zero, at_mark, at_one = stats.norm.cdf(np.array([[0], [0.05], [1]]), *SHOULDER) @ [0.8, 0.2]
    assert result.record["sampler"] == "surrogate"
    assert np.mean(result.theta[..., 0] < 0.05) == pytest.approx((at_mark - at_zero) / (at_one - at_zero), abs=0.02)


def rippled(theta):
    """Normal in four means, with ripples too fine to move a quantile but as steep as the rest."""
    return {"means": Site(dist.Normal(theta, 1.0), np.zeros(4)), "ripple": Site(ripple(theta), np.zeros(0))}


def ripple(theta):
    return dist.Unit(
        0.4 * jnp.sin(theta @ np.array([11.0, -7, 13, 5])) + 0.4 * jnp.sin(theta @ np.array([3.0, 17, 4, -9]))
    )


def test_a_rough_likelihood_is_sampled_through_a_smooth_surrogate(posterior_of):
    posterior = posterior_of(rippled, (dist.Normal(0.0, 1e3),) * 3 + (dist.Uniform(0.0, 10.0),))
    point = posterior.priors.unconstrain(np.array([0, 0, 0, 0.8]))
    mode = Mode.at(posterior.priors, point, np.diag([1, 1, 1, 0.8]))
    result = surrogate.sample_surrogate(posterior, mode, OPTIONS, 0, Runner(cores=1))
    last = result.record["surrogate"][-1]
    assert (result.record["sampler"], last["smoothed"]) == ("surrogate", True)
    assert last["efficiency"] > 0.75  # No smooth proposal can pass 0.85.
    assert_exact(result.theta, (stats.norm(),) * 3 + (stats.halfnorm(),))


def test_pointwise_log_likelihood_belongs_to_the_resampled_draws(draws):
    np.testing.assert_allclose(draws.pointwise["counts"], stats.poisson.logpmf(COUNTS, draws.theta[..., :1]), atol=1e-9)


def test_the_seed_alone_sets_the_draws(problem, draws):
    again = surrogate.sample_surrogate(*problem, OPTIONS, 0, Runner(cores=2))
    np.testing.assert_array_equal(again.theta, draws.theta)


def test_the_fit_passes_through_values_and_gradients(problem):
    posterior, mode = problem
    points = np.vstack([mode.point, mode.point + np.random.default_rng(0).normal(size=(25, 2)) @ mode.scale.T])
    potentials, gradients = map(np.array, zip(*map(posterior.potential_and_gradient, points), strict=True))
    design = {"point": points[:20], "potential": potentials[:20], "gradient": gradients[:20]}
    fitted = fit_surrogate(mode, design)
    values, slopes = map(np.array, zip(*(fitted.potential(point)[:2] for point in points), strict=True))
    heights, laplace = (
        potentials - potentials[0],
        np.sum(np.linalg.solve(mode.scale, (points - mode.point).T) ** 2, 0) / 2,
    )
    np.testing.assert_allclose(values[:20], heights[:20], atol=1e-3)
    held_out = (np.arange(26) >= 20) & (np.linalg.norm((points - fitted.centre) @ fitted.fence.T, axis=1) < 1)
    assert held_out.sum() >= 4  # beyond the fence the wall takes over
    assert np.abs(values - heights)[held_out].max() < np.abs(laplace - heights)[held_out].max() / 10
    np.testing.assert_allclose(slopes[:20], gradients[:20], atol=0.01)


def test_weights_remove_a_bias_in_the_surrogate(problem, monkeypatch):
    spoil(monkeypatch, times=1, shift=0.4)  # uncorrected, the mean rank would be off by 0.11, ten standard errors
    result = surrogate.sample_surrogate(*problem, OPTIONS, 0, Runner(cores=1))
    (attempt,) = result.record["surrogate"]
    assert attempt["efficiency"] < 0.95
    assert_exact(result.theta)


def test_an_unreliable_correction_leads_to_a_refit(problem, monkeypatch):
    spoil(monkeypatch, times=1, shift=2.5)
    result = surrogate.sample_surrogate(*problem, OPTIONS, 0, Runner(cores=1))
    first, second = result.record["surrogate"]
    assert (first["reliable"], second["reliable"]) == (False, True)
    assert second["design_solves"] > first["design_solves"]
    assert_exact(result.theta)


def test_a_surrogate_that_stays_wrong_is_abandoned_for_nuts(problem, monkeypatch):
    spoil(monkeypatch, times=99, shift=2.5)
    result = surrogate.sample_surrogate(*problem, OPTIONS, 0, Runner(cores=1))
    assert result.record["sampler"] == "nuts"
    assert result.record["surrogate_abandoned"]
    assert len(result.record["surrogate"]) == 3
    assert_exact(result.theta)


def test_weights_with_a_heavy_tail_are_refused_even_if_they_are_efficient():
    log_weight = np.log(1 + stats.genpareto(1.2, scale=0.004).ppf((np.arange(800) + 0.5) / 800)).reshape(2, -1)
    verdict = weights.judge(log_weight)[1]
    assert verdict["efficiency"] > weights.MIN_EFFICIENCY
    assert verdict["pareto_k"] > 0.7
    assert not verdict["reliable"]


def test_failed_solves_are_counted_and_never_returned(problem, posterior_of):
    posterior, mode = posterior_of(lambda theta: conjugate(theta, 2.0), PRIORS), problem[1]
    result = surrogate.sample_surrogate(posterior, mode, OPTIONS, 0, Runner(cores=1))
    assert result.theta[..., 0].max() < 2.0
    assert result.stats["failed_solve"].mean() == pytest.approx(EXACT[0].sf(2.0), abs=0.04)
