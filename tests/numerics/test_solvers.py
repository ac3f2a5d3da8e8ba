import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bayesmerge.numerics.anderson import fixed_point
from bayesmerge.numerics.implicit import implicit_root
from bayesmerge.numerics.markov import is_stochastic, present_value, propagate, stationary_distribution
from bayesmerge.numerics.newton import newton, newton_search

SQUARE_ROOTS = {
    "newton": lambda a: newton(lambda x: x**2 - a * jnp.array([1.0, 4.0]), jnp.ones(2)),
    "anderson": lambda a: fixed_point(lambda x: (x + a * jnp.array([1.0, 4.0]) / x) / 2, jnp.ones(2)),
}


@pytest.mark.parametrize("solve", SQUARE_ROOTS.values(), ids=SQUARE_ROOTS)
def test_root_and_derivative_match_the_closed_form_under_jit_and_vmap(solve):
    a = np.array([0.5, 2.0, 9.0])
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(lambda a: solve(a).value.sum())))(a)
    np.testing.assert_allclose(value, 3 * np.sqrt(a), rtol=1e-8)
    np.testing.assert_allclose(slope, 1.5 / np.sqrt(a), rtol=1e-7)


@pytest.mark.parametrize("solve", SQUARE_ROOTS.values(), ids=SQUARE_ROOTS)
def test_an_equation_without_a_root_is_reported_and_has_no_gradient(solve):
    assert not solve(-1.0).converged
    assert np.isnan(jax.grad(lambda a: solve(a).value.sum())(-1.0))


def test_a_failed_adjoint_gives_nan_and_not_zero():
    def root(a):
        search, gives_up = newton_search, lambda apply, target: jnp.zeros_like(target)
        return implicit_root(lambda x: x**2 - a, jnp.ones(1), search, tolerance=1e-9, linear_solver=gives_up)

    assert root(4.0).converged
    assert np.isnan(jax.grad(lambda a: root(a).value[0])(4.0))


def test_a_root_that_does_not_matter_has_a_zero_gradient():
    assert jax.grad(lambda a: 0.0 * SQUARE_ROOTS["anderson"](a).value.sum())(2.0) == 0


def test_a_two_state_chain_matches_its_closed_forms():
    chain = jnp.array([[0.9, 0.1], [0.3, 0.7]])
    np.testing.assert_allclose(stationary_distribution(chain).value, [0.75, 0.25])
    np.testing.assert_allclose(propagate(chain, jnp.array([1.0, 0.0]), 5)[:, 0], 0.75 + 0.25 * 0.6 ** np.arange(5))
    np.testing.assert_allclose(present_value(chain, jnp.array([1.0, 0.0]), 0.5)[0], 0.75 / 0.5 + 0.25 / 0.7)


def test_the_long_run_of_a_chain_that_can_get_stuck_depends_on_its_start():
    ruin = jnp.array([[1.0, 0, 0, 0], [0.5, 0, 0.5, 0], [0, 0.5, 0, 0.5], [0, 0, 0, 1]])
    for start in range(4):
        found = stationary_distribution(ruin, start)
        assert found.converged
        np.testing.assert_allclose(found.value, [1 - start / 3, 0, 0, start / 3], atol=1e-4)


def test_transitions_that_do_not_sum_to_one_are_refused_and_not_rescaled():
    leaky = jnp.array([[0.9, 0.1 - 1e-6], [0.3, 0.7]])
    assert not is_stochastic(leaky)
    assert not stationary_distribution(leaky).converged


def test_double_precision_holds_when_jax_was_used_first(toy_path, monkeypatch):
    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)
    script = (
        "import jax.numpy as jnp; assert jnp.ones(1).dtype == 'float32'; import bayesmerge as bm, sys;"
        "print(bm.load(sys.argv[1]).solve(demand=1 + 3e-12, cost=0).outcomes['output'] - 2 / 3)"
    )
    result = subprocess.run([sys.executable, "-c", script, toy_path], capture_output=True, text=True, check=True)
    assert float(result.stdout) == pytest.approx(2e-12, abs=1e-14)


def test_batched_factorisations_on_every_core_do_not_deadlock(monkeypatch):
    monkeypatch.delenv("PJRT_NPROC", raising=False)
    script = """
from bayesmerge.tasks.runner import Runner, configure
import jax, numpy as np
configure()
invert = jax.jit(lambda a: jax.lax.fori_loop(0, 5, lambda _, a: jax.numpy.linalg.inv(a) + jax.numpy.sin(a) / 1e3, a))
batch, runner = np.ones((286, 36, 36)) + 10 * np.eye(36), Runner()
print(len(runner.each(lambda _: np.asarray(invert(batch)), range(30))))
"""
    assert subprocess.check_output([sys.executable, "-c", script], timeout=300).strip() == b"30"
