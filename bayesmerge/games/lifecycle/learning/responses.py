"""The linearised game: how the cohorts and market clearing respond to prices, and to errors in the value of learning.

At given prices a cohort's only state is its experience. One pass backwards gives its choices as linear functions of
that state, and one forwards applies them (a Riccati sweep), so a Newton step in 500 unknowns costs four evaluations.

Every response has a column for each year's markup, then further columns for the errors. Those of the industry are in
logarithms. The last column of a rule is its slope in the cohort's own past output.
"""

from typing import NamedTuple

import numpy as np

from bayesmerge.games.lifecycle.learning.sweep import Market, Sweep, first_year, kernel


class Responses(NamedTuple):
    """Of market `clearing` (years, columns) and `rebates` (cohorts, years, columns); the rest is room to work in."""

    clearing: np.ndarray
    rebates: np.ndarray
    shares: np.ndarray
    operating: np.ndarray
    experience: np.ndarray
    output: np.ndarray
    entrants: np.ndarray


def empty_responses(years: int, error_columns: int) -> Responses:
    """Room for the responses."""
    columns = years + error_columns + 1
    by_year, by_cell = np.zeros((4, years, columns)), np.zeros((3, years + 1, years, columns))
    return Responses(by_year[0], *by_cell, *by_year[1:])


@kernel
def respond(
    market: Market, at: Sweep, inertia: np.ndarray, errors: np.ndarray, weights: np.ndarray, to: Responses
) -> int:
    """Fill `to`, where column k removes `weights[t, k]` times the `errors` of year t, against this `inertia`.

    Returns the sign of the determinant of the cohorts' own equations.
    """
    horizon, columns = to.clearing.shape
    learned = np.zeros(columns)
    for t in range(horizon):
        year = at.years[t]
        for k in range(columns):
            to.experience[t, k] = learned[k] / year.experience
            to.output[t, k] = market.elasticity * (market.learning * to.experience[t, k] - (k == t))
            learned[k] += year.output * to.output[t, k]
            to.clearing[t, k] = 0.0
    sign = 1
    for cohort in range(horizon + 1):
        sign *= _rules(market, at, inertia[cohort], errors, weights, to, cohort)
    _entrants(market, at, to)
    for cohort in range(horizon + 1):
        _apply_rules(market, at, to, cohort)
    return sign


@kernel
def _rules(
    market: Market, at: Sweep, inertia: float, errors: np.ndarray, weights: np.ndarray, to: Responses, cohort: int
) -> int:
    horizon, columns = to.clearing.shape
    own, first, sign = columns - 1, first_year(market, cohort), 1
    learning, elasticity, discount = market.learning, market.elasticity, market.discount
    value, saved = np.zeros(columns), np.zeros(columns)
    experience, relative, output = np.zeros(columns), np.zeros(columns), np.zeros(columns)
    for t in range(horizon - 1, first - 1, -1):
        year, cell, rebate = at.years[t], at.cells[cohort, t], at.unknowns[cohort + 1, t]
        cost, revenue, ratio = cell.relative_cost * year.price, year.price * year.output, cell.relative_cost
        # The slopes of the share and the profit in the log of cost over price, and in the rebate.
        share_rebate = elasticity * cell.produces * ratio
        share_cost = elasticity * ratio * cell.density * market.cost_shock - share_rebate * (1 - rebate)
        profit_rebate = revenue * ratio * (cell.share - rebate * share_rebate)
        profit_cost = 2 * market.cost_shock**2 * share_rebate - (2 - rebate) * cell.share - rebate * share_cost
        profit_cost *= revenue * ratio
        saving_share = learning * (1 + market.own_weight) * ratio * revenue / cell.experience

        value_slope, saved_slope = value[own], saved[own]
        pivot = 1 + inertia - discount * saved_slope * year.output * share_rebate / cost
        sign = -sign if pivot < 0 else sign
        common, error = year.experience / cell.experience, errors[cohort + 1, t] / pivot
        for k in range(columns):
            experience[k] = common * to.experience[t, k]
            relative[k] = learning * (to.experience[t, k] - experience[k])
            output[k] = cell.share * year.output * to.output[t, k]
        relative[t] -= 1.0
        experience[own] = market.own_weight / cell.experience
        relative[own], output[own], value[own], saved[own] = -learning * experience[own], 1.0, 0.0, 0.0

        worth, valued = discount / (cost * pivot), learning * cell.saved / (cost * pivot)
        stay, stay_slope, at_stake = cell.stay, cell.stay_slope, cell.saving + cell.saved
        produced, profit, saving = year.output, cell.profit * (1 - 1 / elasticity), cell.saving
        for k in range(columns):
            before = output[k] + produced * share_cost * relative[k]
            change = worth * (saved_slope * before + saved[k]) + valued * experience[k] - error * weights[t, k]
            share = share_cost * relative[k] + share_rebate * change
            past = output[k] + produced * share
            operating = profit * to.output[t, k] + profit_cost * relative[k] + profit_rebate * change
            operating += discount * (value_slope * past + value[k])
            savings = saving * (to.output[t, k] - (1 + learning) * experience[k]) + saving_share * share
            value[k] = stay * operating
            saved[k] = stay_slope * at_stake * operating + stay * (savings + discount * (saved_slope * past + saved[k]))
            to.rebates[cohort, t, k], to.shares[cohort, t, k], to.operating[cohort, t, k] = change, share, operating
    return sign


@kernel
def _entrants(market: Market, at: Sweep, to: Responses) -> None:
    horizon, columns = to.clearing.shape
    for k in range(columns - 1):
        waiting = outside = 0.0
        for t in range(horizon - 1, -1, -1):
            advantage = to.operating[t + 1, t, k] - market.discount * waiting
            to.entrants[t, k] = at.years[t].entry_slope * advantage
            waiting = market.discount * waiting + at.years[t].entry * advantage
        for t in range(horizon):
            to.entrants[t, k] = at.years[t].outside * to.entrants[t, k] + outside * at.years[t].entry
            outside -= to.entrants[t, k]


@kernel
def _apply_rules(market: Market, at: Sweep, to: Responses, cohort: int) -> None:
    horizon, columns = to.clearing.shape
    own, first = columns - 1, first_year(market, cohort)
    past, firms = np.zeros(columns), np.zeros(columns)
    for t in range(first, horizon):
        year, cell = at.years[t], at.cells[cohort, t]
        if t > first:
            stay, at_risk = cell.stay, at.cells[cohort, t - 1].firms * cell.stay_slope
            slope = to.operating[cohort, t, own]
            for k in range(own):
                firms[k] = stay * firms[k] + at_risk * (to.operating[cohort, t, k] + slope * past[k])
        elif cohort > 0:
            for k in range(own):
                firms[k] = to.entrants[t, k]
        rebate_slope, share_slope = to.rebates[cohort, t, own], to.shares[cohort, t, own]
        mass, size = cell.firms / year.total_share, cell.share / year.total_share
        produced, level = year.output, cell.share
        for k in range(own):
            share = to.shares[cohort, t, k] + share_slope * past[k]
            to.rebates[cohort, t, k] += rebate_slope * past[k]
            to.clearing[t, k] += mass * share + size * firms[k]
            past[k] += produced * (share + level * to.output[t, k])
