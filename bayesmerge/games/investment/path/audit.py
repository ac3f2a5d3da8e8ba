"""What a firm gains by deviating from a path, in plain NumPy and with no corner rounded.

Payoffs, derivatives and searches are its own. From the solver it takes only how rivals respond.
"""

from itertools import pairwise

import numpy as np
from scipy.optimize import minimize

from bayesmerge.games.investment.path.local import feedback
from bayesmerge.games.investment.path.primitives import Primitives
from bayesmerge.games.investment.path.reply import replies

_NEARBY = 0.1
_NODES = 161
_SPANS = (0.3, 0.05)
_STEP = 1e-6


def exact_profits(game: Primitives, logs: np.ndarray) -> np.ndarray:
    """Cournot profits at log capital (..., years, firms), by bisection on the price."""
    costs = np.exp(game.firm_costs + game.year_costs - game.scale_economy * logs)

    def market(price: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        power = price ** (1 - game.substitution)
        spending = power / (1 + game.spending_share * (power - 1))
        elasticity = game.substitution + (1 - game.substitution) * game.spending_share * spending
        margins = np.maximum(1 - costs / price[..., None], 0)
        excess = margins.sum(axis=-1) - (1 - game.fringe * price / spending) / elasticity
        return excess, margins, game.revenue * spending * elasticity

    low, high = costs.min(axis=-1) / 10, costs.min(axis=-1) * 1000
    for _ in range(26):
        middle = np.sqrt(low * high)
        above = market(middle)[0] > 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    below, over = market(low)[0], market(high)[0]
    _, margins, factor = market(low + (high - low) * below / (below - over))
    return factor[..., None] * margins**2


class Audit:
    """One firm's deviations from an industry's `path`. Gains are in units of capital."""

    def __init__(self, game: Primitives, path: np.ndarray, firm: int) -> None:
        self.game, self.path, self.firm, self.own = game, path, firm, path[:, firm]
        self.mine = np.arange(path.shape[1]) == firm
        self.weights = game.discount ** np.arange(len(path)) / np.append(np.ones(len(path) - 1), 1 - game.discount)
        # How the industry's path (years, firms) moves with the firm's own in each year.
        self.response = np.zeros((*path.shape, len(path)))
        for year, policy in enumerate(feedback(game, path), start=1):
            self.response[year] = policy @ self.response[year - 1]
            self.response[year, firm] = np.arange(len(path)) == year
        self.value = self._payoff(path)[0]

    def nearby(self) -> float:
        """By direct search within 10% of the path, while rivals follow their policies to first order."""
        scale = np.sqrt(self.weights * np.exp(self.own) * self.game.adjustment[self.firm] + 1e-9 * abs(self.value))

        def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            value, slopes = self._payoff(self.path + self.response @ (scaled / scale))
            return self.value - value, -np.einsum("tj,tjs->s", slopes, self.response) / scale

        bounds = np.outer(scale, [-_NEARBY, _NEARBY])
        return -float(minimize(loss, 0 * scale, jac=True, bounds=bounds, options={"maxfun": 25}).fun)

    def distant(self, may_quit: bool, reply: bool = True) -> float:
        """By dynamic programming over all sizes, from selling up to the whole industry's; if held, only larger ones.

        With `reply`, a quitter that stays is paid what it earns when rivals plan again each year.
        """
        ramp = 1 - np.exp(-np.arange(len(self.own)) / 2)
        bottom = np.minimum(self.game.run_down()[:, self.firm], self.own) if may_quit else self.own + 0.5 * ramp
        top = self.own[0] + ramp * (np.logaddexp.reduce(self.path, axis=1).max() + 1 - self.own[0])
        levels = np.linspace(bottom, np.maximum(top, bottom), _NODES)
        slopes = self._payoff(self.path, costs=False)[1]
        strategic = np.einsum("tj,tjs->s", slopes * ~self.mine, self.response)
        multiple = np.clip(strategic / np.where(slopes[:, self.firm] > 0, slopes[:, self.firm], np.inf), -0.5, 1.0)
        value, best = self._best(levels, multiple)
        # Coarse levels understate a gain, so look again between them.
        for span in _SPANS:
            value, best = self._best(np.maximum(best + np.outer(np.linspace(-span, span, 21), ramp), bottom), multiple)
        if reply and value > self.value and self._produces(best) and not self._produces(self.own):
            paths = replies(self.game, self.path, self.firm, best)
            value = max(self._payoff(path)[0] for path in paths)
        return max(value - self.value, 0.0)

    def _produces(self, own: np.ndarray) -> bool:
        return bool(exact_profits(self.game, np.where(self.mine, own[:, None], self.path))[-1, self.firm] > 0)

    def _cost(self, capital: np.ndarray, invested: np.ndarray) -> np.ndarray:
        convexity = self.game.adjustment[self.firm] / capital + self.game.quadratic
        return self.game.price[self.firm] * invested + convexity * invested**2

    def _payoff(self, path: np.ndarray, costs: bool = True) -> tuple[float, np.ndarray]:
        """The firm's present value, and its derivatives (years, firms) by central differences."""
        firms = path.shape[1]
        shifts = _STEP * np.vstack([np.zeros(firms), np.eye(firms), -np.eye(firms)])
        earned = self.weights * exact_profits(self.game, path + shifts[:, None])[..., self.firm]
        slopes = (earned[1 : firms + 1] - earned[firms + 1 :]).T / (2 * _STEP)
        # A complex step gives the cost's derivative in every year's stock at once.
        capital = np.exp(path[:, self.firm] + 1e-20j * np.eye(len(path)))
        kept = (1 - self.game.depreciation) * capital[:, :-1]
        invested = np.hstack([capital[:, 1:] - kept, self.game.upkeep * capital[:, -1:]])
        spent = costs * self._cost(capital, invested) @ self.weights
        slopes[:, self.firm] -= spent.imag / 1e-20
        return earned[0].sum() - spent[0].real, slopes

    def _best(self, levels: np.ndarray, multiple: np.ndarray) -> tuple[float, np.ndarray]:
        """The best way through `levels` (nodes, years). Rivals' response is worth a `multiple` of a small move."""
        game, stocks, effective = self.game, np.exp(levels).T, levels + multiple * np.tanh(levels - self.own)
        flows = exact_profits(game, np.where(self.mine, effective[..., None], self.path))[..., self.firm].T
        value, choices = (flows[-1] - self._cost(stocks[-1], game.upkeep * stocks[-1])) / (1 - game.discount), []
        for flow, (now, later) in reversed(list(zip(flows, pairwise(stocks), strict=False))):
            payoffs = game.discount * value - self._cost(now[:, None], later - (1 - game.depreciation) * now[:, None])
            value = flow + payoffs.max(axis=1)
            choices.append(payoffs.argmax(axis=1))
        nodes = [0]
        for choice in reversed(choices):
            nodes.append(choice[nodes[-1]])
        return value[0], levels[nodes, np.arange(len(nodes))]
