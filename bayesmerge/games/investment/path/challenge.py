"""Whether a firm does better on a distant path: by running its capital down, by staying, or by growing large.

Rivals keep their paths. Their response to the firm's capital, which is why it invests more than it would against
fixed paths, enters as a multiple of the change in its own cost, chosen so that the present path is stationary. That
multiple fades with distance, and a firm that does not produce gets nothing from it.
"""

from typing import NamedTuple

import numpy as np

from bayesmerge.games.investment.path.local import corner_widths
from bayesmerge.games.investment.path.market import own_profits
from bayesmerge.games.investment.path.primitives import Primitives
from bayesmerge.games.investment.path.reply import replies
from bayesmerge.games.investment.path.sweeps import best_path

TOLERATED_GAIN = 1e-4
"""The most that a firm may gain on another path, as a fraction of its value plus the cost of its capital."""
_PATH_ERROR = 1e-3
"""What a small move can gain against rivals that plan again, as the curvature of their policies is left out."""
_FAN = np.linspace(0, 1, 14)
_LEVELS = 64
_NEARBY = np.linspace(-1, 1, 9)
_SPANS = (0.6, 0.6, 0.2, 0.2, 0.06, 0.02)
_WORTH_REFINING = -0.06
_NUDGE = 1e-5


class Deviation(NamedTuple):
    """A firm's other path (years,), and its `gain` there as a fraction of `size`: its value plus its capital's cost."""

    gain: float
    size: float
    firm: int
    path: np.ndarray

    def within(self, path: np.ndarray) -> np.ndarray:
        """The industry's `path` with this one in the firm's place."""
        return np.where(np.arange(path.shape[1]) == self.firm, self.path[:, None], path)


class Challenge:
    """One firm's choice of a whole path, against the others on `path`."""

    def __init__(self, game: Primitives, path: np.ndarray, firm: int, run_down: np.ndarray) -> None:
        self.game, self.path, self.firm, self.run_down = game, path, firm, run_down[:, firm]
        self.own, self.widths = path[:, firm], corner_widths(game)
        less, profits, more = self._profits(self.own[:, None] + _NUDGE * np.array([-1.0, 0.0, 1.0])).T
        direct = (more - less) / (2 * _NUDGE)
        strategic = self._user_cost() - direct
        self.multiple = np.clip(strategic / np.where(direct > 0, direct, np.inf), -0.5, 1.0)[:, None]
        self.remainder = strategic[:, None] - self.multiple * direct[:, None]
        self.value = best_path(game, firm, self.own[:, None].copy(), profits[:, None].copy())[0]
        self.stays = profits[-1] > 0
        self.size = abs(self.value) + game.price[firm] * np.exp(self.own[0])

    def smaller(self) -> Deviation:
        """The best path that is found from those near selling up."""
        bottom = np.minimum(self.run_down, self.own)
        found = self._search(bottom, (bottom + self.own) / 2, -np.inf)
        selling = self.run_down[:, None].copy()
        floor = best_path(self.game, self.firm, selling, np.zeros_like(selling))[0]
        return max(found, self._deviation(floor, self.run_down), key=lambda each: each.gain)

    def larger(self) -> Deviation:
        """The best path that is found from those well above the present one; it never falls below that."""
        ramp = 1 - np.exp(-np.arange(len(self.own)) / 5)
        bottom = np.maximum(self.own + 0.7 * ramp, self.own[0] - 0.7 * ramp)
        industry = np.logaddexp.reduce(self.path, axis=1)
        return self._search(
            bottom, np.maximum(bottom + ramp, self.own[0] + ramp * (industry - self.own[0])), self.own[:, None]
        )

    def winding(self) -> Deviation:
        """The best path through all sizes that ends far from the present one, such as a late exit or a comeback."""
        ramp = 1 - np.exp(-np.arange(len(self.own)) / 2)
        top = self.own[0] + ramp * (np.logaddexp.reduce(self.path, axis=1) + 1 - self.own[0])
        if self.stays:
            return self._ending_elsewhere(np.minimum(self.run_down, self.own), top, _LEVELS)
        # Coarse levels overcharge a large firm most, so a quitter also tries those above its start alone.
        through_all = self._ending_elsewhere(np.minimum(self.run_down, self.own), top, 2 * _LEVELS)
        never_smaller = self._ending_elsewhere(np.full_like(top, self.own[0]), top, _LEVELS)
        return max(through_all, never_smaller, key=lambda each: each.gain)

    def deterred(self, deviation: Deviation) -> bool:
        """Whether a quitter's gain from staying is gone when rivals see its capital year by year, and reply.

        The firm also tries half and one and a half times the move, and its best answer to each reply.
        """
        stock, selling = np.exp(self.own), self.game.run_down()
        for part in (1.0, 0.5, 1.5):
            own = np.log(stock + part * np.maximum(np.exp(deviation.path) - stock, 0))
            for _ in range(2):
                for path in replies(self.game, self.path, self.firm, own):
                    met = Challenge(self.game, path, self.firm, selling)
                    if not met.value - self.value <= self.size * (TOLERATED_GAIN if met.stays else _PATH_ERROR):
                        return False
                own = met._against_plans()
        return True

    def _against_plans(self) -> np.ndarray:
        """The best path in reach of the present one, if rivals did not respond at all."""
        path, ramp = self.own, 1 - np.exp(-np.arange(len(self.own)) / 3)
        for span in _SPANS:
            levels = path[:, None] + np.outer(span * ramp, _NEARBY)
            path = best_path(self.game, self.firm, levels, self._profits(levels))[1]
        return path

    def _ending_elsewhere(self, bottom: np.ndarray, top: np.ndarray, count: int) -> Deviation:
        # The levels are closer together at the top, where a misplaced one costs most.
        levels = top[:, None] - np.outer(top - bottom, np.linspace(1, 0, count) ** 2)
        flows = self._flows(levels)
        # The present path would otherwise hide a better one that the levels fit less well.
        alike = np.abs(levels[-1] - self.own[-1]) < 0.7 if self.stays else self._final_profits(levels[-1]) == 0
        flows[-1, alike & ~alike.all()] = -np.inf
        return self._refined(self._deviation(*best_path(self.game, self.firm, levels, flows)), -np.inf)

    def _search(self, bottom: np.ndarray, top: np.ndarray, least: np.ndarray | float) -> Deviation:
        return self._refined(self._best(bottom[:, None] + np.outer(top - bottom, _FAN)), least)

    def _refined(self, found: Deviation, least: np.ndarray | float) -> Deviation:
        if found.gain > _WORTH_REFINING:
            ramp = 1 - np.exp(-np.arange(len(self.own)) / 3)
            for span in _SPANS:
                found = self._best(np.maximum(found.path[:, None] + np.outer(span * ramp, _NEARBY), least))
        return found

    def _best(self, levels: np.ndarray) -> Deviation:
        return self._deviation(*best_path(self.game, self.firm, levels, self._flows(levels)))

    def _flows(self, levels: np.ndarray) -> np.ndarray:
        apart = levels - self.own[:, None]
        return self._profits(levels + self.multiple * np.tanh(apart)) + self.remainder * apart * np.exp(-8 * apart**2)

    def _deviation(self, value: float, path: np.ndarray) -> Deviation:
        return Deviation((value - self.value) / self.size, self.size, self.firm, path)

    def _profits(self, levels: np.ndarray) -> np.ndarray:
        return own_profits(self.game, self.path, self.firm, levels, self.widths)

    def _final_profits(self, levels: np.ndarray) -> np.ndarray:
        final = self.game.from_year(len(self.own) - 1, self.path[-1])
        return own_profits(final, self.path[-1:], self.firm, levels[None], self.widths)[0]

    def _user_cost(self) -> np.ndarray:
        """The marginal profit of log capital at which each year's stock is worth what it costs."""
        game, capital = self.game, np.exp(self.own)
        price, adjustment = game.price[self.firm], game.adjustment[self.firm]
        rate = np.append(np.exp(np.diff(self.own)) - 1 + game.depreciation, game.upkeep)
        marginal = price + 2 * (adjustment + game.quadratic * capital) * rate
        cost = -(1 - game.depreciation) * marginal - adjustment * rate**2
        cost[-1] = game.upkeep * (marginal[-1] - adjustment * game.upkeep)
        cost[1:-1] += marginal[:-2] / game.discount
        cost[-1] += marginal[-2] / game.discount * (1 - game.discount)
        return cost * capital


def deviations(game: Primitives, path: np.ndarray, smaller: bool, larger: bool) -> list[Deviation]:
    """Those that gain more than is tolerated, the largest gain in money first."""
    run_down = game.run_down()
    challenges = [Challenge(game, path, firm, run_down) for firm in range(len(game.start))]
    found = [each.larger() for each in challenges if larger] + [each.smaller() for each in challenges if smaller]
    if smaller and larger and all(each.gain <= TOLERATED_GAIN for each in found):
        found = [each.winding() for each in challenges]
    return sorted((each for each in found if not each.gain <= TOLERATED_GAIN), key=lambda each: -each.gain * each.size)
