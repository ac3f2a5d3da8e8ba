import numpy as np
import pytest
from scipy import signal, stats

from bayesmerge.numerics.intervals import end_errors, quantiles, tails


@pytest.mark.parametrize("count", [5, 30, 39, 100, 1000])
def test_an_interval_holds_what_it_says_at_any_number_of_draws(count):
    lower, upper = quantiles(np.random.default_rng(0).normal(size=(count, 4000)), tails(0.95))
    assert np.mean(stats.norm.cdf(upper) - stats.norm.cdf(lower)) == pytest.approx(0.95, abs=0.006)


def test_failed_draws_are_left_out():
    draws = np.random.default_rng(0).normal(size=(100, 2))
    draws[::3, 0], draws[:, 1] = np.nan, np.nan
    found = quantiles(draws, tails(0.9))
    np.testing.assert_allclose(found[:, 0], np.nanquantile(draws[:, 0], tails(0.9), method="weibull"))
    assert np.isnan([found[:, 1], end_errors(draws, 0.9)[:, 1]]).all()


@pytest.mark.parametrize(
    ("law", "count", "correlation"),
    [(stats.norm, 120, 0), (stats.norm, 1000, 0), (stats.norm, 1000, 0.8), (stats.t(4), 400, 0), (stats.expon, 400, 0)],
)
def test_the_error_of_an_end_is_its_spread_over_repeated_runs(law, count, correlation):
    noise = np.random.default_rng(0).normal(size=(count + 50, 600))
    draws = law.ppf(
        stats.norm.cdf(signal.lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], noise, axis=0)[50:])
    )
    np.testing.assert_allclose(end_errors(draws, 0.95).mean(1), quantiles(draws, tails(0.95)).std(1), rtol=0.25)
