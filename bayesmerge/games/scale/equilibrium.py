"""The symmetric Markov perfect equilibrium of the firms and, where it cannot commit, the authority (section 3)."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmerge.errors import InputError
from bayesmerge.games.scale import kernel
from bayesmerge.games.scale.industry import Industry
from bayesmerge.games.scale.policies import Policy
from bayesmerge.markets.unit_investment import Investment, invest
from bayesmerge.numerics.anderson import anderson_linear_solve
from bayesmerge.numerics.implicit import implicit_root
from bayesmerge.numerics.kernels import doubles, in_numpy
from bayesmerge.numerics.solution import Solution, verified

TOLERANCE = 1e-8
_SEARCH_TOLERANCE = 0.9 * TOLERANCE  # Or rounding could fail a root that the kernel has just accepted.


class Equilibrium(NamedTuple):
    """The unknowns. Values are interim: after the merger stage and entry, before production."""

    value: Array
    """(N, N): a firm's value (equation 8). In the vacant row, that of the entrant who is waiting."""
    investment: Array
    """(N, N, M + 1): the chance that a firm adds 0, ..., M units (equation 6)."""
    objective: Array
    """(N, N): the authority's value (equation 10 or 12); zero under a rule."""


class Mergers(NamedTuple):
    """The merger stage in each state (N, N). Costs are expectations from the start of the period."""

    gain: Array
    approval: Array
    proposal: Array
    proposal_cost: Array
    blocking_cost: Array

    @property
    def probability(self) -> Array:
        """The chance that a merger takes place."""
        return self.approval * self.proposal

    @property
    def surplus(self) -> Array:
        """The parties' expected gain, net of the cost of proposing."""
        return self.probability * self.gain - self.proposal_cost


def permitted(industry: Industry, policy: Policy) -> Array:
    """(N, N): where there are two firms and the policy's tests let them merge."""
    return jnp.pad(policy.permits(len(industry.grid.capital) - 2), (0, 1))


def propose(industry: Industry, gain: Array, approval: Array, blocking_cost: Array | float = 0.0) -> Mergers:
    """Propose whenever the expected gain exceeds the uniform cost (equation 2); `blocking_cost` is per proposal."""
    highest = industry.parameters["proposal_cost_high"]
    proposal = jnp.clip(approval * gain / highest, 0.0, 1.0)
    return Mergers(gain, approval, proposal, highest * proposal**2 / 2, proposal * blocking_cost)


def merger_stage(industry: Industry, policy: Policy, equilibrium: Equilibrium) -> Mergers:
    """The firms' joint gain (equation 1), the authority's answer (equation 13) and the proposals that follow."""
    value = industry.after_entry(equilibrium.value)
    owners = value + industry.parameters["seller_reenters"] * value.T
    gain = industry.after_merger(owners) - value - value.T
    allowed = permitted(industry, policy).astype(float)
    if policy.authority == "rule":
        return propose(industry, gain, allowed)
    objective, highest = industry.after_entry(equilibrium.objective), industry.parameters["blocking_cost_high"]
    blocked = jnp.clip((objective - industry.after_merger(objective)) / highest, 0.0, 1.0)
    return propose(industry, gain, allowed * (1 - blocked), allowed * highest * blocked**2 / 2)


def ex_ante(industry: Industry, mergers: Mergers, interim: Array) -> Array:
    """The start-of-period expectation of an interim quantity (N, N, ...) of the whole industry."""
    unmerged, chance = industry.after_entry(interim), jnp.expand_dims(mergers.probability, range(2, interim.ndim))
    return unmerged + chance * (industry.after_merger(unmerged) - unmerged)


def firm_value(industry: Industry, mergers: Mergers, interim: Array) -> Array:
    """A firm's start-of-period value: Nash bargaining gives it half of the surplus (equation 3)."""
    return industry.after_entry(interim) + mergers.surplus / 2


def best_response(industry: Industry, policy: Policy, equilibrium: Equilibrium) -> tuple[Equilibrium, Investment]:
    """One step of the equilibrium map, and the investment behind it."""
    grid, market, discount = industry.grid, industry.market, industry.parameters["discount"]
    mergers = merger_stage(industry, policy, equilibrium)
    own_next = jnp.einsum("ork,okn->orn", equilibrium.investment, industry.landing)
    rival_next = own_next.swapaxes(0, 1)

    by_own_level = rival_next @ firm_value(industry, mergers, equilibrium.value).T
    gross = discount * jnp.einsum("orn,okn->ork", by_own_level, industry.landing)
    choice = invest(gross, grid.capital[:, None], grid.room[:, None], industry.costs, max_draws=int(grid.capital.max()))
    cash = market.profit[0] - choice.outlay
    value = cash + (choice.probability * gross).sum(-1)

    objective = jnp.zeros_like(value)
    if policy.authority == "markov":
        review_costs = policy.producer_weight * (mergers.proposal_cost + mergers.blocking_cost)
        ahead = ex_ante(industry, mergers, equilibrium.objective) - review_costs
        expected = (own_next * (rival_next @ ahead.T)).sum(-1)
        objective = market.consumer_surplus + policy.producer_weight * (cash + cash.T) + discount * expected
    return Equilibrium(value, choice.probability, objective), choice


def idle_start(industry: Industry) -> Equilibrium:
    """The paper's start: today's profit for ever, and no investment."""
    value = industry.market.profit[0] / (1 - industry.parameters["discount"])
    investment: Any = np.zeros((*value.shape, industry.grid.target.shape[1]))
    investment[..., 0] = 1.0
    return Equilibrium(value, investment, investment[..., 1])


def dispersed_starts(industry: Industry, rng: np.random.Generator, count: int) -> list[Equilibrium]:
    """Starts that differ in who is expected to invest, the larger firm or the smaller (section 6.4)."""
    grid, idle = industry.grid, idle_start(industry)
    leads = grid.capital[:, None] > grid.capital
    starts = []
    for _ in range(count):
        leader, follower = rng.integers(0, 5, 2)
        added = np.minimum(np.where(leads, leader, follower), grid.room[:, None])
        value = np.asarray(idle.value) * np.where(leads, *rng.uniform(0.2, 1.0, 2))
        starts.append(idle._replace(value=jnp.asarray(value), investment=jnp.eye(grid.target.shape[1])[added]))
    return starts


def solve(industry: Industry, policy: Policy, anchor: Equilibrium | None = None) -> Solution:
    """The `Equilibrium` reached from `anchor`, or else from the paper's start. Traced."""
    start = _as_point(jnp, policy, _start(industry, anchor))
    levels, reviewed, shape = len(start), policy.authority == "markov", doubles(start.shape)
    # One vector, since a callback pays for each array.
    packed, start = jax.lax.stop_gradient((_packed(jnp, industry, policy), start))

    def search(packed: np.ndarray, start: np.ndarray, valid: np.ndarray) -> np.ndarray:
        return _search(_unpacked(packed, levels, reviewed), start, anchor is None, valid)[0]

    def adjoint(packed: np.ndarray, root: np.ndarray, target: np.ndarray) -> np.ndarray:
        return kernel.solve_adjoint(_unpacked(packed, levels, reviewed), root, target)

    def equations(point: Array) -> Array:
        return _as_point(jnp, policy, best_response(industry, policy, _from_point(point))[0]) - point

    found = in_numpy(search, shape, packed, start, industry.valid)
    root = implicit_root(
        equations,
        found,
        lambda _, point: point,
        tolerance=TOLERANCE,
        # The map is so cheap that a longer memory costs more than the steps it saves.
        linear_solver=partial(anderson_linear_solve, memory=10),
        adjoint_solver=None if reviewed else lambda _, target: in_numpy(adjoint, shape, packed, found, target),
    )
    return verified(_from_point(root.value), root.residual, TOLERANCE, industry.valid)


def search_equilibrium(industry: Industry, policy: Policy, anchor: Equilibrium | None) -> Solution:
    """`solve` in NumPy, without derivatives."""
    start = _as_point(np, policy, _start(industry, anchor))
    problem = _unpacked(_packed(np, industry, policy), len(start), policy.authority == "markov")
    root, residual = _search(problem, start, anchor is None, industry.valid)
    return Solution(_from_point(root), *map(np.asarray, (residual, residual <= TOLERANCE)))  # type: ignore[arg-type]


def _start(industry: Industry, anchor: Equilibrium | None) -> Equilibrium:
    """The kernel checks no bounds, so an anchor from another grid must not reach it."""
    if anchor is not None and np.shape(anchor.investment)[1:] != industry.grid.target.shape:
        raise InputError("the anchor is from another grid. Make it with this max_capital and max_investment.")
    return idle_start(industry) if anchor is None else anchor


def _search(problem: kernel.Problem, start: np.ndarray, from_afar: bool, valid: Any) -> tuple[np.ndarray, float]:
    return kernel.find_root(problem, start, from_afar, _SEARCH_TOLERANCE) if valid else (start, np.inf)


def _as_point(xp: Any, policy: Policy, equilibrium: Equilibrium) -> Any:
    value, investment, objective = map(xp.asarray, equilibrium)
    return xp.dstack([value, objective * (policy.authority == "markov"), investment])


def _from_point(point: Any) -> Equilibrium:
    return Equilibrium(point[..., kernel.VALUE], point[..., kernel.ADDS :], point[..., kernel.OBJECTIVE])


def _packed(xp: Any, industry: Industry, policy: Policy) -> Any:
    market, allowed = industry.market, xp.pad(policy.permits(len(industry.grid.capital) - 2), (0, 1))
    tables = xp.stack([market.profit[0], market.consumer_surplus, industry.landing[:, 0], allowed])
    numbers = [policy.producer_weight, *(industry.parameters[name] for name in kernel.PARAMETERS)]
    return xp.hstack([tables.ravel(), *numbers])


def _unpacked(packed: np.ndarray, levels: int, reviewed: bool) -> kernel.Problem:
    tables, numbers = np.split(np.array(packed), [4 * levels**2])
    return kernel.Problem(*tables.reshape(4, levels, levels), int(reviewed), *numbers.tolist())  # type: ignore[call-arg]
