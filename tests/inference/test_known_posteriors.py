"""Posteriors that mislead a sampler, against their closed forms: several modes, outside estimates, long tails."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import stats

from bayesmerge.games import Site
from bayesmerge.inference.peaks import Peaks, find_peaks
from bayesmerge.inference.sampling import frames
from bayesmerge.inference.sampling.health import sampling_warnings
from bayesmerge.inference.sampling.method import sample
from bayesmerge.inference.sampling.options import SamplerOptions
from bayesmerge.tasks.runner import Runner

METHODS = pytest.mark.parametrize("method", ["nuts", "surrogate"])


def sampled(posterior, start, seed=0, **options):
    """The draws, and every reason not to trust them."""
    options = SamplerOptions(**{"warmup": 100, "draws": 400} | options)
    draws = sample(
        posterior, find_peaks(posterior, np.array(start, float), options.starts), options, seed, Runner(cores=1)
    )
    counts = (draws.stats[name].sum() for name in ("diverging", "failed_solve"))
    return draws, [*draws.warnings, *sampling_warnings(posterior.likelihood.free, draws.theta, *counts)]


def squared(theta):
    return {"read": Site(dist.Normal(theta[0] ** 2, 0.22), 3.9)}


def positive_share():
    grid = np.linspace(-4, 4, 8001)
    density = stats.norm.pdf(3.9, grid**2, 0.22) * stats.norm.pdf(grid, 2, 2)
    return density[grid > 0].sum() / density.sum()


@pytest.mark.parametrize(("start", "chains"), [(-0.5, 2), (2.0, 1)])
def test_two_modes_get_their_weights_from_a_start_at_either(posterior_of, start, chains):
    draws, problems = sampled(
        posterior_of(squared, [dist.Normal(2.0, 2.0)]), [start], chains=chains, draws=1600 // chains
    )
    assert problems == []
    assert np.mean(draws.theta > 0) == pytest.approx(positive_share(), abs=0.03)


def test_the_surrogate_names_a_mode_that_it_leaves_out(posterior_of):
    draws, problems = sampled(posterior_of(squared, [dist.Normal(2.0, 2.0)]), [-0.5], method="surrogate", draws=50)
    assert np.all(draws.theta > 0)
    assert "88% near x0 = 1.97; 12% near x0 = -1.97" in problems[0]
    assert "--exact" in problems[0]


def mixture(theta):
    """A narrow mode and a wide one with 30% of the mass, which no change of one sign connects."""
    parts = dist.Normal(np.array([[1.0, 3, -2], [5, -1, 2]]), np.array([[0.05], [0.4]])).to_event(1)
    return {"read": Site(dist.MixtureSameFamily(dist.Categorical(np.array([0.7, 0.3])), parts), theta)}


def test_modes_of_unlike_widths_get_their_weights(posterior_of):
    draws, problems = sampled(posterior_of(mixture, [dist.Uniform(-6.0, 9.0)] * 3), [1, 3, -2], draws=800)
    wide = draws.theta[..., 0] > 3
    assert problems == []
    assert wide.mean() == pytest.approx(0.3, abs=0.06)
    np.testing.assert_allclose([draws.theta[wide].std(0), 8 * draws.theta[~wide].std(0)], 0.4, rtol=0.2)


def test_chains_that_never_cross_between_modes_are_not_healthy():
    peaks = Peaks(np.array([[2.0], [-2.0]]), np.full((2, 1, 1), 0.1), np.array([0.8, 0.2]))
    crossing = np.random.default_rng(0).choice([2.0, -2.0], (1, 1000, 1), p=peaks.weights)
    assert frames.jump_warnings(peaks, "", crossing) == []
    assert "seldom crossed" in frames.jump_warnings(peaks, "", np.sort(crossing, axis=1))[0]


def product(theta):
    """The data give a product exactly, so the free parameter's centre and spread both move with the outside one."""
    return {"read": Site(dist.Normal(theta[0] * theta[1], 0.1), 6.0)}


@METHODS
def test_the_cut_posterior_follows_an_outside_estimate_that_rescales_it(posterior_of, method):
    posterior = posterior_of(product, [dist.Normal(0.0, 1e3)], [dist.LogNormal(0.0, 0.5)])
    draws, problems = sampled(posterior, [5], method=method)
    outside = draws.outside.ravel()
    assert (problems, draws.record["sampler"]) == ([], method)
    assert stats.kstest(outside, stats.lognorm(0.5).cdf).pvalue > 0.001
    assert stats.kstest(draws.theta.ravel()[::2] * outside[::2], stats.norm(6, 0.1).cdf).pvalue > 0.001


def counted(theta):
    """A rate seen through an outside exposure and an outside number of events; the last parameter plays no part."""
    return {"read": Site(dist.Gamma(theta[1], theta[0] * theta[2]), 1.0)}


@METHODS
def test_the_cut_posterior_follows_outside_estimates_that_change_its_shape(posterior_of, method):
    outside = [dist.Uniform(1.0, 12.0), dist.Gamma(8.0, 2.0), dist.Normal(0.0, 1.0)]
    draws, problems = sampled(posterior_of(counted, [dist.Exponential(1.0)], outside), [1], method=method)
    events, exposure, _ = np.concatenate(draws.outside).T
    ranks = stats.gamma.cdf(draws.theta.ravel(), events + 1, scale=1 / (exposure + 1))
    assert problems == []
    assert stats.kstest(events[::2], stats.uniform(1, 11).cdf).pvalue > 0.001
    for part in (events < 4, events > 9):
        assert stats.kstest(ranks[part][::2], "uniform").pvalue > 0.001


def student(theta):
    return {"read": Site(dist.MultivariateStudentT(4.0, jnp.zeros(len(theta)), jnp.eye(len(theta))), theta)}


def funnel(theta):
    return {"neck": Site(dist.Normal(), theta[0]), "rest": Site(dist.Normal(0, jnp.exp(theta[0] / 2)), theta[1:])}


def test_draws_that_diverge_are_made_again_with_shorter_steps(posterior_of):
    def wall(theta):  # Flat up to 1, and a normal of scale 0.15 beyond.
        return {"read": Site(dist.Normal(jnp.maximum(theta[0] - 1, 0), 0.15), 0.0)}

    posterior, grid = posterior_of(wall, [dist.Normal(0.0, 1.0)]), np.linspace(-6, 3, 9001)
    options = {"mode_starts": 0, "draws": 600, "target_accept": 0.7}
    assert "diverged" in " ".join(sampled(posterior, [0.0], extend=0, **options)[1])
    draws, problems = sampled(posterior, [0.0], **options)
    assert draws.record["step_halved"]
    assert problems == []
    density = stats.norm.pdf(grid) * stats.norm.pdf(np.maximum(grid - 1, 0), 0, 0.15)
    assert np.mean(draws.theta > 1) == pytest.approx(density[grid > 1].sum() / density.sum(), abs=0.02)


def test_the_curvature_at_the_mode_is_found_under_a_vague_prior(posterior_of):
    scale = find_peaks(posterior_of(student, [dist.Normal(0.0, 1e3)] * 7), np.full(7, 0.1), 0).scales[0]
    np.testing.assert_allclose(scale @ scale.T, np.eye(7) * 4 / 11, atol=0.02)


def test_heavy_tails_through_the_surrogate_are_noticed_and_come_out_right(posterior_of):
    draws, _ = sampled(posterior_of(student, [dist.Normal(0.0, 1e3)] * 7), [0.1] * 7, method="surrogate", extend=0)
    first = draws.record["surrogate"][0]
    assert not first["reliable"]
    assert first["lost_variance"] > 0.05
    far = np.sum(draws.theta**2, axis=-1) / 7 > stats.f(7, 4).ppf(0.95)
    assert far.mean() == pytest.approx(0.05, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_a_funnel_through_the_surrogate_is_right_or_not_healthy(posterior_of, seed):
    draws, problems = sampled(posterior_of(funnel, [dist.Normal(0.0, 1e3)] * 5), [0.1] * 5, seed, method="surrogate")
    assert problems or draws.theta[..., 0].std() == pytest.approx(1, abs=0.1)
