"""The solver of the investment game, against a plain recursion, the paper's iteration and deviations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from bayesmerge.games.investment import MergerPolicy, accuracy, boxes
from bayesmerge.games.investment.deviation import deviation_gain
from bayesmerge.games.investment.equilibrium import solve_on
from bayesmerge.games.investment.industry import Industry, Technology
from bayesmerge.games.investment.paper import steel
from bayesmerge.games.investment.paper.spectral import spectral_iteration
from bayesmerge.games.investment.policies import industry_under
from bayesmerge.markets.ces_cournot import CesDemand


@pytest.fixture(scope="module")
def industry():
    return industry_under(steel.PUBLISHED, steel.calibration(), MergerPolicy(merger=True))


@pytest.fixture(scope="module")
def solved(industry):
    solution = boxes.solve(industry)
    assert solution.converged
    return solution.value


def test_a_three_year_game_agrees_with_a_plain_recursion():
    first, costs, revenue = np.array([1.0, 0.5, 0.4]), np.array([0.0, 0.1, 0.05]), np.array([3.0, 3.5, 4.0])

    def profits(capital, year):  # Unit-elastic Cournot in closed form.
        marginal = np.exp(costs) * capital**-0.1
        return revenue[year] * (1 - 2 * marginal / marginal.sum()) ** 2

    def play(capital, year):
        if year == 2:
            return None, profits(capital, 2) / 0.1

        def payoffs(following):
            invested = following - 0.95 * capital
            spent = 0.4 * invested + 0.9 * invested**2 / capital + 0.2 * invested**2
            return profits(capital, year) - spent + 0.9 * play(following, year + 1)[1]

        def slopes(following):
            steps = enumerate(1e-4 * np.eye(3))
            return [(payoffs(following + step) - payoffs(following - step))[firm] / 2e-4 for firm, step in steps]

        best = optimize.root(slopes, 1.2 * capital, options={"eps": 1e-8, "xtol": 1e-9}).x
        return best, payoffs(best)

    second = play(first, 0)[0]
    path = np.array([first, second, play(second, 1)[0]])
    demand = CesDemand(np.ones(3), revenue, np.full(3, 0.5), 1.0)
    small = Industry(first, costs, np.zeros(3), 0.1, demand, Technology(0.4, 0.9, 0.2, 0.05, 0.9), 1.0)
    solution = solve_on(small, 3, np.log(path[1:]) + 0.03, np.full((2, 3), 0.1))
    assert solution.converged
    np.testing.assert_allclose(solution.value.capital.T, path, rtol=1e-5)


def test_the_papers_iteration_finds_the_same_values(industry, solved):
    found, _ = spectral_iteration(industry, 3, solved.values.centre, solved.values.radius)
    assert found.converged
    np.testing.assert_allclose(found.value.coefficients, solved.values.coefficients, atol=1e-8)


def test_no_firm_gains_by_deviating_unless_the_solution_is_wrong(industry, solved):
    dearer = industry._replace(technology=industry.technology._replace(price=industry.technology.price * 1.05))
    assert 0 <= deviation_gain(industry, 3, solved) < 1e-4
    assert deviation_gain(dearer, 3, solved) > 0.1


def test_errors_off_the_grid_are_below_the_papers(industry, solved):
    errors = accuracy.approximation_errors(industry, 3, solved.values, np.random.default_rng(0))
    assert np.all(errors["median"] < [-4.953, -4.602]) and np.all(errors["max"] < [-2.376, -2.694])


def test_relabelling_the_firms_relabels_the_path(industry, solved):
    order = np.array([3, 0, 4, 2, 1])
    shuffled = industry._replace(capital=industry.capital[order], firm_costs=industry.firm_costs[order])
    np.testing.assert_allclose(boxes.solve(shuffled).value.capital, solved.capital[order], rtol=1e-8)


def test_a_path_that_leaves_its_boxes_fails_though_every_equation_holds(industry, solved):
    solution = solve_on(industry, 3, solved.values.centre.at[:, -1].add(0.15), solved.values.radius)
    assert solution.residual < 1e-10 and not solution.converged


@pytest.mark.parametrize(("price", "adjustment"), [(0.1, 0.885), (0.363, 0.1), (0.4, 5.0), (2.0, 1.0)])
def test_the_boxes_find_distant_paths_from_any_start(industry, solved, price, adjustment):
    costs = {"price": jnp.array(price, float), "adjustment": jnp.array(adjustment, float)}
    moved = industry._replace(technology=industry.technology._replace(**costs))
    cold, warm = boxes.solve(moved), boxes.solve(moved, start=solved.values.centre)
    assert cold.converged and warm.converged
    assert np.abs(np.log(cold.value.capital / solved.capital)).max() > 0.2
    np.testing.assert_allclose(cold.value.capital, warm.value.capital, rtol=1e-6)


def test_impossible_primitives_are_a_failed_solve_and_no_error(industry):
    assert not boxes.solve(industry._replace(firm_costs=industry.firm_costs * jnp.nan)).converged


@pytest.mark.slow
def test_eight_alike_firms_invest_alike_and_cannot_gain(industry):
    eight = industry._replace(capital=np.full(8, 0.4), firm_costs=np.full(8, 0.25))
    solution = jax.device_get(boxes.solve(eight))
    assert solution.converged and np.ptp(solution.value.capital, axis=0).max() < 1e-8
    assert deviation_gain(eight, 3, jax.device_put(solution.value)) < 1e-3
