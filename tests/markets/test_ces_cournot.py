import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize

from bayesmerge.markets.ces_cournot import CesDemand, cournot, implied_costs

COSTS = np.array([24.0, 35.0, 36.0, 90.0])


def solve(demand, costs):
    return jax.device_get(jax.jit(cournot)(demand, costs))


def demand_at(substitution):
    return CesDemand(41.0, 74.0, 0.53, substitution)


@pytest.mark.parametrize("substitution", [0.5, 1.0, 3.0])
def test_each_output_is_a_best_reply_and_a_firm_priced_out_produces_nothing(substitution):
    demand = demand_at(substitution)
    solution = solve(demand, COSTS)
    outputs = np.asarray(solution.value.outputs)
    assert solution.converged and outputs[-1] == 0
    assert outputs.sum() == pytest.approx(float(demand.quantity(solution.value.price)))
    quantity = jax.jit(demand.quantity)

    def loss(own, firm):
        total = outputs.sum() - outputs[firm] + own
        return (COSTS[firm] - optimize.brentq(lambda price: quantity(price) - total, 1, 1e4)) * own

    for firm in range(4):
        best = optimize.minimize_scalar(loss, bounds=(0, 80), args=(firm,))
        assert best.x == pytest.approx(outputs[firm], abs=1e-3)
        assert -best.fun == pytest.approx(solution.value.profits[firm], abs=1e-3)


def test_implied_costs_give_back_the_observed_market():
    demand, shares = demand_at(1.116), np.array([0.45, 0.3, 0.2, 0.05])
    market = solve(demand, implied_costs(demand, shares)).value
    np.testing.assert_allclose(market.outputs, 74 * shares)
    assert market.price == pytest.approx(41)


@pytest.mark.parametrize("substitution", [0.5, 1.0, 1 + 1e-7, 3.0])
def test_equivalent_variation_is_the_area_under_compensated_demand(substitution):
    demand = demand_at(substitution)
    log_index = integrate.quad(lambda price: demand.spending_share_at(price) / price, 41, 50)[0]
    assert demand.money_utility(50.0) == pytest.approx(demand.budget * np.exp(-log_index), rel=1e-10)


def test_elasticity_and_curvature_are_derivatives_of_demand():
    demand = demand_at(2.5)
    slope, bend = jax.grad(demand.quantity)(45.0), jax.grad(jax.grad(demand.quantity))(45.0)
    assert demand.elasticity(45.0) == pytest.approx(-slope * 45 / demand.quantity(45.0))
    assert demand.curvature(45.0) == pytest.approx(demand.quantity(45.0) * bend / slope**2)


def test_gradients_match_finite_differences_at_unit_substitution_with_an_idle_firm():
    @jax.jit
    def surplus(point):
        demand = demand_at(point[0])
        market = cournot(demand, point[1:]).value
        return market.profits.sum() + demand.money_utility(market.price)

    point = jnp.r_[1.0, COSTS]
    differences = [(surplus(point + step) - surplus(point - step)) / 2e-4 for step in 1e-4 * np.eye(5)]
    np.testing.assert_allclose(jax.grad(surplus)(point), differences, rtol=1e-5, atol=1e-6)


def test_a_monopolist_on_inelastic_demand_has_no_equilibrium():
    assert not solve(demand_at(0.5), COSTS[:1]).converged
