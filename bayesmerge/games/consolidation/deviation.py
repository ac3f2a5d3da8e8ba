"""The paper's Bellman equations written firm by firm, with none of the solvers' tables, to check them against."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import poisson

from bayesmerge.games.consolidation.data import History
from bayesmerge.games.consolidation.frontier import LARGEST_JUMP, weights_at
from bayesmerge.games.consolidation.lattice import changed, space_of
from bayesmerge.games.consolidation.policies import MergerPolicy, permitted, relative_cost
from bayesmerge.games.consolidation.primitives import depreciation_rate, horizon, log_frontier_cost, remaining_size
from bayesmerge.games.consolidation.settings import ConsolidationSettings
from bayesmerge.games.protocol import Parameters
from bayesmerge.markets.cournot_isoelastic import cournot

Firms = tuple[int, ...]
"""Each firm's level, from 0."""
Later = Callable[[Firms, float], np.ndarray]
"""Next month's value of each firm and then of the entrant, given the firms and the frontier."""
_MONTHS_CHECKED = 4


class BestResponse:
    """One month's optimal play against given values for the next."""

    def __init__(
        self, settings: ConsolidationSettings, parameters: Parameters, history: History, policy: MergerPolicy
    ) -> None:
        self._settings, self._market = settings, history.market
        self._parameters = {name: float(value) for name, value in parameters.items()}
        self._depreciation = float(depreciation_rate(settings, parameters))
        self._size = np.asarray(remaining_size(settings, history.market, policy))
        self._permitted = np.asarray(permitted(settings, policy, parameters["elasticity"]))
        self._profits, self._jumps = cache(self._spot_profits), cache(self._jump_chances)

    def values(self, month: int, firms: Firms, frontier: float, later: Later) -> np.ndarray:
        """Each firm's value and then the entrant's, before nature picks a mover (equation 8)."""
        settings, scale, size = self._settings, self._parameters["logit_scale"], len(firms)
        discounted = cache(lambda after, moved: self._after_depreciation(after, moved, later))
        trend = 0.0
        if settings.frontier_trend:
            trend = self._parameters["trend_rate"] * math.exp(-self._parameters["trend_decay"] * month / 12)

        def ending(levels: dict[int, int]) -> np.ndarray:
            """Everyone's continuation value if these players have these levels; the entrant is player `size`."""
            advance = max(max(levels.values(), default=0) - settings.levels + 1, 0)
            drop = 0 if settings.rivals_keep_level else advance
            after = tuple(min(max(level - drop, 0), settings.levels - 1) for level in levels.values())
            found = (1 - trend) * discounted(after, self._capped(frontier + advance))
            if trend:
                found += trend * discounted(after, self._capped(frontier + advance + 1))
            values = np.append(np.zeros(size), found[-1])
            values[list(levels)] = found[:-1]
            return values

        current = dict(enumerate(firms))
        idle = ending(current)
        total = (1 - settings.move_chance * (size + 1)) * idle
        for mover in range(size + 1):
            options = [(0.0, 1.0, idle), *self._options(mover, current, ending)]
            costs, shocks, endings = (np.array(column) for column in zip(*options, strict=True))
            utility = (endings[:, mover] - costs) / scale + np.log(shocks)
            expected = softmax(utility) @ endings
            expected[mover] = scale * (np.euler_gamma + logsumexp(utility))
            total += settings.move_chance * expected
        total[size] *= settings.entrant_waits
        cheapness = math.exp((1 - self._parameters["elasticity"]) * log_frontier_cost(settings, frontier))
        fixed = np.asarray(self._market.accounting_cost)[month, list(firms)] + self._parameters["fixed_cost"]
        earned = self._size[month] * float(self._market.revenue[month]) * cheapness * self._profits(firms)
        return total + np.append(earned - fixed, 0.0)

    def _options(
        self, mover: int, current: dict[int, int], ending: Callable[[dict[int, int]], np.ndarray]
    ) -> list[tuple[float, float, np.ndarray]]:
        """Each action but idling: its sunk cost, its share of a shock, and everyone's value after it."""
        settings, parameters = self._settings, self._parameters
        if mover == len(current):
            return [(parameters["entry_cost"], 1.0, ending(current | {mover: 0}))] if mover < settings.max_firms else []
        level, idle = current[mover], ending(current)
        on_frontier = level == settings.levels - 1
        may_innovate = settings.firms_move_frontier or not on_frontier
        innovation = parameters["frontier_innovation_cost" if on_frontier and may_innovate else "innovation_cost"]
        rivals = {firm: own for firm, own in current.items() if firm != mover}
        options = [(0.0, 1.0, ending(rivals))]
        if may_innovate:
            options.append((innovation, 1.0, ending(current | {mover: level + 1})))
        for target, other in rivals.items():
            if not self._allows(tuple(current.values()), level, other):
                continue
            outsiders = {firm: own for firm, own in rivals.items() if firm != target}
            shock = 1.0 if settings.merger_shocks == "rival" else 1 / list(rivals.values()).count(other)
            for innovates in range(1 + (settings.innovate_and_merge and may_innovate)):
                base = max(level + innovates, other)
                ceiling = math.inf if settings.synergy_passes_frontier else max(base, settings.levels - 1)
                endings = [
                    ending(outsiders | {mover: int(min(base + jump, ceiling))}) for jump in range(LARGEST_JUMP + 1)
                ]
                values = self._jumps(level) @ np.array(endings)
                premium = (1 - settings.bargaining_power) * (values[mover] - idle[mover] - idle[target])
                price = idle[target] + (max(premium, 0.0) if settings.premium_floor else premium)
                values[[mover, target]] += -price, price
                options.append((parameters["merger_cost"] + innovates * innovation, shock, values))
        return options

    def _capped(self, frontier: float) -> float:
        return frontier if self._settings.interpolated else min(frontier, self._settings.frontier_levels)

    def _after_depreciation(self, firms: Firms, frontier: float, later: Later) -> np.ndarray:
        rate = self._depreciation
        fallen = [(*firms[:firm], max(level - 1, 0), *firms[firm + 1 :]) for firm, level in enumerate(firms)]
        expected = (1 - rate * len(firms)) * later(firms, frontier) + rate * sum(later(one, frontier) for one in fallen)
        return self._settings.monthly_discount * expected

    def _allows(self, firms: Firms, acquirer: int, target: int) -> bool:
        _, moves, position = space_of(self._settings)
        outcome = moves.outcome[(moves.mover == acquirer) & (moves.target == target)][0]
        return bool(self._permitted[position[changed((0,) * self._settings.levels, more=firms)], outcome])

    def _jump_chances(self, level: int) -> np.ndarray:
        levels = self._settings.levels
        rank = {"constant": (levels + 1) / 2, "rising": level + 1, "falling": levels - level}
        mean = self._parameters["synergy_rate"] * rank[self._settings.synergy_profile] / rank["constant"]
        return np.append(poisson.pmf(np.arange(LARGEST_JUMP), mean), poisson.sf(LARGEST_JUMP - 1, mean))

    def _spot_profits(self, firms: Firms) -> np.ndarray:
        settings = self._settings
        levels = np.zeros(settings.max_firms, int)  # padded, so that every state shares compiled code
        levels[: len(firms)] = firms
        present = np.arange(settings.max_firms) < len(firms)
        market = cournot(relative_cost(settings, levels), present, self._parameters["elasticity"], settings.max_markup)
        return np.asarray(market.profits)[: len(firms)]


def deviation_gain(
    settings: ConsolidationSettings, parameters: Parameters, history: History, policy: MergerPolicy, values: np.ndarray
) -> float:
    """The largest gap between a best response's value and the solver's, in a few months of the observed history."""
    lattice, _, position = space_of(settings)
    nodes, response = (
        np.asarray(history.reduction.wide.nodes[0]),
        BestResponse(settings, parameters, history, policy.promised()),
    )
    weights = cache(lambda frontier: weights_at(settings, nodes, frontier))

    def solved(month: int) -> Later:
        def read(firms: Firms, frontier: float) -> np.ndarray:
            state = position[changed((0,) * settings.levels, more=firms)]
            return values[month, state, [*firms, settings.levels]] @ weights(frontier)

        return read

    gaps = []
    for month in np.linspace(0, int(horizon(history.market, policy)) - 1, _MONTHS_CHECKED).astype(int).tolist():
        counts = lattice.counts[int(history.states[month]), : settings.levels].astype(int)
        firms = tuple(np.repeat(np.arange(settings.levels), counts).tolist())
        frontier = float(nodes[np.abs(nodes - int(history.frontier[month])).argmin()])
        gaps.append(response.values(month, firms, frontier, solved(month + 1)) - solved(month)(firms, frontier))
    return float(np.abs(np.concatenate(gaps)).max())
