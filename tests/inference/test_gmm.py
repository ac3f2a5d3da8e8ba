import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from bayesmerge.errors import InputError, SolveError
from bayesmerge.games import Game, MomentSample, Parameter, Solution
from bayesmerge.inference.classical.estimate import critical_value
from bayesmerge.inference.classical.gmm import estimate_gmm, gmm
from bayesmerge.inference.moments import Moments
from bayesmerge.inference.posterior import Likelihood
from bayesmerge.numerics.bootstrap import bootstrap_covariance

DESIGN = np.array([[1.0, 0.5], [0.2, 2.0], [1.0, 1.0]])
COVARIANCE = np.array([[0.04, 0.01, 0.0], [0.01, 0.09, 0.02], [0.0, 0.02, 0.01]])
SAMPLE = MomentSample(("x", "y", "z"), np.array([2.1, 4.0, 3.05]), COVARIANCE)


def linear(parameters):
    return Solution(DESIGN @ [parameters["a"], parameters["b"]], 0.0, True)


def test_linear_moments_give_generalised_least_squares():
    weight = np.linalg.inv(COVARIANCE)
    covariance = np.linalg.inv(DESIGN.T @ weight @ DESIGN)
    truth = covariance @ DESIGN.T @ weight @ SAMPLE.values
    gap = DESIGN @ truth - SAMPLE.values
    found = gmm(linear, SAMPLE, {"a": 0.0, "unused": 1.0, "b": 5.0})
    assert found.converged and found.held == ("unused",)
    np.testing.assert_allclose(list(found.estimates.values()), truth, rtol=1e-6)
    np.testing.assert_allclose(list(found.standard_errors.values()), np.sqrt(np.diag(covariance)), rtol=1e-6)
    np.testing.assert_allclose(list(found.fitted.values()), DESIGN @ truth, rtol=1e-6)
    assert found.p_value == pytest.approx(stats.chi2.sf(gap @ weight @ gap, 1), rel=1e-5)


class LinearGame:
    compiler_options = Game.compiler_options

    def parameters(self, data):
        return [Parameter(name, "") for name in ("a", "unused", "b")]

    def model_moments(self, parameters, data, policy, anchor):
        return Solution(data @ jnp.array([parameters["a"], parameters["b"]]), 0.0, True)


def test_a_games_estimate_names_what_it_held_and_moments_that_it_misses():
    values = SAMPLE.values + np.array([0, 0, 2])
    likelihood = Likelihood(LinearGame(), ("a", "unused", "b"), {}, DESIGN, None, None, Moments(values, COVARIANCE))
    estimate, truth = (
        estimate_gmm(likelihood, np.ones(3)),
        gmm(linear, SAMPLE._replace(values=values), {"a": 0, "b": 0}),
    )
    assert estimate.estimates == pytest.approx(truth.estimates | {"unused": 1})
    assert estimate.standard_errors == pytest.approx(truth.standard_errors | {"unused": np.nan}, nan_ok=True)
    assert "unused" in estimate.notes[0] and "misses the moments" in estimate.notes[1]


@pytest.mark.parametrize("years", [5, 10])
def test_intervals_cover_and_the_j_test_holds_its_size_when_the_weights_come_from_few_years(years):
    rng, covered, rejected = np.random.default_rng(0), [], []
    for _ in range(400):
        rows = rng.multivariate_normal(DESIGN @ [1.0, 2.0], COVARIANCE + np.eye(3) / 50, years)
        sample = MomentSample(SAMPLE.names, rows.mean(0), np.cov(rows.T, ddof=0) / years, years)
        found = gmm(linear, sample, {"a": 0.5, "b": 1.0})
        margin = critical_value(0.95, found.degrees_of_freedom) * found.standard_errors["a"]
        covered.append(abs(found.estimates["a"] - 1) < margin)
        rejected.append(found.p_value < 0.05)
    assert np.mean(covered) == pytest.approx(0.95, abs=0.03)
    assert np.mean(rejected) == pytest.approx(0.05, abs=0.03)


def test_the_likelihood_of_moments_is_normal_or_hotellings():
    theta, mean = np.array([1.0, 0, 1.9]), DESIGN @ [1.0, 1.9]
    for clusters, exact in (
        (None, stats.multivariate_normal(mean, COVARIANCE)),
        (8.0, stats.multivariate_t(mean, COVARIANCE * 8 / 5, df=5)),
    ):
        moments = Moments(SAMPLE.values, COVARIANCE, clusters)
        likelihood = Likelihood(LinearGame(), ("a", "unused", "b"), {}, DESIGN, None, None, moments)
        assert likelihood.evaluate(theta).value == pytest.approx(exact.logpdf(SAMPLE.values))


def test_a_game_that_does_not_count_its_clusters_gets_those_of_its_table():
    assert Moments.of(SAMPLE, in_table=12).clusters == 12
    assert Moments.of(SAMPLE._replace(clusters=None), in_table=12).clusters is None
    assert Moments.of(SAMPLE, in_table=1).clusters is None


def test_bounds_bind():
    assert gmm(linear, SAMPLE, {"a": 0.0, "b": 1.0}, {"b": (0, 1.5)}).estimates["b"] == pytest.approx(1.5)


def test_a_step_into_failed_solves_is_shortened():
    def cubic(parameters):
        return Solution(np.array([parameters["a"] ** 3]), 0.0, parameters["a"] < 1.05)

    found = gmm(cubic, MomentSample(("x",), np.ones(1), np.eye(1)), {"a": 0.7})
    assert found.estimates["a"] == pytest.approx(1, abs=1e-6)
    with pytest.raises(SolveError, match="starting values"):
        gmm(cubic, MomentSample(("x",), np.ones(1), np.eye(1)), {"a": 2.0})


def test_parameters_that_the_moments_cannot_separate_are_not_reported_as_converged():
    found = gmm(lambda p: linear({"a": p["a"] + p["b"], "b": 2.0}), SAMPLE, {"a": 0.3, "b": 0.1})
    assert not found.converged and np.isnan(found.covariance).all()


def test_too_few_moments_or_a_singular_covariance_are_refused():
    with pytest.raises(InputError, match="no more than there are moments"):
        gmm(lambda p: linear({"a": sum(p.values()), "b": 1.0}), SAMPLE, dict.fromkeys("abcd", 1.0))
    with pytest.raises(InputError, match="singular"):
        gmm(linear, SAMPLE._replace(covariance=np.ones((3, 3))), {"a": 1.0, "b": 1.0})


def test_the_bootstrap_covariance_of_means_is_the_covariance_over_n():
    rng = np.random.default_rng(0)
    rows = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], size=50)
    found = bootstrap_covariance(lambda sample: sample.mean(axis=0), rows, rng, samples=5000)
    np.testing.assert_allclose(found, np.cov(rows.T, ddof=0) / 50, rtol=0.1)


def test_an_estimate_at_a_bound_is_named_and_narrows_no_interval():
    class Bounded(LinearGame):
        def parameters(self, data):
            return [Parameter("a", "", upper=0.5), Parameter("b", "")]

    likelihood = Likelihood(Bounded(), ("a", "b"), {}, DESIGN, None, None, Moments(SAMPLE.values, COVARIANCE))
    estimate = estimate_gmm(likelihood, np.zeros(2))
    assert estimate.estimates["a"] == pytest.approx(0.5)
    np.testing.assert_allclose(
        estimate.covariance, np.linalg.inv(DESIGN.T @ np.linalg.solve(COVARIANCE, DESIGN)), rtol=1e-4
    )
    assert estimate.notes[0] == "At a bound, which the standard errors and intervals ignore: a."
