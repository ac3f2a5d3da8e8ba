"""The equilibrium as JAX functions, with either the JAX recursion or the compiled kernel behind them."""

import threading
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmerge.games.consolidation import recursion
from bayesmerge.games.consolidation.data import History
from bayesmerge.games.consolidation.kernel.gains import kernel_gains
from bayesmerge.games.consolidation.kernel.solve import NOTHING_WATCHED, CompiledSolve
from bayesmerge.games.consolidation.lattice import space_of
from bayesmerge.games.consolidation.policies import MergerPolicy
from bayesmerge.games.consolidation.primitives import Problem, Watched, horizon, pose
from bayesmerge.games.consolidation.settings import ConsolidationSettings
from bayesmerge.games.protocol import Parameters
from bayesmerge.numerics.kernels import doubles, in_numpy
from bayesmerge.numerics.solution import Solution, verified

MASS_TOLERANCE = 1e-9
FEWEST_SOLVED, SURPRISE_MARGIN = 8, 1  # firms
MOST_EXTRAPOLATED = 0.01  # the chance, in any month, of more firms than were solved for


class Equilibrium(NamedTuple):
    """Values and the course of the industry, on the nodes of `History.reduction.wide`.

    With interpolation the masses are quadrature weights: they give expectations of smooth functions of the frontier,
    and some are negative.
    """

    values: Array  # (months, states, slots, nodes) Lambda, in money; under the rule that firms first believe in
    mass: Array  # (months, states, nodes)
    flows: Array  # (months, outcomes, 2) the chance of each side of each outcome


class Course(NamedTuple):
    """What welfare needs of an `Equilibrium`."""

    first_values: Array  # (states, slots, nodes)
    means: Array  # (months, columns) of some functions of the state and the frontier
    flows: Array


def uses_kernel(settings: ConsolidationSettings) -> bool:
    """Whether the compiled kernel does the work."""
    return settings.backend == "kernel" or (settings.backend == "auto" and jax.default_backend() == "cpu")


def watched_gains(settings: ConsolidationSettings, problem: Problem, watched: Watched) -> Array:
    """Each outcome's gain at the watched points (points, outcomes, nodes). Reverse mode only."""
    if uses_kernel(settings):
        return kernel_gains(settings, problem.payoffs, problem.rules, watched)
    return recursion.backward_induction(space_of(settings), problem, watched)[1]


def solve(settings: ConsolidationSettings, parameters: Parameters, history: History, policy: MergerPolicy) -> Solution:
    """Solve on every state, and propagate the first month's. Its derivatives come from the JAX recursion.

    Backward induction has no residual of its own, so the residual is the largest error in total probability.
    """
    found = Equilibrium(*_played(settings, parameters, history, policy, None))
    return _verified(found, found.values[0], found.mass.sum((1, 2)), history, policy)


def expect(
    settings: ConsolidationSettings, parameters: Parameters, history: History, policy: MergerPolicy, columns: Array
) -> Solution:
    """The `Course` of some `columns` (states, nodes, columns). The kernel extrapolates to unlikely numbers of firms."""
    values, means, flows = _played(
        settings, parameters, history, policy, jnp.pad(columns, [(0, 0), (0, 0), (0, 1)], constant_values=1)
    )
    return _verified(Course(values[0], means[:, :-1], flows), values[0], means[:, -1], history, policy)


def _verified(found: Any, first_values: Array, totals: Array, history: History, policy: MergerPolicy) -> Solution:
    leak = jnp.where(jnp.arange(len(totals)) <= horizon(history.market, policy), totals - 1, 0.0)
    return verified(found, leak, MASS_TOLERANCE, jnp.isfinite(first_values).all())


def _played(
    settings: ConsolidationSettings, parameters: Parameters, history: History, policy: MergerPolicy, columns: Any
) -> tuple[Array, Array, Array]:
    """The fields of `Equilibrium`; with `columns`, the first month's values, and their means in place of the mass."""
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
    if columns is not None and uses_kernel(settings):
        likely = jnp.maximum(reduction.most_firms + 1, FEWEST_SOLVED)
        after_surprise = jnp.minimum(likely, policy.threshold + settings.firm_margin + SURPRISE_MARGIN)
        problems = [
            _bounded(one, jnp.minimum(firms, settings.max_firms))
            for one, firms in zip(problems, (likely, after_surprise), strict=False)
        ]
    play = _play_kernel if uses_kernel(settings) else _play_traced
    values, mass, flows = play(settings, problems, start, switch, columns)
    return values * parameters["logit_scale"], mass, flows


def _bounded(problem: Problem, most_firms: Any) -> Problem:
    return problem._replace(rules=problem.rules._replace(most_firms=most_firms))


def _play_traced(
    settings: ConsolidationSettings, problems: list[Problem], start: Array, switch: Array, columns: Any
) -> tuple[Array, Array, Array]:
    space, months = space_of(settings), len(problems[0].payoffs.scale)
    inflow, before = jnp.zeros((months, *start.shape)).at[0].set(start), (jnp.arange(len(start)) < switch)[:, None]
    values = recursion.backward_induction(space, problems[0], NOTHING_WATCHED)[0]
    mass, flows = recursion.propagate(space, problems[0], values, inflow, switch)
    if len(problems) > 1:
        later = recursion.backward_induction(space, problems[1], NOTHING_WATCHED)[0]
        surprised, more_flows = recursion.propagate(space, problems[1], later, mass * before, 0)
        mass, flows = mass * ~before + surprised, flows + more_flows
    return (values, mass, flows) if columns is None else (values[:1], jnp.tensordot(mass, columns, 2), flows)


_KEPT = threading.local()


def _solved(settings: ConsolidationSettings, problem: Problem, keep: bool) -> CompiledSolve:
    """Surprises mostly start from a promise of no control, so each thread can `keep` its last solve under that rule."""
    if not keep or not problem.rules.permitted[space_of(settings).moves.options.any(-1)].all():
        return CompiledSolve(settings, problem)
    key = settings, [leaf.tobytes() for leaf in jax.tree.leaves(problem)]
    if getattr(_KEPT, "key", None) != key:
        _KEPT.key = _KEPT.solved = None  # frees its memory for the next
        _KEPT.key, _KEPT.solved = key, CompiledSolve(settings, problem)
    return _KEPT.solved


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _play_kernel(
    settings: ConsolidationSettings, problems: list[Problem], start: Array, switch: Array, columns: Any
) -> tuple[Array, Array, Array]:
    up_to = space_of(settings).lattice.up_to

    def follow(problem: Problem, inflow: np.ndarray, first_state: int) -> tuple[np.ndarray, ...]:
        """A bound on the firms that the industry is too likely to pass is dropped."""
        solved, most_firms = _solved(settings, problem, keep=columns is not None), problem.rules.most_firms
        mass, flows = solved.propagate(inflow, first_state)
        if max(month[states:].sum() for month, states in zip(mass, up_to[most_firms], strict=True)) > MOST_EXTRAPOLATED:
            return follow(_bounded(problem, np.full_like(most_firms, settings.max_firms)), inflow, first_state)
        return solved.values, mass, flows

    def play(problems: list[Problem], start: np.ndarray, switch: np.ndarray, columns: Any) -> tuple[np.ndarray, ...]:
        values, mass, flows = follow(problems[0], start[None], int(switch))
        values = values if columns is None else values[:1].copy()
        if len(problems) > 1:
            _, surprised, more_flows = follow(problems[1], mass[:, :switch], 0)
            mass[:, :switch] = 0
            mass += surprised
            flows += more_flows
        return values, mass if columns is None else np.tensordot(mass, columns, 2), flows

    payoffs = problems[0].payoffs
    months, nodes = payoffs.scale.shape
    shapes = (
        (months if columns is None else 1, *payoffs.profit.shape, nodes),
        (months, *(start.shape if columns is None else columns.shape[2:])),
        (months, *payoffs.odds.shape),
    )
    return in_numpy(play, tuple(map(doubles, shapes)), problems, start, switch, columns)


@_play_kernel.defjvp
def _play_tangents(settings: ConsolidationSettings, primals: Any, tangents: Any) -> Any:
    return jax.jvp(partial(_play_traced, settings), primals, tangents)
