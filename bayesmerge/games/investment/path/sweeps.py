"""The two compiled passes over the years: the firms' joint step, and one firm's best path through given levels."""

from math import exp, inf

import numpy as np

from bayesmerge.games.investment.path.market import compiled, profit_derivatives
from bayesmerge.games.investment.path.primitives import LEAST_KEPT, Primitives


@compiled
def _eliminate(system: np.ndarray) -> None:
    """Reduce [A | B] to [I | A^-1 B] in place. Own effects dominate, so there is no pivoting."""
    for pivot in range(len(system)):
        scale = 1 / system[pivot, pivot]
        for column in range(pivot, system.shape[1]):
            system[pivot, column] *= scale
        for row in range(len(system)):
            if row != pivot:
                factor = system[row, pivot]
                for column in range(pivot, system.shape[1]):
                    system[row, column] -= factor * system[pivot, column]


@compiled
def sweep(
    game: Primitives, path: np.ndarray, widths: np.ndarray, damping: float, floor: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solve the quadratic game around `path` backwards, and follow its solution forwards.

    Each firm's value is carried as a gradient and a Hessian in log capital; the curvature of rivals' policies is
    left out. `damping` makes a change of growth dearer, and `floor` is the least own concavity that is used, both
    relative to the curvature of the adjustment cost. Neither moves a root at which the first is zero and the second
    does not bind.

    Returns the step (years, firms); the policies (years - 1, firms, firms + 1), which give the change of next
    year's log capital from that of this year's and a constant; and each firm's least concavity.
    """
    years, n = path.shape
    beta, kept, quadratic = game.discount, 1 - game.depreciation, game.quadratic
    value, earlier, product = np.empty((n, n + 1, n)), np.empty((n, n + 1, n)), np.empty((n, n + 1))
    system, own, policies = np.empty((n, 2 * n + 1)), np.empty((3, n)), np.empty((years - 1, n, n + 1))
    concavity, step = np.empty(n), np.empty((years, n))

    price = profit_derivatives(game, years - 1, path[years - 1], widths, 1.0, value)
    for i in range(n):
        replaced = game.upkeep * exp(path[years - 1, i])
        linear = replaced * (game.price[i] + game.adjustment[i] * game.upkeep)
        value[i, n, i] -= linear + 2 * quadratic * replaced**2
        value[i, i, i] -= linear + 4 * quadratic * replaced**2
        concavity[i], step[0, i] = inf, 0.0
    weight = beta / (1 - beta)

    for year in range(years - 2, -1, -1):
        price = profit_derivatives(game, year, path[year], widths, price, earlier)
        for i in range(n):
            # The cost of investment and its derivatives in this year's (x) and next year's (y) log capital.
            p, a, k, ratio = (
                game.price[i],
                game.adjustment[i],
                exp(path[year, i]),
                exp(path[year + 1, i] - path[year, i]),
            )
            left, following, barrier = kept * k, k * ratio, LEAST_KEPT**2 * p * k / ratio
            invested, squared = following - left, a * following * ratio
            c_y = following * (p - 2 * a * kept + 2 * quadratic * invested) + 2 * squared - barrier
            c_yy = c_y + 2 * squared + 2 * quadratic * following**2 + 2 * barrier
            c_x = left * (a * kept - p - 2 * quadratic * invested) - squared + 2 * barrier
            c_xx = c_x + 2 * squared + 2 * quadratic * left**2 + 2 * barrier
            c_xy = -2 * (squared + quadratic * left * following + barrier)
            stiffness = abs(c_xy)
            for j in range(n + 1):
                for m in range(n):
                    value[i, j, m] *= weight
            value[i, n, i] -= c_y
            # A firm that wants to grow steps as if in levels, where its cost is convex.
            curvature = value[i, i, i] - c_yy - max(value[i, n, i], 0.0) - damping * stiffness
            concavity[i] = min(concavity[i], -curvature / stiffness)
            value[i, i, i] = min(curvature, -floor * stiffness)
            own[0, i], own[1, i], own[2, i] = c_x, c_xx + damping * stiffness, c_xy - damping * stiffness
            for j in range(n):
                system[i, j], system[i, n + j] = value[i, i, j] / stiffness, (i == j) * own[2, i] / stiffness
            system[i, 2 * n] = -value[i, n, i] / stiffness
        _eliminate(system)
        policy = policies[year]
        for i in range(n):
            for j in range(n + 1):
                policy[i, j] = system[i, n + j]

        for i in range(n):
            for j in range(n):
                for m in range(n + 1):
                    product[j, m] = (m == n) * value[i, n, j]
                for r in range(n):
                    for m in range(n + 1):
                        product[j, m] += value[i, j, r] * policy[r, m]
            for r in range(n):
                for m in range(n + 1):
                    for j in range(n):
                        earlier[i, m, j] += product[r, m] * policy[r, j]
            for j in range(n):
                earlier[i, i, j] -= own[2, i] * policy[i, j]
                earlier[i, j, i] -= own[2, i] * policy[i, j]
            earlier[i, i, i] -= own[1, i]
            earlier[i, n, i] -= own[0, i] + own[2, i] * policy[i, n]
        value, earlier, weight = earlier, value, beta

    # The limits keep a far step within what a quadratic can foresee. A firm's own past moves carry over in full.
    for year in range(years - 1):
        for i in range(n):
            move = policies[year, i, n] - step[year, i]
            for j in range(n):
                move += policies[year, i, j] * (step[year, j] if i == j else min(max(step[year, j], -0.5), 0.5))
            step[year + 1, i] = step[year, i] + min(max(move, -0.3), 0.3) + 0 * move  # The last term keeps a NaN.
    return step, policies, concavity


@compiled
def best_path(game: Primitives, firm: int, levels: np.ndarray, flows: np.ndarray) -> tuple[float, np.ndarray]:
    """The value and path of the firm's best way through `levels` (years, count), which earn `flows`."""
    years, count = levels.shape
    p, a, kept = game.price[firm], game.adjustment[firm], 1 - game.depreciation
    value, earlier, following = np.empty(count), np.empty(count), np.empty(count)
    choice, path = np.empty((years, count), np.int64), np.empty(years)
    for node in range(count):
        capital = exp(levels[years - 1, node])
        upkeep = capital * game.upkeep * (p + (a + game.quadratic * capital) * game.upkeep)
        value[node] = (flows[years - 1, node] - upkeep) / (1 - game.discount)
    for year in range(years - 2, -1, -1):
        for node in range(count):
            following[node] = exp(levels[year + 1, node])
        for node in range(count):
            capital, best, chosen = exp(levels[year, node]), -inf, 0
            convexity = a / capital + game.quadratic
            for after in range(count):
                invested = following[after] - kept * capital
                payoff = game.discount * value[after] - invested * (p + convexity * invested)
                if payoff > best:
                    best, chosen = payoff, after
            earlier[node], choice[year, node] = flows[year, node] + best, chosen
        value, earlier = earlier, value
    node = 0
    for year in range(years):
        path[year] = levels[year, node]
        node = choice[year, node]
    return value[0], path
