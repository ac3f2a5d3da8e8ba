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
from bayesmerge.games.scale.settings import ScaleSettings
from bayesmerge.numerics.packing import Packed, pack
from bayesmerge.numerics.solution import Solution


class Measures(NamedTuple):
    """What `welfare`'s functions of the same names give."""

    outcomes: dict[str, Any]
    paths: dict[str, Any]
    by_state: dict[str, Any]


def industry_at(settings: ScaleSettings, parameters: Parameters) -> Industry:
    """`make_industry`, as NumPy arrays."""
    floats = {name: np.float64(value) for name, value in parameters.items()}
    return _with_grid(settings, _tabulate(settings, floats).unpack())


def solve(settings: ScaleSettings, industry: Industry, policy: Policy, anchor: Equilibrium | None) -> Solution:
    """The equilibrium, or the planner's solution, without derivatives."""
    if policy.authority != "planner":
        return search_equilibrium(industry, policy, anchor)
    start = idle_start(industry) if anchor is None else anchor
    return _plan(settings, _without_grid(industry), _one_type(policy, "planner"), start)


def conduct(settings: ScaleSettings, industry: Industry, policy: Policy, equilibrium: Equilibrium) -> Conduct:
    """What the firms choose, or what the planner commands."""
    # Under a rule the authority's objective is zero, so one that decided case by case would block nothing more.
    authority = "planner" if policy.authority == "planner" else "markov"
    return _conduct(settings, _without_grid(industry), _one_type(policy, authority), equilibrium)


def measure(settings: ScaleSettings, industry: Industry, policy: Policy, equilibrium: Equilibrium) -> Measures:
    """Outcomes, paths and the results by state, as NumPy arrays."""
    chosen, planned = conduct(settings, industry, policy, equilibrium), policy.authority == "planner"
    return _measure(settings, _without_grid(industry), chosen, equilibrium, planned).unpack()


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
def _tabulate(settings: ScaleSettings, parameters: Parameters) -> Packed:
    return pack(_without_grid(make_industry(parameters, settings)))


@partial(jax.jit, static_argnums=0)
def _plan(settings: ScaleSettings, tables: Any, policy: Policy, start: Equilibrium) -> Solution:
    return solve_planner(_with_grid(settings, tables), policy, start)


@partial(jax.jit, static_argnums=0)
def _conduct(settings: ScaleSettings, tables: Any, policy: Policy, equilibrium: Equilibrium) -> Conduct:
    return welfare.conduct_under(_with_grid(settings, tables), policy, equilibrium)


@partial(jax.jit, static_argnums=0)
def _measure(settings: ScaleSettings, tables: Any, conduct: Conduct, equilibrium: Equilibrium, planned: bool) -> Packed:
    analysis = welfare.analyse_conduct(_with_grid(settings, tables), conduct, equilibrium, planned)
    outcomes, paths = welfare.outcomes(analysis, settings), welfare.paths(analysis, settings)
    return pack(Measures(outcomes, paths, welfare.by_state(analysis)))
