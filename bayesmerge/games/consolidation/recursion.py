"""Backward induction in JAX. This file defines the game; the kernel repeats it for speed.

Values (states, slots, nodes) are the paper's Lambda, in units of the logit scale. `lattice.py` explains the tables.
Everything is written as a gain over idling, which is also what happens when nobody is picked.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmerge.games.consolidation.lattice import Lattice, Space
from bayesmerge.games.consolidation.primitives import Payoffs, Problem, Watched


def continuation(lattice: Lattice, payoffs: Payoffs, values: Array, month: Any) -> Array:
    """The continuation table (rows, slots + 1, nodes), not yet discounted, from next month's values."""
    levels = len(lattice.slots) - 1
    expected = values = values @ payoffs.carry[month].T
    for level in range(1, levels):  # a rival at this level depreciates, or the firm itself does
        decayed, itself = values[lattice.decayed[:, level]], np.arange(levels + 1) == level
        expected += payoffs.depreciation * (lattice.counts[:, level, None] - itself)[..., None] * (decayed - values)
        expected = expected.at[:, level].add(payoffs.depreciation * (decayed[:, level - 1] - values[:, level]))

    state, drop, matrix = lattice.advanced.astype(int).T
    views = np.column_stack(
        [np.maximum(np.arange(levels) - drop[:, None], 0), np.tile([levels, levels - 1], (len(drop), 1))]
    )
    advanced = jnp.einsum("rfg,rsg->rsf", payoffs.advance[matrix], expected[state[:, None], views])
    table = jnp.concatenate([jnp.pad(expected, ((0, 0), (0, 1), (0, 0))), advanced])

    views = np.tile(np.arange(levels + 2), (lattice.landing.shape[1], 1))
    views[:levels, -1] = np.arange(levels)  # short of a new frontier, the merged firm is one of its level
    merged = jnp.einsum("km,rmsf->rksf", payoffs.synergy, table[lattice.landing[..., None], views])
    if lattice.far_landing.size:
        merged += table[lattice.far_landing]
    return jnp.concatenate([table, merged.reshape(-1, *table.shape[1:])])


def gains_in(lattice: Lattice, table: Any, states: Any) -> Any:
    """What each outcome adds to its parties' joint value, before sunk costs (states, outcomes, nodes)."""
    first, second, mover = lattice.parties.T
    rows = (lattice.rows if isinstance(states, np.ndarray) else jnp.asarray(lattice.rows))[states]
    return table[rows, mover] - table[states][:, first] - table[states][:, second]


def premiums(lattice: Lattice, gains: Any) -> Any:
    """What a target is paid beyond its idle value (equation 11 and footnote 26), in the shape of `gains_in`."""
    return lattice.target_share[:, None] * (gains >= lattice.least_shared) * gains


def choose(space: Space, problem: Problem, gains: Array, states: Any) -> tuple[Array, Array, Array]:
    """Logit choice (equations 7, 10, 23 and 27), given the gains in `states`.

    Returns:
        The chance that the month brings each side of each outcome (states, outcomes, 2, nodes); the chance that it
        brings none (states, nodes); and the log sum of each slot's choice (states, slots, nodes).
    """
    lattice, slots = space.lattice, len(space.lattice.slots)
    options = jnp.asarray(space.moves.options)[states] * jnp.asarray(problem.rules.permitted)[states, :, None]
    possible = options.any(-1)[..., None]
    appeal = jnp.exp(possible * (gains - premiums(lattice, gains)))
    weights = (options * problem.payoffs.odds)[..., None] * appeal[:, :, None]
    totals = 1 + jnp.einsum("sodf,odk->skf", weights, np.eye(slots + 1)[lattice.parties[:, :2]])
    picked = lattice.recognition * jnp.asarray(lattice.counts)[states, :, None]
    idle = picked / totals
    return weights * idle[:, lattice.parties[:, :2]], 1 - picked.sum(1) + idle.sum(1), jnp.log(totals[:, :slots])


def month_values(space: Space, problem: Problem, table: Array, month: Any) -> Array:
    """Values before nature picks a mover (equations 8, 9 and 24 to 26), from the discounted continuation table."""
    lattice, payoffs = space.lattice, problem.payoffs
    states, slots = np.arange(len(lattice.counts)), len(lattice.slots)
    counts, idle = lattice.counts[:, :slots], table[: len(states), :slots]
    gains = gains_in(lattice, table, states)
    chances, _, log_sum = choose(space, problem, gains, states)

    bystanders = jnp.asarray(counts)[:, None] - lattice.involved
    spillover = (
        bystanders[..., None] * chances.sum(2)[:, :, None] * (table[lattice.rows, :slots] - idle[:, None])
    ).sum(1)
    targets = np.eye(slots + 1)[lattice.parties[:, 1::-1], :slots]
    premium = jnp.einsum("sodf,odk->skf", chances * premiums(lattice, gains)[:, :, None], targets)
    flow = payoffs.profit[..., None] * payoffs.scale[month] - payoffs.fixed[month][:, None]
    own_move = lattice.recognition * (np.euler_gamma + log_sum)
    values = flow + idle + own_move + (spillover + premium) / np.maximum(counts, 1)[..., None]
    lasting = (counts > 0) & ((np.arange(slots) < slots - 1) | lattice.entrant_waits)
    return jnp.where(lasting[..., None] & (month < problem.rules.horizon), values, 0.0)


def extended(lattice: Lattice, values: Array, most_firms: Array) -> Array:
    """Replace the values of states with too many firms: each further rival does what the last one did."""
    edge, inside = (
        values[jnp.asarray(lattice.nearest)[firms], np.array(lattice.slots)] for firms in (most_firms, most_firms - 1)
    )
    excess = jnp.maximum(lattice.counts[:, :-2].sum(1) - most_firms, 0)
    return edge + excess[:, None, None] * (edge - inside)


def backward_induction(space: Space, problem: Problem, watched: Watched) -> tuple[Array, Array]:
    """The values (months, states, slots, nodes), and the gains at the watched points (points, outcomes, nodes)."""
    problem = jax.tree.map(jnp.asarray, problem)
    lattice, rules = space.lattice, problem.rules

    @jax.checkpoint
    def solve_month(later: Array, month: Array) -> tuple[Array, Array]:
        table = lattice.discount * continuation(lattice, problem.payoffs, later, month)
        values = extended(lattice, month_values(space, problem, table, month), rules.most_firms[month])
        return values, (watched.month == month)[:, None, None] * gains_in(lattice, table, watched.state)

    def step(later: tuple[Array, Array], month: Array) -> tuple[tuple[Array, Array], Array]:
        values, gains = solve_month(later[0], month)
        return (values, later[1] + gains), values

    months, nodes = problem.payoffs.scale.shape
    last = (
        jnp.zeros((*problem.payoffs.profit.shape, nodes)),
        jnp.zeros((len(watched.month), len(lattice.parties), nodes)),
    )
    (_, gains), values = jax.lax.scan(step, last, jnp.arange(months), reverse=True)
    return values, gains


def propagate(space: Space, problem: Problem, values: Array, inflow: Array, first_state: Any) -> tuple[Array, Array]:
    """The distribution (months, states, nodes) and the chance of each side of each outcome (months, outcomes, 2).

    `inflow` joins the distribution in each month. What reaches a state before `first_state` is shown and goes no
    further. The entrant's slot follows the industry as a pure onlooker, so the transpose of `continuation` in that
    slot is the law of motion.
    """
    problem = jax.tree.map(jnp.asarray, problem)
    lattice = space.lattice
    states, entrant = np.arange(len(lattice.counts)), len(lattice.slots) - 1

    def step(mass: Array, month: Array) -> tuple[Array, tuple[Array, Array]]:
        mass += inflow[month]
        moving = jnp.where((states[:, None] >= first_state) & (month < problem.rules.horizon), mass, 0.0)
        table, transpose = jax.vjp(
            lambda later: continuation(lattice, problem.payoffs, later, month), values[month + 1]
        )
        chances, quiet, _ = choose(space, problem, gains_in(lattice, lattice.discount * table, states), states)
        flows = chances * moving[:, None, None]
        moved = (
            jnp.zeros_like(table).at[lattice.rows, entrant].add(flows.sum(2)).at[states, entrant].add(quiet * moving)
        )
        return transpose(moved)[0][:, entrant], (mass, flows.sum((0, 3)))

    return jax.lax.scan(step, jnp.zeros_like(inflow[0]), jnp.arange(len(inflow)))[1]
