"""The equilibrium as JAX functions, with either the JAX recursion or the compiled kernel behind them."""

import itertools
import os
import threading
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmerge.games.consolidation import recursion
from bayesmerge.games.consolidation.compiled import NOTHING_WATCHED, CompiledSolve
from bayesmerge.games.consolidation.data import History
from bayesmerge.games.consolidation.lattice import Space, space_of
from bayesmerge.games.consolidation.policies import MergerPolicy
from bayesmerge.games.consolidation.primitives import Payoffs, Problem, Rules, Watched, pose
from bayesmerge.games.consolidation.settings import ConsolidationSettings
from bayesmerge.games.protocol import Parameters
from bayesmerge.numerics.solution import Solution, verified

MASS_TOLERANCE = 1e-9
FEWEST_SOLVED, SURPRISE_MARGIN = 8, 2  # firms
MOST_EXTRAPOLATED = 0.01  # the chance, in any month, of more firms than were solved for


class Equilibrium(NamedTuple):
    """Values and the course of the industry, on the nodes of `History.reduction.wide`.

    With interpolation the masses are quadrature weights: they give expectations of smooth functions of the frontier,
    and some are negative.
    """

    values: Array  # (months, states, slots, nodes) Lambda, in money; under the rule that firms first believe in
    mass: Array  # (months, states, nodes)
    flows: Array  # (months, outcomes, 2) the chance of each side of each outcome


def uses_kernel(settings: ConsolidationSettings) -> bool:
    """Whether the compiled kernel does the work."""
    return settings.backend == "kernel" or (settings.backend == "auto" and jax.default_backend() == "cpu")


def watched_gains(settings: ConsolidationSettings, problem: Problem, watched: Watched) -> Array:
    """Each outcome's gain at the watched points (points, outcomes, nodes). Reverse mode only."""
    if uses_kernel(settings):
        return _kernel_gains(settings, problem.payoffs, problem.rules, watched)
    return recursion.backward_induction(space_of(settings), problem, watched)[1]


def solve(
    settings: ConsolidationSettings,
    parameters: Parameters,
    history: History,
    policy: MergerPolicy,
    for_welfare: bool = False,
) -> Solution:
    """Solve on every state, and propagate the first month's. Its derivatives come from the JAX recursion.

    `for_welfare` keeps only the first month's values, and lets the kernel extrapolate to unlikely numbers of firms.
    Backward induction has no residual of its own, so the residual is the largest error in total probability.
    """
    lattice, reduction = space_of(settings).lattice, history.reduction
    rules, switch = [policy], jnp.asarray(0)
    if policy.promised_threshold is not None:
        rules = [policy.promised(), policy]
        switch = jnp.asarray(lattice.up_to)[jnp.minimum(policy.threshold, settings.max_firms)]
    problems = [pose(settings, parameters, history.market, rule, reduction.wide) for rule in rules]
    start = (
        jnp.zeros((len(lattice.counts), len(reduction.start_weights)))
        .at[history.states[0]]
        .set(reduction.start_weights)
    )
    months = len(history.states)
    if for_welfare and uses_kernel(settings):
        likely = jnp.maximum(reduction.most_firms + 1, FEWEST_SOLVED)
        after_surprise = jnp.minimum(likely, policy.threshold + settings.firm_margin + SURPRISE_MARGIN)
        problems = [
            _bounded(one, jnp.minimum(firms, settings.max_firms))
            for one, firms in zip(problems, (likely, after_surprise), strict=False)
        ]
    play = _play_kernel if uses_kernel(settings) else _play_traced
    result = play(settings, 1 if for_welfare else None, problems, start, switch)
    found = Equilibrium(result[0] * parameters["logit_scale"], *result[1:])
    leak = jnp.where(jnp.arange(months) <= problems[0].rules.horizon, found.mass.sum((1, 2)) - 1, 0.0)
    return verified(found, leak, MASS_TOLERANCE, jnp.isfinite(found.values[0]).all())


def _bounded(problem: Problem, most_firms: Any) -> Problem:
    return problem._replace(rules=problem.rules._replace(most_firms=most_firms))


def _play_traced(
    settings: ConsolidationSettings, months_kept: int | None, problems: list[Problem], start: Array, switch: Array
) -> tuple[Array, Array, Array]:
    space, months = space_of(settings), len(problems[0].payoffs.scale)
    inflow, before = jnp.zeros((months, *start.shape)).at[0].set(start), (jnp.arange(len(start)) < switch)[:, None]
    values = recursion.backward_induction(space, problems[0], NOTHING_WATCHED)[0]
    mass, flows = recursion.propagate(space, problems[0], values, inflow, switch)
    if len(problems) > 1:
        later = recursion.backward_induction(space, problems[1], NOTHING_WATCHED)[0]
        surprised, more_flows = recursion.propagate(space, problems[1], later, mass * before, 0)
        mass, flows = mass * ~before + surprised, flows + more_flows
    return values[:months_kept], mass, flows


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _play_kernel(
    settings: ConsolidationSettings, months_kept: int | None, problems: list[Problem], start: Array, switch: Array
) -> tuple[Array, Array, Array]:
    space = space_of(settings)

    def follow(problem: Problem, inflow: np.ndarray, first_state: int) -> tuple[np.ndarray, ...]:
        """A bound on the firms that the industry is too likely to pass is dropped."""
        solved, most_firms = CompiledSolve(space, problem), problem.rules.most_firms
        mass, flows = solved.propagate(inflow, first_state)
        beyond = (month[states:].sum() for month, states in zip(mass, space.lattice.up_to[most_firms], strict=True))
        if max(beyond) > MOST_EXTRAPOLATED:
            return follow(_bounded(problem, np.full_like(most_firms, settings.max_firms)), inflow, first_state)
        return solved.values[:months_kept], mass, flows

    def play(problems: list[Problem], start: np.ndarray, switch: np.ndarray) -> tuple[np.ndarray, ...]:
        values, mass, flows = follow(problems[0], start[None], int(switch))
        if len(problems) > 1:
            _, surprised, more_flows = follow(problems[1], mass[:, :switch], 0)
            mass[:, :switch] = 0
            mass += surprised
            flows += more_flows
        return values, mass, flows

    payoffs = problems[0].payoffs
    months, nodes = payoffs.scale.shape
    shapes = (
        (months_kept or months, *payoffs.profit.shape, nodes),
        (months, *start.shape),
        (months, *payoffs.odds.shape),
    )
    return _call(play, tuple(map(_doubles, shapes)), problems, start, switch)


@_play_kernel.defjvp
def _play_tangents(settings: ConsolidationSettings, months_kept: int | None, primals: Any, tangents: Any) -> Any:
    return jax.jvp(partial(_play_traced, settings, months_kept), primals, tangents)


def _doubles(shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jnp.float64)


def _call(function: Any, shapes: Any, *arguments: Any) -> Any:
    def with_numpy(*arrays: Any) -> Any:
        return function(*jax.tree.map(np.asarray, arrays))

    return jax.pure_callback(with_numpy, shapes, *arguments, vmap_method="sequential")


class _Tapes:
    """Solves that await their adjoint, so that their tapes need not be copied through XLA and back.

    A ticket only saves time: the adjoint solves again if its tape is gone. Many a solve never asks for its adjoint,
    so a thread's next solve drops its last, and few are kept in all.
    """

    CAPACITY = min(os.cpu_count() or 1, 16)

    def __init__(self) -> None:
        self._waiting: dict[int, tuple[int, CompiledSolve]] = {}  # by thread, the oldest first
        self._tickets, self._lock = itertools.count(), threading.Lock()

    def solve(self, space: Space, problem: Problem, watched: Watched) -> tuple[np.ndarray, np.float64]:
        """The watched gains, and the ticket of their tape."""
        with self._lock:
            self._waiting.pop(threading.get_ident(), None)
            if len(self._waiting) >= self.CAPACITY:
                del self._waiting[next(iter(self._waiting))]
        solved = CompiledSolve(space, problem, watched)
        with self._lock:
            self._waiting[threading.get_ident()] = (ticket := next(self._tickets)), solved
        return solved.gains, np.float64(ticket)

    def take(self, ticket: int) -> CompiledSolve | None:
        with self._lock:
            thread = next((thread for thread, (own, _) in self._waiting.items() if own == ticket), None)
            return None if thread is None else self._waiting.pop(thread)[1]


_TAPES = _Tapes()


def _gains_shape(payoffs: Payoffs, watched: Watched) -> jax.ShapeDtypeStruct:
    return _doubles((len(watched.month), len(payoffs.odds), payoffs.scale.shape[1]))


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _kernel_gains(settings: ConsolidationSettings, payoffs: Payoffs, rules: Rules, watched: Watched) -> Array:
    def gains(problem: Problem, watched: Watched) -> np.ndarray:
        return CompiledSolve(space_of(settings), problem, watched, taped=False).gains

    return _call(gains, _gains_shape(payoffs, watched), Problem(payoffs, rules), watched)


def _taped_gains(
    settings: ConsolidationSettings, payoffs: Payoffs, rules: Rules, watched: Watched
) -> tuple[Array, Any]:
    problem, gains = Problem(payoffs, rules), partial(_TAPES.solve, space_of(settings))
    result, ticket = _call(gains, (_gains_shape(payoffs, watched), _doubles(())), problem, watched)
    return result, (problem, watched, ticket)


def _pull_gains(settings: ConsolidationSettings, saved: Any, pull: Array) -> tuple[Payoffs, None, None]:
    def gradient(problem: Problem, watched: Watched, ticket: np.ndarray, pull: np.ndarray) -> Payoffs:
        return (_TAPES.take(int(ticket)) or CompiledSolve(space_of(settings), problem, watched)).gradient(pull)

    return _call(gradient, jax.tree.map(lambda leaf: _doubles(leaf.shape), saved[0].payoffs), *saved, pull), None, None


_kernel_gains.defvjp(_taped_gains, _pull_gains)
