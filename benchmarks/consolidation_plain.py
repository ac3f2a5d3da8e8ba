"""The yardstick: the study's game solved in plain compiled loops, on every state and frontier level.

It is what a careful programmer would write first: scalar Numba code with lookup tables for transitions and profits,
and depreciation applied once a month. It covers the default settings, and shares no transition table with the solvers.
"""

import numpy as np
from numba import njit
from scipy.stats import poisson

from bayesmerge.games.consolidation.lattice import changed, joined, space_of
from bayesmerge.games.consolidation.policies import spot_market
from bayesmerge.games.consolidation.primitives import log_frontier_cost, remaining_size

JUMPS = 12  # at a synergy rate of one, larger jumps have probability 1e-9 and count as the largest


def plain_solver(study, policy):
    """A function of no arguments that solves at the point values and returns the first month's values by level."""
    settings, values, data = study.game.settings, study.values, study.data
    lattice, _, position = space_of(settings)
    levels, states = settings.levels, list(position)
    less = np.array([[position.get(changed(s, less=(k,)), -1) for k in range(levels)] for s in states])
    join = np.array([[position.get(joined(s, k), -1) for k in range(levels + JUMPS)] for s in states])
    frontiers = np.arange(1, settings.frontier_levels + 1)
    demand = np.asarray(remaining_size(settings, data.market, policy)) * data.market.revenue
    scale = demand[:, None] * np.exp((1 - values["elasticity"]) * log_frontier_cost(settings, frontiers))
    chances = np.append(
        poisson.pmf(range(JUMPS - 1), values["synergy_rate"]), poisson.sf(JUMPS - 2, values["synergy_rate"])
    )
    innovation = np.append(np.full(levels - 1, values["innovation_cost"]), values["frontier_innovation_cost"])
    profit, fixed = (
        np.array(spot_market(settings, values["elasticity"]).profits),
        data.market.accounting_cost + values["fixed_cost"],
    )
    numbers = (
        values["merger_cost"],
        values["entry_cost"],
        values["logit_scale"],
        lattice.discount,
        lattice.depreciation,
        lattice.recognition,
    )
    tables = (np.array(states), less, join, profit, fixed, chances, innovation, *numbers, policy.threshold)
    _solve(scale[-2:], *tables)  # compiles
    return lambda: _solve(scale, *tables)[settings.first_frontier - 1, data.states[0], :levels]


@njit(inline="always")
def _add_landing(out, option, later, join, frontier, rivals, level, chance):
    """Add the values of rivals by level, the entrant and the mover, once the mover has joined `rivals` at `level`."""
    levels = later.shape[2] - 1
    drop = max(level - levels + 1, 0)
    state, moved = join[rivals, level], min(frontier + drop, len(later) - 1)
    for own in range(levels):
        out[option, own] += chance * later[moved, state, max(own - drop, 0)]
    out[option, levels] += chance * later[moved, state, levels]
    out[option, levels + 1] += chance * later[moved, state, level - drop]


@njit(error_model="numpy")
def _solve(
    scale, counts, less, join, profit, fixed, chances, innovation, merger, entry, sigma, beta, delta, rho, threshold
):
    (months, frontiers), (states, levels) = scale.shape, counts.shape
    values, later = np.zeros((frontiers, states, levels + 1)), np.zeros((frontiers, states, levels + 1))
    ends, weights, targets = (
        np.zeros((2 + 2 * levels, levels + 2)),
        np.zeros(2 + 2 * levels),
        np.zeros(2 + 2 * levels, np.int64),
    )
    for month in range(months - 2, -1, -1):
        for f in range(frontiers):
            for s in range(states):
                for own in range(levels + 1):
                    total = values[f, s, own]
                    for k in range(1, levels):
                        if counts[s, k] > 0:
                            fallen = join[less[s, k], k - 1]
                            total += delta * (counts[s, k] - (own == k)) * (values[f, fallen, own] - values[f, s, own])
                            if own == k:
                                total += delta * (values[f, fallen, own - 1] - values[f, s, own])
                    later[f, s, own] = beta * total

        for f in range(frontiers):
            for s in range(states):
                for own in range(levels + 1):
                    values[f, s, own] = later[f, s, own] + (
                        profit[s, own] * scale[month, f] - fixed[month, own] if own < levels else 0
                    )
                firms = counts[s].sum()
                for mover in range(levels + 1):
                    movers, options, idle = counts[s, mover] if mover < levels else 1, 0, later[f, s, mover]
                    if movers == 0:
                        continue
                    ends[:], targets[:] = 0.0, -1
                    if mover == levels and join[s, 0] >= 0:
                        _add_landing(ends, 0, later, join, f, s, 0, 1.0)
                        weights[0], options = np.exp((ends[0, -1] - entry - idle) / sigma), 1
                    elif mover < levels:
                        rivals = less[s, mover]
                        for own in range(levels + 1):
                            ends[0, own] = later[f, rivals, own]
                        _add_landing(ends, 1, later, join, f, rivals, mover + 1, 1.0)
                        weights[0], options = np.exp(-idle / sigma), 2
                        weights[1] = np.exp((ends[1, -1] - innovation[mover] - idle) / sigma)
                        for target in range(levels):
                            for innovates in range(2 if firms > threshold and counts[rivals, target] > 0 else 0):
                                base = max(mover + innovates, target)
                                for jump in range(len(chances)):
                                    _add_landing(
                                        ends, options, later, join, f, less[rivals, target], base + jump, chances[jump]
                                    )
                                gain = (
                                    ends[options, -1]
                                    - later[f, s, target]
                                    - merger
                                    - innovates * innovation[mover]
                                    - idle
                                )
                                weights[options], targets[options] = (
                                    counts[rivals, target] * np.exp(gain / sigma),
                                    target,
                                )
                                options += 1
                    total = 1.0
                    for option in range(options):
                        total += weights[option]
                    values[f, s, mover] += rho * sigma * (np.euler_gamma + np.log(total))
                    for own in range(levels + 1):
                        alike, change = counts[s, own] if own < levels else 1, 0.0
                        if alike > 0:
                            for option in range(options):
                                bystanders = alike - (own == mover) - (own == targets[option])
                                change += weights[option] * bystanders * (ends[option, own] - later[f, s, own])
                            values[f, s, own] += rho * movers * change / (total * alike)
                for own in range(levels):
                    if counts[s, own] == 0:
                        values[f, s, own] = 0.0
    return values
