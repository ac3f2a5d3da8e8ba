"""The yardstick: a study's game solved in plain compiled loops, on every state and frontier level.

It is what a careful programmer would write first: scalar Numba code with lookup tables for transitions and profits,
and depreciation and the trend applied once a month. It covers thresholds, a constant synergy rate and an entrant that
waits, and shares no transition table with the solvers.
"""

from collections import namedtuple

import numpy as np
from numba import njit
from scipy.stats import poisson

from bayesmerge.games.consolidation.lattice import changed, joined, space_of
from bayesmerge.games.consolidation.policies import spot_market
from bayesmerge.games.consolidation.primitives import (
    depreciation_rate,
    log_frontier_cost,
    remaining_size,
    trend_chances,
)

JUMPS = 12  # at a synergy rate of one, larger jumps have probability 1e-9 and count as the largest
Numbers = namedtuple("Numbers", "merger entry sigma beta delta rho threshold target_share")
Readings = namedtuple("Readings", "keep_level floor by_rival both passes")


def plain_solver(study, policy):
    """A function of no arguments that solves at the point values and returns the first month's values by level."""
    settings, values, data = study.game.settings, study.values, study.data
    levels, position = settings.levels, space_of(settings).position
    less = np.array([[position.get(changed(s, less=(k,)), -1) for k in range(levels)] for s in position])
    join = [
        [position.get(joined(s, k, settings.rivals_keep_level), -1) for k in range(levels + JUMPS)] for s in position
    ]
    frontiers = np.arange(1, settings.frontier_levels + 1)
    demand = np.asarray(remaining_size(settings, data.market, policy)) * data.market.revenue
    scale = demand[:, None] * np.exp((1 - values["elasticity"]) * log_frontier_cost(settings, frontiers))
    trend = np.array(trend_chances(settings, values, np.arange(len(scale))))
    rate = values["synergy_rate"]
    chances, at_least = poisson.pmf(range(JUMPS), rate), poisson.sf(range(-1, JUMPS - 1), rate)
    innovation = np.append(np.full(levels - 1, values["innovation_cost"]), values["frontier_innovation_cost"])
    profit = np.array(spot_market(settings, values["elasticity"]).profits)
    fixed = data.market.accounting_cost + values["fixed_cost"]
    numbers = Numbers(
        values["merger_cost"],
        values["entry_cost"],
        values["logit_scale"],
        settings.monthly_discount,
        float(depreciation_rate(settings, values)),
        settings.move_chance,
        policy.threshold,
        1 - settings.bargaining_power,
    )
    readings = Readings(
        settings.rivals_keep_level,
        settings.premium_floor,
        settings.merger_shocks == "rival",
        settings.innovate_and_merge,
        settings.synergy_moves_frontier,
    )
    tables = (trend, np.array(list(position)), less, np.array(join), profit, fixed, chances, at_least, innovation)
    _solve(scale[-2:], *tables, numbers, readings)  # compiles
    return lambda: _solve(scale, *tables, numbers, readings)[data.frontier[0] - 1, data.states[0], :levels]


@njit(inline="always")
def _add_landing(out, option, later, join, frontier, rivals, level, chance, keep_level):
    """Add the values of rivals by level, the entrant and the mover, once the mover has joined `rivals` at `level`."""
    levels = later.shape[2] - 1
    steps = max(level - levels + 1, 0)
    state, moved, drop = join[rivals, level], min(frontier + steps, len(later) - 1), 0 if keep_level else steps
    for own in range(levels):
        out[option, own] += chance * later[moved, state, max(own - drop, 0)]
    out[option, levels] += chance * later[moved, state, levels]
    out[option, levels + 1] += chance * later[moved, state, level - steps]


@njit(error_model="numpy")
def _solve(scale, trend, counts, less, join, profit, fixed, chances, at_least, innovation, numbers, readings):
    merger, entry, sigma, beta, delta, rho, threshold, target_share = numbers
    keep_level, floor, by_rival, both, passes = readings
    (months, frontiers), (states, levels) = scale.shape, counts.shape
    values, later = np.zeros((frontiers, states, levels + 1)), np.zeros((frontiers, states, levels + 1))
    most = 2 + 2 * levels
    ends, weights, premiums, targets = (
        np.zeros((most, levels + 2)),
        np.zeros(most),
        np.zeros(most),
        np.zeros(most, np.int64),
    )
    for month in range(months - 2, -1, -1):
        for f in range(frontiers - 1 if trend[month] > 0 else 0):
            for s in range(states):
                for own in range(levels + 1):
                    values[f, s, own] += trend[month] * (values[f + 1, s, own] - values[f, s, own])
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
                        _add_landing(ends, 0, later, join, f, s, 0, 1.0, keep_level)
                        weights[0], options = np.exp((ends[0, -1] - entry - idle) / sigma), 1
                    elif mover < levels:
                        rivals = less[s, mover]
                        for own in range(levels + 1):
                            ends[0, own] = later[f, rivals, own]
                        _add_landing(ends, 1, later, join, f, rivals, mover + 1, 1.0, keep_level)
                        weights[0], options = np.exp(-idle / sigma), 2
                        weights[1] = np.exp((ends[1, -1] - innovation[mover] - idle) / sigma)
                        for target in range(levels):
                            for innovates in range(1 + both if firms > threshold and counts[rivals, target] > 0 else 0):
                                base, others = max(mover + innovates, target), less[rivals, target]
                                longest = JUMPS - 1 if passes else max(levels - 1 - base, 0)
                                for jump in range(longest + 1):
                                    chance = chances[jump] if jump < longest else at_least[jump]
                                    _add_landing(ends, options, later, join, f, others, base + jump, chance, keep_level)
                                gain = ends[options, -1] - later[f, s, target] - idle
                                premiums[options] = target_share * (max(gain, 0.0) if floor else gain)
                                kept = gain - premiums[options] - merger - innovates * innovation[mover]
                                weights[options] = (counts[rivals, target] if by_rival else 1) * np.exp(kept / sigma)
                                targets[options] = target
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
                                if own == targets[option]:
                                    change += weights[option] * premiums[option]
                            values[f, s, own] += rho * movers * change / (total * alike)
                for own in range(levels):
                    if counts[s, own] == 0:
                        values[f, s, own] = 0.0
    return values
