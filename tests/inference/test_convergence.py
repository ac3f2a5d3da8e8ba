"""R-hat and the effective sizes, against ArviZ."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from bayesmerge.inference.arviz_compat import _arviz
from bayesmerge.inference.sampling.convergence import ess_bulk, ess_tail, r_hat


@pytest.mark.parametrize("shape", [(2, 10), (2, 501), (4, 200), (3, 37)])
@pytest.mark.parametrize(
    ("memory", "apart", "digits"), [(0, 0, 9), (0.95, 0, 9), (-0.7, 0, 9), (0.3, 1, 9), (0.5, 0, 0)]
)
def test_they_equal_those_of_arviz(shape, memory, apart, digits):
    noise = np.random.default_rng(0).standard_t(3, shape)
    draws = (lfilter([1], [1, -memory], noise) + apart * np.arange(shape[0])[:, None]).round(digits)
    arviz, data = _arviz(), xr.Dataset({"x": (("chain", "draw"), draws)})
    expected = [arviz.rhat(data), arviz.ess(data, method="bulk"), arviz.ess(data, method="tail", prob=(0.05, 0.95))]
    assert [r_hat(draws), ess_bulk(draws), ess_tail(draws)] == pytest.approx([float(e["x"]) for e in expected])


def test_one_chain_that_drifts_disagrees_with_itself():
    noise = np.random.default_rng(0).normal(size=(1, 1000))
    assert r_hat(noise) < 1.01 < r_hat(noise + np.linspace(0, 1, 1000))
