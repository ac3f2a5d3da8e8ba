import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bayesmerge.numerics.induction import backward_induction
from bayesmerge.numerics.solution import verified


def test_an_annuity_has_its_closed_form_and_its_derivative():
    def values(discount):
        return backward_induction(lambda later, _: 1 + discount * later, 0, 5).value

    np.testing.assert_allclose(values(0.9), (1 - 0.9 ** np.arange(5, 0, -1)) / 0.1)
    assert jax.grad(lambda discount: values(discount)[0])(0.9) == pytest.approx(1 + 2 * 0.9 + 3 * 0.81 + 4 * 0.729)


def test_one_failed_stage_or_number_fails_the_whole():
    def stage(later, residual):
        return verified(later + 1, residual, 1e-3)

    assert backward_induction(stage, 0, jnp.array([0, 1e-4, 0])).converged
    failed = backward_induction(stage, 0, jnp.array([0, 0.5, 0]))
    assert (failed.converged, failed.residual) == (False, 0.5)
    assert not backward_induction(lambda later, year: later + 1 / year, 0, 3).converged
