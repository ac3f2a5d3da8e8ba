import numpy as np
import pytest

from bayesmerge.markets.screens import farrell_shapiro, hhi, hhi_increase, nocke_whinston

# Fukasawa and Ohashi, Table 2: Japanese steel in 1969.
STEEL = np.array([23.73, 21.65, 17.5, 15.34, 15.43, 6.35]) / 100


def test_the_published_steel_screens_reproduce():
    assert hhi(STEEL) == pytest.approx(1852, abs=0.5)
    assert nocke_whinston(STEEL, (0, 1), -1.06) == pytest.approx(0.275, abs=0.005)


def test_the_bound_weights_the_outsiders_cournot_responses():
    elasticity, step = 1.06, 1e-6
    costs = 1 - STEEL / elasticity  # at a price and a total output of one

    def outputs(total):
        return total * elasticity * (1 - costs * total ** (1 / elasticity))

    responses = (outputs(1 + step) - outputs(1 - step)) / (2 * step)
    combined, bound = farrell_shapiro(STEEL, (0, 1), 1 + 1 / elasticity)
    assert combined == pytest.approx(0.4538)
    assert bound == pytest.approx(-STEEL[2:] @ responses[2:])


def test_the_increase_is_the_index_after_less_the_index_before():
    after = np.r_[STEEL[[1, 3, 4]], STEEL[[0, 2, 5]].sum()]
    assert hhi_increase(STEEL, (0, 2, 5)) == pytest.approx(hhi(after) - hhi(STEEL))


def test_the_required_saving_leaves_the_cournot_price_unchanged():
    elasticity = 1.5
    costs = 1 - STEEL / elasticity  # at a price of one
    merged = np.average(costs[:2], weights=STEEL[:2]) * (1 - nocke_whinston(STEEL, (0, 1), elasticity))
    assert (merged + costs[2:].sum()) / (5 - 1 / elasticity) == pytest.approx(1)


def test_with_linear_demand_the_bound_is_the_outsiders_share():
    combined, bound = farrell_shapiro(np.stack([STEEL, STEEL[::-1]]), (0, 1), 0.0)
    np.testing.assert_allclose(combined + bound, 1)
