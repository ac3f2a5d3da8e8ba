"""The equilibrium as JAX functions, with either the JAX recursion or the compiled kernel behind them."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmerge.games.consolidation import recursion
from bayesmerge.games.consolidation.data import History
from bayesmerge.games.consolidation.frontier import highest_term
from bayesmerge.games.consolidation.kernel.gains import kernel_gains
from bayesmerge.games.consolidation.kernel.shelf import borrowed
from bayesmerge.games.consolidation.kernel.solve import NOTHING_WATCHED, CompiledSolve, Kept, Propagated
from bayesmerge.games.consolidation.lattice import space_of
from bayesmerge.games.consolidation.policies import MergerPolicy
from bayesmerge.games.consolidation.primitives import Problem, Watched, horizon, pose
from bayesmerge.games.consolidation.settings import ConsolidationSettings
from bayesmerge.games.protocol import Parameters
from bayesmerge.numerics.kernels import doubles, in_numpy
from bayesmerge.numerics.solution import Solution, verified

MASS_TOLERANCE = 1e-9
FEWEST_SOLVED, SURPRISE_MARGIN = 8, 1  # firms
MOST_EXTRAPOLATED = 0.02  # the discounted chance, in any month, of more firms than were solved for
LEAST_DISCOUNT = 0.2  # for that chance, since late months still count in paths and totals of events
MOST_DRIFT = 0.25  # see `Propagated`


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
    means: Array  # (months, columns, nodes) of some functions of the state, times the mass at each node
    flows: Array
    bend: Any = 0.0  # (months,) the size of the values' highest term in the frontier, where the industry is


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
    found = Equilibrium(*_played(settings, parameters, history, policy, None)[:3])
    return _verified(found, found.values[0], found.mass.sum((1, 2)), history, policy)


def expect(
    settings: ConsolidationSettings, parameters: Parameters, history: History, policy: MergerPolicy, columns: Array
) -> Solution:
    """The `Course` of some `columns` (states, columns). The kernel extrapolates to unlikely numbers of firms."""
    values, means, flows, bend = _played(
        settings, parameters, history, policy, jnp.pad(columns, [(0, 0), (0, 1)], constant_values=1)
    )
    return _verified(Course(values[0], means[:, :-1], flows, bend), values[0], means[:, -1].sum(1), history, policy)


def _verified(found: Any, first_values: Array, totals: Array, history: History, policy: MergerPolicy) -> Solution:
    leak = jnp.where(jnp.arange(len(totals)) <= horizon(history.market, policy), totals - 1, 0.0)
    return verified(found, leak, MASS_TOLERANCE, jnp.isfinite(first_values).all())


def _played(
    settings: ConsolidationSettings, parameters: Parameters, history: History, policy: MergerPolicy, columns: Any
) -> tuple[Array, ...]:
    """The fields of `Equilibrium`, or with `columns` those of `Course`; the bend is given either way."""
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
    values, *course = play(settings, problems, start, switch, columns)
    return values * parameters["logit_scale"], *course


def _bounded(problem: Problem, most_firms: Any) -> Problem:
    return problem._replace(rules=problem.rules._replace(most_firms=most_firms))


def _play_traced(
    settings: ConsolidationSettings, problems: list[Problem], start: Array, switch: Array, columns: Any
) -> tuple[Array, ...]:
    space, months = space_of(settings), len(problems[0].payoffs.scale)
    inflow, before = jnp.zeros((months, *start.shape)).at[0].set(start), (jnp.arange(len(start)) < switch)[:, None]
    values = recursion.backward_induction(space, problems[0], NOTHING_WATCHED)[0]
    mass, flows = recursion.propagate(space, problems[0], values, inflow, switch)
    bend = _bend(values, mass * ~before)
    if len(problems) > 1:
        later = recursion.backward_induction(space, problems[1], NOTHING_WATCHED)[0]
        surprised, more_flows = recursion.propagate(space, problems[1], later, mass * before, 0)
        mass, flows = mass * ~before + surprised, flows + more_flows
        bend += _bend(later, surprised)
    if columns is not None:
        values, mass = values[:1], columns.T @ mass
    return values, mass, flows, bend


def _bend(values: Array, mass: Array) -> Array:
    return (jnp.abs(mass).sum(-1) * jnp.abs(values @ highest_term(mass.shape[-1])).max(-1)).sum(1)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _play_kernel(
    settings: ConsolidationSettings, problems: list[Problem], start: Array, switch: Array, columns: Any
) -> tuple[Array, ...]:
    # Choices are held only in a large game whose check of the interpolation also finds them smooth.
    reduced = settings.interpolated and settings.max_firms > max(FEWEST_SOLVED, settings.firm_margin)
    quickest: Kept = "some" if reduced else "all"

    def follow(
        problem: Problem, inflow: np.ndarray, first_state: int, columns: Any, kept: Kept = quickest
    ) -> tuple[np.ndarray, Propagated]:
        """A bound on the firms that is too likely to be passed is dropped; choices that move fast are not held."""
        if columns is None:
            solved = CompiledSolve(settings, problem)
            return solved.values, solved.propagate(inflow, first_state)
        with borrowed(settings, problem, kept) as solved:
            first_values, found = solved.values[:1].copy(), solved.propagate(inflow, first_state, columns)
        del solved  # frees its memory for the next
        discounts = np.maximum(settings.monthly_discount ** np.arange(len(found.flows)), LEAST_DISCOUNT)
        crowded, hurried = (discounts * found.extrapolated).max() > MOST_EXTRAPOLATED, found.drift > MOST_DRIFT
        if crowded:
            problem = _bounded(problem, np.full_like(problem.rules.most_firms, settings.max_firms))
        if crowded or hurried:
            return follow(problem, inflow, first_state, columns, "all" if hurried else kept)
        return first_values, found

    def play(problems: list[Problem], start: np.ndarray, switch: np.ndarray, columns: Any) -> tuple[np.ndarray, ...]:
        values, (mass, means, flows, _, bend, _) = follow(problems[0], start[None], int(switch), columns)
        if len(problems) > 1:
            _, surprised = follow(problems[1], mass[:, :switch], 0, columns)
            means, flows, bend = means + surprised.means, flows + surprised.flows, bend + surprised.bend
            if columns is None:
                mass[:, :switch] = 0
                mass += surprised.mass
        return values, mass if columns is None else means, flows, bend

    payoffs = problems[0].payoffs
    months, nodes = payoffs.scale.shape
    shapes = (
        (months if columns is None else 1, *payoffs.profit.shape, nodes),
        (months, *(start.shape if columns is None else (columns.shape[1], nodes))),
        (months, *payoffs.odds.shape),
        (months,),
    )
    return in_numpy(play, tuple(map(doubles, shapes)), problems, start, switch, columns)


@_play_kernel.defjvp
def _play_tangents(settings: ConsolidationSettings, primals: Any, tangents: Any) -> Any:
    return jax.jvp(partial(_play_traced, settings), primals, tangents)
