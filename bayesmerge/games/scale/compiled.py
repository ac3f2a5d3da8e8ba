"""Solving and measuring outside any trace, in parts that are compiled once and shared by every policy and caller."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from bayesmerge.games.protocol import Parameters
from bayesmerge.games.scale import welfare
from bayesmerge.games.scale.chain import Conduct
from bayesmerge.games.scale.equilibrium import Equilibrium, idle_start, search_equilibrium
from bayesmerge.games.scale.industry import Industry, make_grid, make_industry
from bayesmerge.games.scale.planner import solve_planner
from bayesmerge.games.scale.policies import PhasedPolicy, Policy
from bayesmerge.games.scale.search import FROM_AFAR, FROM_ANCHOR
from bayesmerge.games.scale.settings import ScaleSettings
from bayesmerge.numerics.solution import Solution


class Measures(NamedTuple):
    """What `welfare`'s functions of the same names give."""

    outcomes: dict[str, Any]
    paths: dict[str, Any]
    by_state: dict[str, Any]


def industry_at(settings: ScaleSettings, parameters: Parameters) -> Industry:
    """`make_industry`, as NumPy arrays."""
    floats = {name: np.float64(value) for name, value in parameters.items()}
    return _with_grid(settings, jax.device_get(_tabulate(settings, floats)))


def solve(settings: ScaleSettings, industry: Industry, policy: Policy, anchor: Equilibrium | None) -> Solution:
    """The equilibrium, or the planner's solution, without derivatives."""
    start, first_round = (idle_start(industry), FROM_AFAR) if anchor is None else (anchor, FROM_ANCHOR)
    return _solve(settings, _without_grid(industry), _one_type(policy, policy.authority), start, first_round)


def conduct(settings: ScaleSettings, industry: Industry, policy: Policy, equilibrium: Equilibrium) -> Conduct:
    """What the firms choose, or what the planner commands."""
    # Under a rule the authority's objective is zero, so one that decided case by case would block nothing more.
    authority = "planner" if policy.authority == "planner" else "markov"
    return _conduct(settings, _without_grid(industry), _one_type(policy, authority), equilibrium)


def measure(settings: ScaleSettings, industry: Industry, policy: Policy, equilibrium: Equilibrium) -> Measures:
    """Outcomes, paths and the results by state, as NumPy arrays."""
    chosen, planned = conduct(settings, industry, policy, equilibrium), policy.authority == "planner"
    return jax.device_get(_measure(settings, _without_grid(industry), chosen, equilibrium, planned))


def _one_type(policy: Policy, authority: Any) -> PhasedPolicy:
    """The same policy in a form that differs from others in its numbers alone, and so shares their program."""
    phased = policy if isinstance(policy, PhasedPolicy) else PhasedPolicy(policy, policy, 1.0)
    before, after = (replace(each, authority=authority) for each in (phased.before, phased.after))
    return jax.tree.map(np.float64, PhasedPolicy(before, after, phased.share))


def _without_grid(industry: Industry) -> Any:
    """The grid must stay constant in a program, which therefore makes its own."""
    return industry._replace(grid=None)  # type: ignore[arg-type]


def _with_grid(settings: ScaleSettings, tables: Any) -> Industry:
    return tables._replace(grid=make_grid(settings))


@partial(jax.jit, static_argnums=0)
def _tabulate(settings: ScaleSettings, parameters: Parameters) -> Any:
    return _without_grid(make_industry(parameters, settings))


@partial(jax.jit, static_argnums=0)
def _solve(settings: ScaleSettings, tables: Any, policy: Policy, start: Equilibrium, first_round: int) -> Solution:
    industry = _with_grid(settings, tables)
    if policy.authority == "planner":
        return solve_planner(industry, policy, start)
    return search_equilibrium(industry, policy, start, first_round)


@partial(jax.jit, static_argnums=0)
def _conduct(settings: ScaleSettings, tables: Any, policy: Policy, equilibrium: Equilibrium) -> Conduct:
    return welfare.conduct_under(_with_grid(settings, tables), policy, equilibrium)


@partial(jax.jit, static_argnums=0)
def _measure(
    settings: ScaleSettings, tables: Any, conduct: Conduct, equilibrium: Equilibrium, planned: bool
) -> Measures:
    analysis = welfare.analyse_conduct(_with_grid(settings, tables), conduct, equilibrium, planned)
    return Measures(welfare.outcomes(analysis, settings), welfare.paths(analysis, settings), welfare.by_state(analysis))
