"""The small language in which the consolidation kernel is written."""

import numpy as np
import pytest

from bayesmerge.games.consolidation.kernel.elementary import OVERFLOWING, exp, log
from bayesmerge.games.consolidation.kernel.lanes import TOGETHER, WIDTH, Cell, each_group, loop, when
from bayesmerge.games.consolidation.kernel.staging import staged


@staged
def in_place(name, array, rows):
    array.apply({"exp": exp, "log": log}[name], rows)


def applied(name, numbers):
    array = np.resize(numbers, (len(numbers) + TOGETHER, WIDTH)).astype(float)
    in_place(name, array, np.int64(len(numbers)))
    return array.ravel()[: len(numbers)]


def test_exp_and_log_agree_with_numpy_over_their_whole_range():
    rng = np.random.default_rng(0)
    near, far = rng.uniform(-2, 2, 10_000), rng.uniform(-708, 709, 10_000)
    np.testing.assert_allclose(applied("exp", near), np.exp(near), rtol=2e-15)
    np.testing.assert_allclose(applied("exp", far), np.exp(far), rtol=1e-13)
    for numbers in (np.exp(np.abs(near)), np.exp(np.abs(far))):
        np.testing.assert_allclose(applied("log", numbers), np.log(numbers), rtol=2e-15)


def test_overflow_and_nan_are_never_taken_for_numbers():
    np.testing.assert_array_equal(applied("exp", [OVERFLOWING, np.nan, -np.inf, -800]), [np.inf, np.nan, 0, 0])
    np.testing.assert_array_equal(applied("log", [np.inf, np.nan, 1.0]), [np.nan, np.nan, 0])


@staged
def sum_of_chosen(nodes, values, chosen, rows, total):
    for _ in each_group(nodes):
        running = Cell()
        for row in loop(0, rows):
            with when(chosen[row] > 0):
                running += values[row] * values[row, 0]
        total[0] = running


@pytest.mark.parametrize("nodes", [4, 32])
def test_loops_branches_and_groups_of_lanes_do_what_numpy_does(nodes):
    values, total = np.random.default_rng(0).normal(size=(9, nodes)), np.zeros((1, nodes))
    chosen = np.arange(9) % 3 > 0
    sum_of_chosen(nodes, values, chosen, np.int64(9), total)
    np.testing.assert_allclose(total[0], values[chosen, 0] @ values[chosen])


def test_an_array_that_would_be_misread_is_refused():
    with pytest.raises(TypeError, match="float32"):
        in_place("exp", np.zeros((8, WIDTH), np.float32), np.int64(1))
