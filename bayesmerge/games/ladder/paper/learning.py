"""The compiled inner loop of the stochastic algorithm.

`values` has a row for each view, numbered by writing the firm's own quality and then its rivals', best first, as
digits. Column x is the value of climbing x steps (the paper's W^I and W^E); the last two columns are the values as
the merger stage opens and as a period opens. The paper also stores a value for each pair of merging firms; here the
stage is solved backwards from the stored values whenever it is played.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bayesmerge.numerics.kernels import cached_njit

MERGING, OPENING = -2, -1
TALLIES = (
    "entry_rate",
    "entrant_steps",
    "exit_rate",
    "investment",
    "leader_investment",
    "merger_rate",
    "innovation_rate",
    "firms",
    "mean_quality",
    "profit",
    "mean_consumer_surplus",
    *(f"share_with_{count}_firms" for count in range(1, 5)),
)
_OUT = -1
_compiled = cached_njit(error_model="numpy", forceinline=True)


class Rules(NamedTuple):
    """The settings, policy and parameters, as plain numbers."""

    levels: int
    frontier_first: bool
    fixed_cost_on_staying: bool
    cap_binds_entrants: bool
    every_action: bool
    min_firms: int
    protected_quality: int
    entry_cost: float
    entry_cost_spread: float
    scrap_value: float
    scrap_value_spread: float
    step_cost_low: float
    step_cost_high: float
    greenfield_cost_high: float
    entrant_quality_cap: float
    innovation_cap: float
    merger_cost: float
    synergy: float
    fixed_cost: float
    depreciation: float
    discount: float


class Market(NamedTuple):
    """The product market's results, by view."""

    profit: np.ndarray
    consumer_surplus: np.ndarray


@_compiled
def play(
    rules: Rules,
    market: Market,
    values: np.ndarray,
    record: np.ndarray,
    quality: np.ndarray,
    rng: Generator,
    periods: int,
    exploration: float,
    memory: float,
) -> np.ndarray:
    """Play on from `quality`, and return the sums of `TALLIES`. With no `memory`, values are tested and not changed."""
    firms, levels = len(quality), rules.levels
    totals, costs, worth = np.zeros(len(TALLIES)), np.empty(levels), np.empty((3, firms))
    steps, reached, trial, order = np.arange(firms), np.arange(firms), np.arange(firms), np.arange(firms)
    for _ in range(periods):
        explorers = 0
        for firm in range(firms):
            steps[firm] = _OUT
            if firm == 0 or quality[firm - 1] > 0:
                view = _view(quality, firm, levels)
                steps[firm], best = _invest(rules, values, view, quality[firm], costs, rng)
                _update(values, record, view, OPENING, best, memory)
                if rng.random() < exploration:
                    fewest, most = _step_range(rules, quality[firm])
                    drawn = fewest - 1 + int(rng.random() * (most - fewest + 2))
                    steps[firm] = drawn if drawn >= fewest else _OUT
                    explorers |= 1 << firm
            reached[firm] = 0 if steps[firm] == _OUT else quality[firm] + steps[firm]
        shock = int(rng.random() < rules.depreciation)

        exits = False
        for firm in range(firms):
            exits |= quality[firm] > 0 and steps[firm] == _OUT
            if steps[firm] != _OUT:
                totals[0] += quality[firm] == 0
                totals[1] += steps[firm] * (quality[firm] == 0)
                totals[3] += steps[firm]
                totals[4] += steps[firm] * (firm == 0 and quality[firm] > 0)
            # A rival's experiment says nothing about equilibrium play.
            if (firm == 0 or quality[firm - 1] > 0) and explorers & ~(1 << firm) == 0:
                view, (fewest, most) = _view(quality, firm, levels), _step_range(rules, quality[firm])
                for action in range(fewest, most + 1):
                    if action == steps[firm] or (rules.every_action and memory > 0):
                        _copy(reached, trial)
                        trial[firm] = quality[firm] + action
                        _settle(rules, trial, shock)
                        _update(values, record, view, action, values[_view(trial, firm, levels), MERGING], memory)
        totals[2] += exits
        totals[6] += _settle(rules, reached, shock)
        _copy(reached, quality)
        _sort_down(quality, firms)

        for firm in range(1, firms):
            other = int(rng.random() * (firm + 1))
            order[firm], order[other] = order[other], order[firm]
        buyer, seller = _bargain(rules, market, values, quality, order, trial, worth, rng, exploration)
        for firm in range(firms):
            if quality[firm] > 0:
                _update(values, record, _view(quality, firm, levels), MERGING, worth[0, firm], memory)
        if seller > 0:
            totals[5] += 1
            totals[6] += _merge(rules, quality, buyer, seller)
            _sort_down(quality, firms)

        active = rungs = 0
        for firm in range(firms):
            active += quality[firm] > 0
            rungs += quality[firm]
            totals[9] += market.profit[_view(quality, firm, levels)]
        totals[7] += active
        totals[8] += rungs / max(active, 1)
        totals[10] += market.consumer_surplus[_view(quality, 0, levels)]
        totals[10 + active] += active > 0
    return totals


@_compiled
def _invest(
    rules: Rules, values: np.ndarray, view: int, own: int, costs: np.ndarray, rng: Generator
) -> tuple[int, float]:
    """Draw a firm's costs; return its best number of steps, or `_OUT`, and the payoff (equation 9)."""
    draws = own if own > 0 else rules.levels
    for draw in range(draws):
        costs[draw] = rng.uniform(rules.step_cost_low, rules.step_cost_high)
    _sort_down(costs, draws)
    greenfield = rng.uniform(rules.step_cost_high, rules.greenfield_cost_high)
    luck = rng.uniform(-1.0, 1.0)
    best = rules.scrap_value + rules.scrap_value_spread * luck if own > 0 else 0.0
    spent = rules.entry_cost + rules.entry_cost_spread * luck
    if own > 0:
        spent = rules.fixed_cost if rules.fixed_cost_on_staying else 0.0
    choice, (fewest, most) = _OUT, _step_range(rules, own)
    for steps in range(most + 1):
        if steps >= fewest and values[view, steps] - spent > best:
            choice, best = steps, values[view, steps] - spent
        spent += costs[draws - 1 - steps] if steps < draws else greenfield
    return choice, best


@_compiled
def _bargain(
    rules: Rules,
    market: Market,
    values: np.ndarray,
    quality: np.ndarray,
    order: np.ndarray,
    trial: np.ndarray,
    worth: np.ndarray,
    rng: Generator,
    exploration: float,
) -> tuple[int, int]:
    """Leave each firm's expected value in `worth[0]`, and return the buyer and seller drawn; seller 0 means none."""
    firms, active, deal = len(quality), 0, (0, 0)
    for firm in range(firms):
        active += quality[firm] > 0
        worth[0, firm] = _worth(rules, market, values, quality, firm)
    if active <= rules.min_firms:
        return deal
    highest = 2 * rules.merger_cost
    for proposer in order:  # From the last proposer to the first, whose deal overrides any later one.
        surplus, pair = -np.inf, (0, 0)
        for partner in range(active if proposer < active else 0):
            buyer, seller = min(proposer, partner), max(proposer, partner)
            leader = quality[buyer] == quality[0] and quality[seller] < quality[0]
            if buyer == seller or (leader and quality[seller] <= rules.protected_quality):
                continue
            _copy(quality, trial)
            _merge(rules, trial, buyer, seller)
            for firm in range(firms):
                worth[1, firm] = _worth(rules, market, values, trial, firm)
            if worth[1, buyer] - worth[0, buyer] - worth[0, seller] > surplus:
                surplus, pair = worth[1, buyer] - worth[0, buyer] - worth[0, seller], (buyer, seller)
                for firm in range(firms):
                    worth[2, firm] = worth[1, firm]
        if pair[1] == 0:
            continue
        chance = min(max(surplus / 2 / highest, 0.0), 1.0)
        payer = proposer if quality[pair[0]] == quality[pair[1]] else pair[0]
        for firm in range(firms):
            party = firm == pair[0] or firm == pair[1]
            gain = surplus / 2 if party else worth[2, firm] - worth[0, firm]
            worth[0, firm] += chance * (gain - chance * highest / 2 if firm == payer else gain)
        if rng.random() < (1 - exploration) * chance + exploration / 2:
            deal = pair
    return deal


@_compiled
def _worth(rules: Rules, market: Market, values: np.ndarray, quality: np.ndarray, firm: int) -> float:
    view = _view(quality, firm, rules.levels)
    flow = market.profit[view] - (0.0 if rules.fixed_cost_on_staying else rules.fixed_cost)
    return (quality[firm] > 0) * (flow + rules.discount * values[view, OPENING])


@_compiled
def _update(values: np.ndarray, record: np.ndarray, view: int, column: int, outcome: float, memory: float) -> None:
    record[view, column, 0] += 1
    if memory > 0:
        values[view, column] += (outcome - values[view, column]) / min(record[view, column, 0], memory)
    else:
        record[view, column, 1] += outcome
        record[view, column, 2] += outcome**2


@_compiled
def _step_range(rules: Rules, own: int) -> tuple[int, int]:
    most = min(rules.levels, rules.innovation_cap) if own > 0 or rules.cap_binds_entrants else rules.levels
    return int(own == 0), int(most if own > 0 else min(most, rules.entrant_quality_cap))


@_compiled
def _merge(rules: Rules, quality: np.ndarray, buyer: int, seller: int) -> int:
    quality[buyer] += int(rules.synergy * quality[seller] + 0.5)
    quality[seller] = 0
    return _settle(rules, quality, 0)


@_compiled
def _settle(rules: Rules, quality: np.ndarray, shock: int) -> int:
    """Depreciate and move the frontier, in place; return its advance."""
    advance = 0
    for level in quality:
        advance = max(advance, level - rules.levels - (0 if rules.frontier_first else shock))
    for firm in range(len(quality)):
        if quality[firm] > 0:
            quality[firm] = max(quality[firm] - advance - shock, 1)
    return advance


@_compiled
def _view(quality: np.ndarray, firm: int, levels: int) -> int:
    best = second = third = 0
    for other in range(len(quality)):
        rival = 0 if other == firm else quality[other]
        best, second, third = max(best, rival), max(second, min(best, rival)), max(third, min(second, rival))
    view = quality[firm] * (levels + 1) + best
    if len(quality) > 2:
        view = view * (levels + 1) + second
    return view * (levels + 1) + third if len(quality) > 3 else view


@_compiled
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for place in range(len(source)):
        target[place] = source[place]


@_compiled
def _sort_down(numbers: np.ndarray, count: int) -> None:
    for end in range(1, count):
        for place in range(end, 0, -1):
            low, high = min(numbers[place - 1], numbers[place]), max(numbers[place - 1], numbers[place])
            numbers[place - 1], numbers[place] = high, low
