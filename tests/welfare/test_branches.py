"""A game with three known equilibria, whose solver lands on whichever is near."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from bayesmerge.games import Game, Scenario
from bayesmerge.numerics.newton import newton
from bayesmerge.tasks.runner import Runner
from bayesmerge.welfare.anchors import policy_anchors
from bayesmerge.welfare.dataset import DeltaPoints, welfare_dataset
from bayesmerge.welfare.evaluate import evaluate_policies
from bayesmerge.welfare.result import Welfare

FOLD = 2 / 27**0.5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Push:
    shift: float = 0.0
    tilt: float = 0.0


class Cubic(Game):
    """With y = x - shift * a, equilibria solve y^3 - y = tilt * a. The lowest ends where that passes `FOLD`."""

    measures: ClassVar = {"total_surplus": ""}

    def solve(self, parameters, data, policy, anchor=None):
        def equation(x):
            y = x - policy.shift * parameters["a"]
            return y**3 - y - policy.tilt * parameters["a"]

        return newton(equation, -jnp.ones(1) if anchor is None else anchor)

    def outcomes(self, parameters, data, policy, solution):
        return {"total_surplus": solution.value[0]}

    parameters = prepare = observe = simulate = deviation_gain = None


class Settling(Cubic):
    """Adjustment over time, which finds the upper equilibrium when the lower one is gone."""

    def solve(self, parameters, data, policy, anchor=None):
        start = -jnp.ones(1) if anchor is None else anchor
        settled = jax.lax.fori_loop(0, 3000, lambda _, x: x - (x**3 - x - policy.tilt * parameters["a"]) / 5, start)
        return super().solve(parameters, data, policy, settled)


def welfare_of(game, policy, values, centre, first=None):
    scenarios = {"before": Scenario(Push(), {}, "before", ""), "after": Scenario(policy, {}, "before", "")}
    draws, runner = pd.DataFrame({"a": values}), Runner(cores=1)
    cases = policy_anchors(game, None, scenarios, {"a": np.float64(centre)}, draws, runner)
    earlier = first and evaluate_policies(game, None, cases, ["a"], draws.to_numpy()[:first], runner)
    results = evaluate_policies(game, None, cases, ["a"], draws.to_numpy(), runner, earlier)
    solved = welfare_dataset(game, None, scenarios, draws, DeltaPoints(np.zeros((0, 1)), np.zeros(0)), results)
    return Welfare(solved, dict(game.measures), "simulated", "before")


@pytest.mark.parametrize("centre", [0.0, -2.0], ids=["at some draws", "already at the mode"])
def test_a_policy_stays_on_its_references_branch_where_its_anchor_would_leave_it(centre):
    values = np.random.default_rng(0).normal(centre, 0.6, 60)
    welfare = welfare_of(Cubic(), Push(shift=1.0), values, centre)
    np.testing.assert_allclose(welfare.changes().sel(policy="after")[:, 0], values, atol=1e-8)
    assert welfare.branch_ends == {"before": 0, "after": 0}
    assert welfare.remarks == []


def test_draws_at_which_the_branch_ends_are_counted_and_shown():
    values = np.random.default_rng(0).normal(0.25, 0.1, 60)
    welfare, ends = welfare_of(Settling(), Push(tilt=1.0), values, 0.25), values > FOLD
    np.testing.assert_array_equal(welfare.draws["branch_ended"].sel(policy="after"), ends)
    np.testing.assert_array_equal(welfare.draws["outcome"].sel(policy="after")[:, 0] > 0, ends)
    assert welfare.table().loc["after", "branch_ends"].item() == ends.sum() > 1
    assert f"after ({ends.sum()} of the 60 followed)" in welfare.warnings[0]
    # At the fold the lower root is -1 / sqrt(3) and the upper 2 / sqrt(3); the last step starts a little short of it.
    np.testing.assert_allclose(welfare.draws["branch_jump"].sel(policy="after")[ends], 3**0.5, atol=0.1)


class Drifting(Settling):
    """The jump is the same, but the policy has another effect, which varies far more."""

    def outcomes(self, parameters, data, policy, solution):
        return {"total_surplus": solution.value[0] + 200 * policy.tilt * parameters["a"]}


def test_jumps_too_small_to_move_an_interval_are_shown_without_following_every_draw():
    welfare = welfare_of(Drifting(), Push(tilt=1.0), np.random.default_rng(0).normal(0.8, 0.1, 60), 0.8)
    assert welfare.branch_ends["after"] > 0.025 * 60
    assert welfare.draws["followed"].sum() <= 5
    assert "of up to 1.8 in total_surplus" in welfare.remarks[0]
    assert not any("branch" in warning for warning in welfare.warnings)


class Freak(Drifting):
    """At the highest draws alone, the jump is as large as the whole interval."""

    def outcomes(self, parameters, data, policy, solution):
        usual = super().outcomes(parameters, data, policy, solution)["total_surplus"]
        return {"total_surplus": usual + 50 * (parameters["a"] > 0.99) * solution.value[0]}


@pytest.mark.parametrize(("freaks", "all_followed"), [(1, False), (30, True)])
def test_a_large_jump_has_every_draw_followed_only_if_it_is_not_rare(freaks, all_followed):
    values = np.append(np.linspace(0.7, 0.98, 300 - freaks), np.full(freaks, 1.0))
    welfare = welfare_of(Freak(), Push(tilt=1.0), np.random.default_rng(0).permutation(values), 0.8)
    assert (welfare.draws["followed"].sel(policy="after").mean() > 0.5) == all_followed
    assert any("branch" in warning for warning in welfare.warnings) == all_followed


def test_a_rare_large_jump_that_happens_to_be_surveyed_only_widens_the_survey():
    values = np.append(1.0, np.random.default_rng(0).uniform(0.7, 0.98, 799))
    welfare = welfare_of(Freak(), Push(tilt=1.0), values, 0.8)
    assert 50 < welfare.draws["followed"].sel(policy="after").sum() < 300
    assert not welfare.warnings


def test_doubt_raised_by_further_draws_has_the_first_ones_followed_too():
    values = np.sort(np.random.default_rng(0).normal(0.25, 0.1, 60))
    assert values[39] < FOLD < values[-1]
    whole, in_two = (welfare_of(Settling(), Push(tilt=1.0), values, 0.25, first) for first in (None, 40))
    assert in_two.draws["followed"].sel(policy="after").all()
    assert in_two.draws.identical(whole.draws)


class Stalling(Settling):
    """Like real solvers, it fails just past the fold, where the lower equilibrium nearly exists."""

    def solve(self, parameters, data, policy, anchor=None):
        solution, past = super().solve(parameters, data, policy, anchor), policy.tilt * parameters["a"] - FOLD
        return solution._replace(converged=solution.converged & ~((past > 0) & (past < 0.05)))


def test_a_branch_is_followed_on_past_a_stretch_where_the_solver_fails():
    welfare = welfare_of(Stalling(), Push(tilt=1.0), np.linspace(0.6, 0.8, 10), 0.7)
    assert welfare.branch_ends["after"] == 10
    np.testing.assert_allclose(welfare.draws["branch_jump"].sel(policy="after"), 3**0.5, atol=0.2)


class Spread(Cubic):
    """Another branch moves the outcome by little beside the policy's own effect."""

    def outcomes(self, parameters, data, policy, solution):
        return {"total_surplus": solution.value[0] + 100 * policy.shift * parameters["a"]}


@pytest.mark.parametrize(("astray", "all_followed"), [(1, False), (60, True)])
def test_every_draw_is_followed_unless_another_branch_is_rare(astray, all_followed):
    # From the anchor at a = 0, Newton's method leaves the lowest branch below about a = -0.42.
    values = np.append(np.linspace(-0.7, -0.6, astray), np.linspace(-0.3, 0.3, 1000 - astray))
    welfare = welfare_of(Spread(), Push(shift=1.0), values, 0.0)
    np.testing.assert_allclose(welfare.changes().sel(policy="after")[:, 0], 101 * values, atol=1e-7)
    assert welfare.draws["followed"].sel(policy="after").all() == all_followed


@pytest.mark.parametrize("first", [None, 3, 6])
def test_a_draw_that_resampling_repeats_is_solved_once(first):
    solved = []

    class Counted(Cubic):
        uniqueness = "so that no branch is followed"

        def evaluate(self, parameters, data, policy, anchor):
            solved.append((float(parameters["a"]), float(policy.shift)))
            return super().evaluate(parameters, data, policy, anchor)

    values = [0.3, 0.1, 0.3, 0.2, 0.1, 0.05, 0.2]
    changes = (
        welfare_of(Counted(), Push(shift=0.1), values, 0.0, first)
        .changes()
        .sel(policy="after", measure="total_surplus")
    )
    np.testing.assert_allclose(changes, 0.1 * np.array(values), atol=1e-8)
    assert sorted(a for a, shift in solved if shift and a) == sorted(set(values))
