import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bayesmerge.errors import InputError
from bayesmerge.markets.regression import linear_gmm, ols


@pytest.fixture(scope="module")
def market():
    rng = np.random.default_rng(0)
    ore, oil, taste, noise = rng.normal(size=(4, 400))
    taste *= 0.5 + np.abs(ore)
    price = ore + 0.5 * oil + 0.8 * taste + noise
    return pd.DataFrame({"ore": ore, "oil": oil, "price": price, "sales": 2 - 1.5 * price + taste})


def test_least_squares_agrees_with_scipy(market):
    fit = ols(market, "sales", ["price"], errors="classical")
    truth = stats.linregress(market.price, market.sales)
    np.testing.assert_allclose(fit.coefficients, [truth.slope, truth.intercept])
    np.testing.assert_allclose(fit.summary().standard_error, [truth.stderr, truth.intercept_stderr])
    assert fit.adjusted_r2 == pytest.approx(1 - (1 - truth.rvalue**2) * 399 / 398)


def test_fixed_effects_are_recovered_from_an_unbalanced_panel():
    panel = pd.DataFrame([(f, y) for f in "abc" for y in range(6)], columns=["firm", "year"])[:-2]
    panel["x"] = np.random.default_rng(1).normal(size=len(panel))
    panel["y"] = 3 - 0.1 * panel.x + panel.firm.map({"a": 0, "b": 0.2, "c": -0.4}) + panel.year / 10
    fit = ols(panel, "y", ["x"], effects=["firm", "year"])
    np.testing.assert_allclose(fit.coefficients, [-0.1, 3])
    np.testing.assert_allclose(fit.effects["firm"][["a", "b", "c"]], [0, 0.2, -0.4])
    np.testing.assert_allclose(fit.effects["year"], np.arange(6) / 10)


def test_instruments_remove_the_bias_of_least_squares(market):
    biased = ols(market, "sales", ["price"]).summary().loc["price"]
    fitted = linear_gmm(market, "sales", ["price"], ["ore", "oil"]).summary().loc["price"]
    assert abs(biased.estimate + 1.5) > 5 * biased.standard_error
    assert abs(fitted.estimate + 1.5) < 3 * fitted.standard_error


def test_two_step_gmm_matches_the_textbook_formulas(market):
    y, ones = market.sales.to_numpy(), np.ones(len(market))
    x, z = np.c_[market.price, ones], np.c_[market.ore, market.oil, ones]

    def step(weight):
        return np.linalg.solve(x.T @ z @ weight @ z.T @ x, x.T @ z @ weight @ z.T @ y)

    first = step(np.linalg.inv(z.T @ z))
    weight = np.linalg.inv(z.T * (y - x @ first) ** 2 @ z)
    gap = z.T @ (y - x @ step(weight))
    one = linear_gmm(market, "sales", ["price"], ["ore", "oil"], steps=1)
    two = linear_gmm(market, "sales", ["price"], ["ore", "oil"])
    np.testing.assert_allclose(one.coefficients, first)
    np.testing.assert_allclose(two.coefficients, step(weight))
    np.testing.assert_allclose(two.covariance, np.linalg.inv(x.T @ z @ weight @ z.T @ x), rtol=0.1)
    assert two.hansen_j == pytest.approx(gap @ weight @ gap)


def test_first_stage_f_of_one_instrument_is_its_squared_t(market):
    first = stats.linregress(market.ore, market.price)
    fit = linear_gmm(market, "sales", ["price"], ["ore"])
    assert fit.first_stage_f["price"] == pytest.approx((first.slope / first.stderr) ** 2)


@pytest.mark.parametrize(
    ("change", "instruments", "message"),
    [
        (lambda d: d, [], "at least one instrument"),
        (lambda d: d, ["coal"], "needs a column 'coal'"),
        (lambda d: d.assign(oil=2 * d.ore), ["ore", "oil"], "collinear: ore, oil"),
        (lambda d: d.assign(ore=d.ore.mask(d.index == 7)), ["ore"], "row 7"),
        (lambda d: d.assign(ore=np.inf), ["ore"], "finite"),
        (lambda d: d[:2], ["ore"], "more than 2 rows"),
    ],
)
def test_an_equation_that_cannot_be_fitted_is_refused(market, change, instruments, message):
    with pytest.raises(InputError, match=message):
        linear_gmm(change(market), "sales", ["price"], instruments)


@pytest.mark.parametrize("option", [{"errors": "HC1"}, {"steps": 3}])
def test_an_unknown_kind_of_error_or_number_of_steps_is_refused(market, option):
    with pytest.raises(InputError, match=next(iter(option))):
        linear_gmm(market, "sales", ["price"], ["ore", "oil"], **option)
