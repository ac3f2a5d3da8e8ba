import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bayesmerge.markets.bertrand import logit_bertrand

INCOME = 15.0


@jax.jit
def market(quality, active, cost=1.0, differentiation=1.0):
    return logit_bertrand(quality, active, income=INCOME, marginal_cost=cost, differentiation=differentiation)


def test_monopoly_profit_has_its_closed_form():
    appeal = np.exp(5.0)
    left_over = (np.sqrt(1 + appeal * INCOME) - 1) / appeal
    solution = market(np.array([5.0, 3.0, 3.0]), np.array([True, False, False]), 0.0, 1.0)
    np.testing.assert_allclose(solution.value.profit, [INCOME - 2 * left_over, 0, 0])
    assert solution.value.consumer_surplus == pytest.approx(np.log1p(appeal * left_over))


@pytest.mark.parametrize("differentiation", [0.3, 1.0, 2.0])
def test_no_firm_gains_from_another_price(differentiation):
    quality = np.array([5.0, 2.0, 0.5])
    solution = market(quality, np.ones(3, bool), 1.0, differentiation)
    assert solution.converged
    for firm in range(3):
        prices = np.tile(solution.value.price, (20_000, 1))
        prices[:, firm] = np.linspace(1, INCOME, 20_000, endpoint=False)
        appeal = np.exp((quality + np.log(INCOME - prices)) / differentiation)
        profit = (prices[:, firm] - 1) * appeal[:, firm] / (1 + appeal.sum(axis=1))
        assert profit.max() == pytest.approx(float(solution.value.profit[firm]), rel=1e-5)


def test_gradients_match_finite_differences_with_absent_firms():
    def surplus(cost, active):
        priced = market(jnp.array([4.0, 1.0, 0.0]), active, cost).value
        return priced.profit.sum() + priced.consumer_surplus

    slope = jax.jit(jax.grad(surplus))
    for active in np.array([[True, True, False], [False, False, False]]):
        expected = (surplus(1.0001, active) - surplus(0.9999, active)) / 0.0002
        assert slope(1.0, active) == pytest.approx(float(expected), rel=1e-6)
