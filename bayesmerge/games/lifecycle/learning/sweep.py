"""The equations of `cohorts.py` again, cell by cell, keeping what Newton's method needs."""

from math import erfc, exp, log, pi, sqrt
from typing import NamedTuple

import numpy as np

from bayesmerge.numerics.kernels import cached_njit

kernel = cached_njit(nogil=True, error_model="numpy")

YEAR = np.dtype(
    [(name, float) for name in ("experience", "output", "price", "outside", "entry", "entry_slope", "total_share")]
)
"""The industry in one year. `entry_slope` is the derivative of the probability of entry in its net value."""

CELL = np.dtype(
    [
        (name, float)
        for name in (
            *("experience", "relative_cost", "produces", "density", "share", "profit"),
            *("operating", "stay", "stay_slope", "saving", "saved", "firms"),
        )
    ]
)
"""One cohort in one year. A unit of past output cuts this year's costs by `saving`, and later years' by `saved`."""


class Market(NamedTuple):
    """An `Economy` with its settings. Log output is `demand` at no markup and unit experience, and so is `log_cost`."""

    demand: np.ndarray
    log_cost: np.ndarray
    entry_cost: np.ndarray
    access: np.ndarray
    learning: float
    own_weight: float
    launch_experience: float
    elasticity: float
    cost_shock: float
    entry_shock: float
    scrap_value: float
    exit_shock: float
    discount: float
    pool: float


class Sweep(NamedTuple):
    """The industry (years,) and its cohorts (cohorts, years) at some `unknowns`, and the `errors` of the equations."""

    unknowns: np.ndarray
    errors: np.ndarray
    years: np.ndarray
    cells: np.ndarray


def empty_sweep(unknowns: np.ndarray) -> Sweep:
    """Room for a sweep at a copy of `unknowns`."""
    years = unknowns.shape[1]
    shape = years + 1, years
    return Sweep(np.array(unknowns), np.zeros(unknowns.shape), np.zeros(years, YEAR), np.zeros(shape, CELL))


@kernel
def first_year(market: Market, cohort: int) -> int:
    """When a cohort enters; the horizon if protection keeps it out."""
    if cohort == 0:
        return 0
    return cohort - 1 if market.access[cohort - 1] > 0 else len(market.access)


@kernel
def normal_threshold(z: float) -> tuple[float, float, float]:
    """The probability, the density and the gain of `markets.noisy_cournot.Threshold`."""
    probability, density = erfc(-z / sqrt(2)) / 2, exp(-z * z / 2) / sqrt(2 * pi)
    return probability, density, z * probability + density


@kernel
def sweep(market: Market, at: Sweep) -> None:
    """Fill `at` from its unknowns."""
    horizon, experience = len(at.years), market.launch_experience
    for t in range(horizon):
        year, log_markup = at.years[t], at.unknowns[0, t] - market.learning * log(experience)
        year.experience, year.total_share = experience, 0.0
        year.output = exp(market.demand[t] - market.elasticity * log_markup)
        year.price = exp(market.log_cost[t] + log_markup)
        experience += year.output
    for cohort in range(horizon + 1):
        _produce_and_exit(market, at, cohort)

    waiting = 0.0
    for t in range(horizon - 1, -1, -1):
        waiting *= market.discount
        score = (at.cells[t + 1, t].operating - market.entry_cost[t] - waiting) / market.entry_shock
        entering, density, gain = normal_threshold(score)
        at.years[t].entry = market.access[t] * entering
        at.years[t].entry_slope = market.access[t] * density / market.entry_shock
        waiting += market.access[t] * market.entry_shock * gain
    outside = market.pool - 1
    for t in range(horizon):
        at.years[t].outside = outside
        outside *= 1 - at.years[t].entry
    for cohort in range(horizon + 1):
        first = first_year(market, cohort)
        firms = 1.0 if cohort == 0 else at.years[cohort - 1].outside * at.years[cohort - 1].entry
        for t in range(first, horizon):
            cell = at.cells[cohort, t]
            firms *= cell.stay if t > first else 1.0
            cell.firms = firms
            at.years[t].total_share += firms * cell.share
    for t in range(horizon):
        at.errors[0, t] = log(at.years[t].total_share)


@kernel
def _produce_and_exit(market: Market, at: Sweep, cohort: int) -> None:
    first, own = first_year(market, cohort), 0.0
    for t in range(first):
        at.errors[cohort + 1, t] = at.unknowns[cohort + 1, t]
    for t in range(first, len(at.years)):
        year, cell, rebate = at.years[t], at.cells[cohort, t], at.unknowns[cohort + 1, t]
        cell.experience = year.experience + market.own_weight * own
        relative = exp(-at.unknowns[0, t] - market.learning * log(cell.experience / year.experience))
        z = (1 / relative - 1 + rebate) / market.cost_shock
        cell.produces, cell.density, gain = normal_threshold(z)
        scale, revenue = market.elasticity * market.cost_shock * relative, year.price * year.output
        cell.relative_cost, cell.share = relative, scale * gain
        squared = scale * scale * (z * gain + cell.produces)
        cell.profit = revenue * (squared / market.elasticity - relative * rebate * cell.share)
        cell.saving = market.learning * (1 + market.own_weight) * relative * revenue * cell.share / cell.experience
        own += cell.share * year.output

    value, saved = market.scrap_value, 0.0
    for t in range(len(at.years) - 1, first - 1, -1):
        cell = at.cells[cohort, t]
        cell.operating, cell.saved = cell.profit + market.discount * value, market.discount * saved
        value, cell.stay, cell.stay_slope = cell.operating, 1.0, 0.0
        if cohort > 0:
            cell.stay, density, gain = normal_threshold((cell.operating - market.scrap_value) / market.exit_shock)
            value, cell.stay_slope = market.scrap_value + market.exit_shock * gain, density / market.exit_shock
        saved = cell.stay * (cell.saving + cell.saved)
        at.errors[cohort + 1, t] = at.unknowns[cohort + 1, t] - cell.saved / (cell.relative_cost * at.years[t].price)
