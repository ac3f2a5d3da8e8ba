"""Estimates and posteriors against the closed forms of a linear, normal game."""

import threading
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpyro.distributions import Laplace, Normal
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.hmc_util import IntegratorState, build_tree, euclidean_kinetic_energy, velocity_verlet
from numpyro.infer.util import log_density
from scipy import stats

import bayesmerge as bm
from bayesmerge.games import Evidence, Site
from bayesmerge.inference.arviz_compat import pareto_smooth
from bayesmerge.inference.classical.mle import maximum_likelihood
from bayesmerge.inference.classical.profile import profile_end
from bayesmerge.inference.mode import find_mode
from bayesmerge.inference.peaks import Peaks
from bayesmerge.inference.posterior import Evaluated, Likelihood, Posterior
from bayesmerge.inference.priors import parse_prior
from bayesmerge.inference.sampling import nuts
from bayesmerge.inference.sampling.adaptation import adapted_scale
from bayesmerge.inference.sampling.health import Mixing, sampling_warnings
from bayesmerge.inference.sampling.method import sample
from bayesmerge.inference.sampling.options import SamplerOptions
from bayesmerge.inference.sampling.trajectory import Position, transition
from bayesmerge.inference.unbounded import Priors
from bayesmerge.tasks.cores import local_cores
from bayesmerge.tasks.runner import Runner

DESIGN = np.array([[1 / 3, -1 / 3], [0, 1]])  # Mean output and cost, given demand and cost.


def exact_estimate(table):
    return np.linalg.solve(DESIGN, table[["output", "cost"]].mean()), np.linalg.inv(len(table) * DESIGN.T @ DESIGN)


def exact_posterior(table):
    estimate, covariance = exact_estimate(table)
    data_precision, prior_precision = np.linalg.inv(covariance), np.diag([1 / 9, 1 / 4])
    posterior_covariance = np.linalg.inv(data_precision + prior_precision)
    return posterior_covariance @ (data_precision @ estimate + prior_precision @ [10, 1]), posterior_covariance


def test_maximum_likelihood_matches_the_closed_form(toy):
    result, (estimate, covariance) = toy.estimate(), exact_estimate(toy.table)
    table = result.table()
    assert result.converged
    np.testing.assert_allclose(table["estimate"], estimate, atol=1e-4)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-5)
    assert set(table["interval"]) == {"likelihood ratio"}
    np.testing.assert_allclose(table["upper"], estimate + 1.959964 * np.sqrt(np.diag(covariance)), atol=1e-3)
    readings = toy.table[["output", "cost"]]
    assert result.log_likelihood == pytest.approx(stats.norm.logpdf(readings - readings.mean()).sum())


def test_maximum_likelihood_ignores_the_priors(toy, toy_path):
    narrow = bm.load(toy_path, set={"cost.prior": "Uniform(0, 1)", "demand.prior": "LogNormal(2, 0.05)"})
    assert narrow.estimate().estimates == pytest.approx(toy.estimate().estimates, abs=1e-3)


def test_a_parameter_that_the_likelihood_ignores_is_named_and_has_no_standard_error(toy, toy_path):
    result = bm.load(toy_path, set={"damage": 1, "damage.prior": "LogNormal(0, 1)"}).estimate()
    assert np.isnan(result.standard_errors["damage"])
    assert result.standard_errors["cost"] == pytest.approx(20**-0.5, rel=1e-4)
    assert result.likelihood_ratio["damage"] == (0, np.inf)
    assert "Not identified by the likelihood alone: damage" in result.notes[0]


@pytest.mark.parametrize("side", [-1, 1])
def test_a_likelihood_ratio_interval_follows_a_skewed_likelihood(side):
    def poisson(theta):  # Three events, and a nuisance parameter that moves with the rate.
        rate, gap = theta[0], theta[1] - theta[0] ** 2 / 9
        return rate - 3 * np.log(rate) + gap**2, np.array([1 - 3 / rate - 4 * gap * rate / 9, 2 * gap])

    box = (np.array([1e-6, -99.0]), np.array([99.0, 99.0]))
    end = profile_end(
        (poisson, poisson), np.array([3.0, 1.0]), np.array([[1.7, 0], [1.2, 0.7]]), box, box, 1.92, 0, side
    )
    assert side * (end - 3) > 0
    assert (end - 3) - 3 * np.log(end / 3) == pytest.approx(1.92, abs=0.01)


@pytest.mark.parametrize(("slope", "bounded"), [(20.0, False), (0.0, True)])
def test_a_bound_is_infinite_if_only_the_search_box_of_another_parameter_stops_it(slope, bounded):
    def ridge(theta):  # With a slope, raising both together changes nothing. Without, the second just drifts off.
        gap = slope * theta[0] - theta[1] if slope else theta[0]
        gradient = gap * np.array([slope, -1]) if slope else np.array([gap, -1e-4])
        return gap**2 / 2 - (0 if slope else 1e-4 * theta[1]), gradient

    box, bounds = (np.full(2, -100.0), np.full(2, 100.0)), (np.full(2, -np.inf), np.full(2, np.inf))
    end = profile_end((ridge, ridge), np.array([0.0, 100.0 * bounded]), np.eye(2), box, bounds, 1.92, 0, 1)
    assert end == (pytest.approx(1.96, abs=0.01) if bounded else np.inf)


def test_a_cliff_in_the_density_is_reported_as_divergences(posterior_of):
    def cliff(theta):
        return {"read": Site(Normal(1e3 * jax.numpy.maximum(theta[0], 0), 1.0), 0.0)}

    posterior, start = posterior_of(cliff, [Normal(0.0, 1.0)]), Peaks(-np.ones((1, 1)), np.ones((1, 1, 1)), np.ones(1))
    draws = sample(posterior, start, SamplerOptions(warmup=10, draws=100, extend=0), 0, Runner(cores=1))
    assert draws.stats["diverging"].mean() > 0.05
    assert not draws.stats["failed_solve"].any()


def test_a_divergence_reaches_the_fits_record_and_its_warnings(toy, monkeypatch):
    # A step of a thousand standard deviations cannot but diverge.
    monkeypatch.setattr(nuts.StepSize, "updated", lambda *_: nuts.StepSize.starting_at(1e3))
    fit = toy.fit(quick=True, progress=False)
    assert fit.run["divergences"] == fit.run["draws"]
    assert any("diverged" in warning for warning in fit.warnings)


def test_a_trajectory_from_the_table_is_the_one_that_numpyro_integrates_itself():
    precision = np.array([[2.0, 0.9], [0.9, 1.0]])

    def potential(point, outside=()):
        return Evaluated(point @ precision @ point / 2, precision @ point, {})

    _, leapfrog = velocity_verlet(lambda point: potential(point).value, euclidean_kinetic_energy)
    build = jax.jit(lambda state, key: build_tree(leapfrog, euclidean_kinetic_energy, state, np.ones(2), 0.2, key))
    start = np.array([1.0, -0.5])
    for seed in range(20):
        drawn, found = transition(
            SimpleNamespace(potential=potential),
            (),
            Position(start, potential(start)),
            np.eye(2),
            0.2,
            8,
            np.random.default_rng(seed),
        )
        rng = np.random.default_rng(seed)
        key = jax.random.wrap_key_data(rng.integers(2**32, size=2, dtype=np.uint32))
        tree = build(IntegratorState(start, rng.standard_normal(2), *potential(start)[:2]), key)
        np.testing.assert_allclose(drawn.point, tree.z_proposal, atol=1e-12)
        assert (found["n_steps"], found["tree_depth"]) == (tree.num_proposals, tree.depth)


@pytest.mark.parametrize(
    "text",
    ["Normal(1, 2)", "LogNormal(1, 0.5)", "HalfNormal(2)", "StudentT(4, 1, 2)", "Uniform(1, 3)", "Beta(2, 3)",
     "Gamma(2, 3)", "InverseGamma(3, 2)", "Exponential(2)", "TruncatedNormal(1, 2, low=0)",
     "TruncatedNormal(1, 2, high=2)", "TruncatedNormal(1, 2, low=-1, high=2)"],
)  # fmt: skip
def test_a_prior_is_the_same_in_numpy_as_in_numpyro(text):
    priors, point = Priors([parse_prior(text)]), np.array([0.3])
    terms = priors.terms(point)
    np.testing.assert_allclose([priors.constrain(point), priors.unconstrain(terms.theta)], [terms.theta, point])
    assert priors.log_density(terms.theta) + np.log(abs(terms.slope[0])) == pytest.approx(terms.log_density)


def test_the_posterior_matches_the_conjugate_one(toy, toy_fit):
    mean, covariance = exact_posterior(toy.table)
    table, deviation = toy_fit.compare(), np.sqrt(np.diag(covariance))
    assert toy_fit.healthy
    assert np.all(np.abs(table["mean"] - mean) < 4 * deviation / np.sqrt(table["ess_bulk"]))
    np.testing.assert_allclose(toy_fit.draws.std(), deviation, rtol=0.12)


def test_a_bounded_prior_gives_the_truncated_posterior(toy, toy_path):
    study = bm.load(toy_path, set={"cost.prior": "Uniform(2, 9)", "cost": 3, "demand.prior": "Normal(10, 1000)"})
    draws = study.fit(progress=False).draws["cost"]
    centre, deviation = toy.table["cost"].mean(), 20**-0.5
    exact = stats.truncnorm((2 - centre) / deviation, np.inf, centre, deviation)
    assert stats.kstest(draws[::4], exact.cdf).pvalue > 0.01


def test_the_model_is_an_ordinary_numpyro_model(toy):
    mcmc = MCMC(NUTS(toy.model()), num_warmup=200, num_samples=500, progress_bar=False)
    mcmc.run(jax.random.key(0))
    assert mcmc.get_samples()["demand"].mean() == pytest.approx(exact_posterior(toy.table)[0][0], abs=0.15)
    prior = Predictive(toy.model(observed=False), num_samples=2000)(jax.random.key(0))
    assert prior["cost_read"].var() == pytest.approx(4 + 1, rel=0.15)


def test_a_games_own_model_has_the_density_of_the_study(toy):
    priors, values = {"demand": Normal(10, 3), "cost": Normal(1, 2)}, {"demand": 9.0, "cost": 1.0}
    own = log_density(toy.game.model, (toy.data, toy.policies["free"], priors, {"damage": 0.0}), {}, values)[0]
    readings = toy.table[["output", "cost"]] - [8 / 3, 1]
    exact = stats.norm.logpdf(readings).sum() + stats.norm.logpdf([9, 1], [10, 1], [3, 2]).sum()
    assert own == pytest.approx(exact)
    assert log_density(toy.model(), (), {}, values)[0] == pytest.approx(exact)


def test_a_failed_solve_is_a_counted_rejection_and_the_chain_lives(toy, toy_path):
    limit = toy.table["output"].mean() + 0.25
    fit = bm.load(toy_path, set={"unsolvable_above": limit}).fit(progress=False, draws=200, extend=0)
    output = (fit.draws["demand"] - fit.draws["cost"]) / 3
    assert limit - 0.05 < output.max() <= limit
    assert 0 < fit.run["failed_solves"] == int(fit.idata["sample_stats"]["failed_solve"].sum())
    assert any("equilibrium was not found" in warning for warning in fit.warnings)


def test_a_game_that_cannot_be_solved_anywhere_says_so(toy_path):
    with pytest.raises(bm.SolveError, match="no equilibrium with a finite likelihood"):
        bm.load(toy_path, set={"unsolvable_above": -1e9}).estimate()


def test_new_data_and_new_prior_numbers_reuse_the_compiled_code(toy, toy_fit, toy_path, caplog):
    table = toy.simulate(seed=5)
    with jax.log_compiles():
        jax.jit(lambda x: x + 1)(1.0)
    assert "Compiling" in caplog.text
    caplog.clear()
    jax.config.update("jax_log_compiles", True)  # For every thread.
    try:
        bm.load(toy_path, table, {"cost.prior": "Normal(3, 5)"}).fit(progress=False, extend=0).welfare(progress=False)
    finally:
        jax.config.update("jax_log_compiles", False)
    assert "Compiling" not in caplog.text


@pytest.mark.skipif(local_cores() < 2, reason="needs two cores")
def test_chains_run_at_the_same_time(toy, monkeypatch):
    both_started, run_segment = threading.Barrier(2, timeout=60), nuts._run_segment

    def meet_then_run(*arguments):
        both_started.wait()
        return run_segment(*arguments)

    monkeypatch.setattr(nuts, "_run_segment", meet_then_run)
    assert toy.fit(quick=True, progress=False).run["parallel_chains"] == 2


def test_the_user_is_told_when_chains_must_wait_for_a_core(toy):
    with pytest.warns(UserWarning, match="wait for others"):
        toy.fit(progress=False, chains=local_cores() + 1, warmup=10, draws=10, extend=0)


def test_sampling_goes_on_until_there_are_enough_effective_draws(toy, monkeypatch):
    verdicts = iter([False, False, True])
    monkeypatch.setattr(Mixing, "sufficient", property(lambda _: next(verdicts)))
    assert toy.fit(progress=False, draws=200).run["draws"] == 2 * (200 + 100 + 100)


def test_each_symptom_of_a_bad_fit_has_its_own_warning():
    good = np.random.default_rng(0).normal(size=(2, 1000, 1))
    assert sampling_warnings(["a"], good, divergences=9, failed_solves=0) == []
    assert "diverged" in sampling_warnings(["a"], good, divergences=10, failed_solves=0)[0]
    assert "not found" in sampling_warnings(["a"], good, divergences=1, failed_solves=1)[0]
    assert "R-hat" in sampling_warnings(["a"], good + np.array([0, 1])[:, None, None], 0, 0)[0]
    assert "Too few effective draws" in sampling_warnings(["a"], good.repeat(10, axis=1)[:, :1000], 0, 0)[-1]


def test_chains_a_third_of_a_deviation_apart_disagree():
    theta = np.random.default_rng(0).normal(size=(2, 4000, 1)) + np.array([0, 0.35])[:, None, None]
    assert "R-hat is 1.02" in sampling_warnings(["a"], theta, 0, 0)[0]


def test_a_chain_that_is_slow_only_in_a_tail_is_not_healthy():
    theta = np.random.default_rng(0).normal(size=(2, 1000))
    for chain in theta:  # Visits to the lower tail come in runs of ten.
        lowest = np.argsort(chain)[:50]
        visits, rest = chain[lowest].reshape(5, 10, order="F"), np.delete(chain, lowest).reshape(5, -1)
        chain[:] = np.hstack([rest[:, :90], visits, rest[:, 90:]]).ravel()
    (warning,) = sampling_warnings(["a"], theta[..., None], 0, 0)
    assert "in the tails" in warning


def test_warm_up_learns_a_normal_covariance_from_points_and_gradients():
    covariance = np.array([[4.0, 1.9], [1.9, 1.0]])
    points = np.random.default_rng(0).normal(size=(5000, 2))  # Not even draws from that normal.
    scale = adapted_scale(np.stack([points, points @ np.linalg.inv(covariance)], axis=1))
    np.testing.assert_allclose(scale @ scale.T, covariance, rtol=0.02)


def test_importance_weights_have_the_right_sign_on_either_arviz():
    draws = np.random.default_rng(0).normal(size=20_000)
    weights, shape = pareto_smooth(0.5 * draws)
    assert weights @ draws == pytest.approx(0.5, abs=0.03)
    assert shape < 0.5 < 0.7 < pareto_smooth(2 * draws**2)[1]


def test_maximum_likelihood_on_a_kink_is_the_median(toy):
    class LaplaceErrors(type(toy.game)):
        def observe(self, parameters, data, policy, anchor=None):
            return Evidence({"read": Site(Laplace(parameters["cost"] + 0 * data), data)}, jax.numpy.array(True))

        def likelihood_anchor(self, parameters, data, policy):
            return None

    readings = np.random.default_rng(0).laplace(2.0, size=4001)
    likelihood = Likelihood(LaplaceErrors(), ("cost",), {}, readings, None)
    mode = find_mode(Posterior(likelihood, Priors((Normal(0, 5),))), np.array([1.0]))
    result = maximum_likelihood(likelihood, mode, Runner(), likelihood_ratio=False)
    assert result.converged
    assert "kink" in result.notes[0]
    assert result.estimates["cost"] == pytest.approx(np.median(readings), abs=1e-3)
    assert result.standard_errors["cost"] == pytest.approx(len(readings) ** -0.5, rel=0.25)


def test_an_estimate_and_an_equilibrium_say_what_their_data_are(toy, toy_fit):
    assert toy.estimate().table()["data_kind"].eq("simulated").all()
    assert toy_fit.estimate.data_kind == "simulated"
    assert "simulated data" in repr(toy.solve())


@pytest.mark.parametrize("prior", ["Gamma(0.01, 0.01)", "InverseGamma(0.001, 0.001)", "LogNormal(0, 100)"])
def test_a_textbook_vague_prior_leaves_the_answer_to_the_data(toy, toy_path, prior):
    study, readings = bm.load(toy_path, set={"cost.prior": prior}), toy.table["cost"]
    mean, error = readings.mean(), len(readings) ** -0.5
    fit = study.fit(draws=300, welfare_draws=20, extend=0, progress=False)
    assert fit.estimate.estimates["cost"] == pytest.approx(mean, abs=1e-3)
    assert fit.estimate.standard_errors["cost"] == pytest.approx(error, rel=0.01)
    assert fit.draws["cost"].mean() == pytest.approx(mean, abs=error / 2)
    assert fit.draws["cost"].std() == pytest.approx(error, rel=0.2)
    assert "nan%" not in fit.diagnose(search_draws=1, progress=False)["identification"]["sentence"]
