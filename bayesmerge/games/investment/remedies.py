"""The design of a divestiture: its best size and buyers, and the smallest one that leaves consumers whole."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import minimize

from bayesmerge.errors import InputError, SolveError, unknown
from bayesmerge.games.investment.industry import Industry
from bayesmerge.games.investment.policies import MergerPolicy, capital_under, check_divestiture, industry_under
from bayesmerge.games.investment.welfare import accounts
from bayesmerge.games.protocol import Parameters

Standard = Literal["consumer", "total"]
Horizon = Literal["short", "long"]
STANDARDS: tuple[Standard, ...] = ("consumer", "total")
HORIZONS: tuple[Horizon, ...] = ("short", "long")
NO_MERGER = MergerPolicy()
_SCAN_STEPS = 6
_PRECISION = 0.002
_WATCHED = 0.25  # Beyond the draws that may lose, the share of those nearest to losing that a bisection step solves.


@dataclass(frozen=True)
class Remedy:
    """A divestiture, and what the merger with it does against the baseline.

    Attributes:
        divest: The fraction of the parties' capital that each rival gets, as `MergerPolicy` takes it.
        consumer_surplus, total_surplus: The changes; over draws, their means.
        probability: The share of draws in which consumers do not lose. A failed solve counts as a loss.
        at_limit: The search ended at the setting `remedy_limit`, so a larger divestiture might do better.
    """

    divest: dict[str, float]
    consumer_surplus: float
    total_surplus: float
    probability: float
    failed_solves: int
    at_limit: bool

    @property
    def size(self) -> float:
        """The whole divestiture, as a fraction of the parties' capital."""
        return sum(self.divest.values())


def surplus(parameters: Parameters, panel: Any, policy: MergerPolicy, horizon: Horizon) -> np.ndarray:
    """Consumer and total surplus; NaN if the solve fails.

    The short run is the year of the merger, before investment; the long run is the present value, net of it.
    """
    return _surpluses([parameters], panel, policy, horizon)[0]


def best_remedy(
    parameters: Parameters,
    panel: Any,
    standard: Standard = "consumer",
    horizon: Horizon = "long",
    *,
    size: float | None = None,
    baseline: MergerPolicy = NO_MERGER,
) -> Remedy:
    """The divestiture that maximises a surplus (equation 21), by a local search along the path.

    With `size` only the buyers are chosen; otherwise the size is too, up to the setting `remedy_limit`.
    """
    fractions = _best_fractions(parameters, panel, standard, horizon, size)
    return _judge([parameters], surplus(parameters, panel, baseline, horizon), panel, fractions, horizon)


def smallest_remedy(
    draws: Mapping[str, Any],
    panel: Any,
    probability: float | None = None,
    horizon: Horizon = "long",
    *,
    buyers: Mapping[str, float] | None = None,
    baseline: MergerPolicy = NO_MERGER,
) -> Remedy:
    """The smallest divestiture, to 0.2% of the parties' capital, after which consumers do not lose with `probability`.

    `draws` holds an array or one number for every parameter. `buyers` gives the rivals' proportions; by default they
    are the best for consumers at the draws' mean. If no size up to `remedy_limit` is enough, the result is that of
    the limit: its `at_limit` is set and its `probability` falls short.
    """
    probability = panel.settings.remedy_probability if probability is None else probability
    if not 0 < probability <= 1:
        raise InputError(f"probability is {probability}. Give a number above 0 and at most 1, such as 0.9.")
    points = draw_points(draws)
    mean = {name: np.mean(values) for name, values in draws.items()}
    proportions = None if buyers is None else _proportions(buyers, panel)
    trials = _Trials(points, panel, horizon, baseline, probability)

    low = high = np.zeros(len(panel.rivals))
    enough = trials.suffices(high, stop_early=False)
    for size in np.linspace(0, panel.settings.remedy_limit, _SCAN_STEPS + 1)[1:]:
        if enough:
            break
        low = high
        high = _best_fractions(mean, panel, "consumer", horizon, size) if proportions is None else size * proportions
        enough = trials.suffices(high)
    while enough and high.sum() - low.sum() > _PRECISION:
        middle = (low + high) / 2
        if trials.suffices(middle, share=1 - probability + _WATCHED):
            high = middle
        else:
            low = middle

    # The search left out grids and the safest draws. Its answer must hold with both.
    before, limit, step = _surpluses(points, panel, baseline, horizon), panel.settings.remedy_limit, _PRECISION
    while (found := _judge(points, before, panel, high, horizon)).probability < probability and not found.at_limit:
        parts = high / high.sum() if high.any() else proportions
        parts = _best_fractions(mean, panel, "consumer", horizon, step) / step if parts is None else parts
        high, step = min(high.sum() + step, limit) * parts, 2 * step
    return found


def draw_points(draws: Mapping[str, Any]) -> list[dict[str, Any]]:
    """One mapping of parameters for each draw."""
    columns = np.array(np.broadcast_arrays(*(np.ravel(values) for values in draws.values())), float)
    return [dict(zip(draws, point, strict=True)) for point in columns.T]


class _Trials:
    """Tries divestitures along the path, on the draws that did worst first, and no further than is needed to tell."""

    def __init__(self, points: list[Any], panel: Any, horizon: Horizon, baseline: MergerPolicy, chance: float) -> None:
        self.points, self.panel, self.horizon = points, panel, horizon
        self.before = _surpluses(points, panel, baseline, horizon, grid=False)[:, 0]
        self.order, self.may_lose = np.arange(len(points)), (1 - chance) * len(points) + 1e-9

    def suffices(self, fractions: np.ndarray, share: float = 1.0, stop_early: bool = True) -> bool:
        policy, changes, losses = _merger(self.panel, fractions), [], 0
        for draw in self.order[: max(round(share * len(self.order)), 20)]:
            after = _surpluses([self.points[draw]], self.panel, policy, self.horizon, grid=False)[0, 0]
            changes.append(np.nan_to_num(after - self.before[draw], nan=-np.inf))
            losses += changes[-1] < 0
            if stop_early and losses > self.may_lose:
                break
        self.order[: len(changes)] = self.order[np.argsort(changes)]
        return losses <= self.may_lose


def _surpluses(points: list[Any], panel: Any, policy: MergerPolicy, horizon: Horizon, grid: bool = True) -> np.ndarray:
    if horizon not in HORIZONS:
        raise unknown("horizon", horizon, HORIZONS)
    if horizon == "short":
        return np.array([_first_year_surplus(industry_under(point, panel, policy)) for point in points])
    rows = []
    for point in points:
        capital, _, converged = capital_under(point, panel, policy, grid)
        totals = accounts(point, panel, policy, capital)[0]
        rows.append(np.where(converged, [totals["consumer_surplus"], totals["total_surplus"]], np.nan))
    return np.array(rows)


def _merger(panel: Any, fractions: np.ndarray) -> MergerPolicy:
    return MergerPolicy(merger=True, divest=dict(zip(panel.rivals, fractions.tolist(), strict=True)))


def _judge(points: list[Any], before: np.ndarray, panel: Any, fractions: np.ndarray, horizon: Horizon) -> Remedy:
    policy = _merger(panel, fractions)
    changes = _surpluses(points, panel, policy, horizon) - before
    failed = np.isnan(changes).any(axis=1)
    if failed.all():
        raise SolveError(f"remedies: no equilibrium was found for the baseline or under {policy}. Lower remedy_limit.")
    consumers, total = changes[~failed].mean(axis=0).tolist()
    whole, at_limit = float(np.mean(changes[:, 0] >= 0)), bool(fractions.sum() > panel.settings.remedy_limit - 1e-6)
    return Remedy(dict(policy.divest or {}), consumers, total, whole, int(failed.sum()), at_limit)


def _best_fractions(
    parameters: Parameters, panel: Any, standard: Standard, horizon: Horizon, size: float | None
) -> np.ndarray:
    if standard not in STANDARDS:
        raise unknown("standard", standard, STANDARDS)
    total, count = panel.settings.remedy_limit if size is None else size, len(panel.rivals)
    check_divestiture({panel.rivals[0]: total}, panel, "size")

    tried: dict[tuple[float, ...], float] = {}

    def welfare(parts: np.ndarray) -> float:
        parts = np.where(parts > 1e-9, parts, 0.0)
        value = _surpluses([parameters], panel, _merger(panel, total * parts), horizon, grid=False)[0]
        if np.isfinite(value).all() and parts.sum() < 1 + 1e-6 and (size is None or parts.sum() > 1 - 1e-6):
            tried[tuple(parts)] = value[STANDARDS.index(standard)]
        return float(value[STANDARDS.index(standard)])

    # A sale may keep its buyer in the market, so single buyers are starts too.
    for parts in [np.full(count, 1 / count), *np.eye(count)]:
        welfare(parts if size is not None else parts / 2)
    if size is None:
        welfare(np.zeros(count))
    if not tried:
        raise SolveError(f"remedies: no equilibrium was found after a divestiture of {total:.0%}. Lower remedy_limit.")
    level = max(tried.values())
    scale = level - min(tried.values()) or 1.0
    minimize(
        lambda parts: np.nan_to_num((level - welfare(parts)) / scale, nan=10.0),
        np.array(max(tried, key=tried.__getitem__)),
        method="SLSQP",
        bounds=[(0, 1)] * count,
        constraints={"type": "ineq" if size is None else "eq", "fun": lambda parts: 1 - parts.sum()},
        options={"eps": 1e-4, "ftol": 1e-5, "maxiter": 30},
    )
    return total * np.array(max(tried, key=tried.__getitem__))


def _proportions(buyers: Mapping[str, float], panel: Any) -> np.ndarray:
    whole = sum(abs(part) for part in buyers.values())
    if not whole > 0:
        raise InputError("buyers: nobody buys. Give at least one rival a positive proportion.")
    check_divestiture(
        {name: panel.settings.remedy_limit * part / whole for name, part in buyers.items()}, panel, "buyers"
    )
    return np.array([buyers.get(rival, 0.0) for rival in panel.rivals]) / whole


@jax.jit
def _first_year_surplus(industry: Industry) -> Array:
    market = industry.market(industry.capital[:, None]).value
    consumers = industry.demand.money_utility(market.price)[0]
    windfall = industry.demand.fixed_supply * (market.price - industry.demand.price)
    return jnp.array([consumers, consumers + (market.profits.sum(axis=0) + windfall)[0]])
