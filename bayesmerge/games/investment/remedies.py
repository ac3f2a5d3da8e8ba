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
from bayesmerge.games.investment.panel import Panel
from bayesmerge.games.investment.policies import MergerPolicy, check_divestiture, industry_under, solve_policy
from bayesmerge.games.investment.welfare import accounts
from bayesmerge.games.protocol import Parameters

Standard = Literal["consumer", "total"]
Horizon = Literal["short", "long"]
STANDARDS: tuple[Standard, ...] = ("consumer", "total")
HORIZONS: tuple[Horizon, ...] = ("short", "long")
NO_MERGER = MergerPolicy()
_SCAN_STEPS = 6
_PRECISION = 0.002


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


def surplus(parameters: Parameters, panel: Panel, policy: MergerPolicy, horizon: Horizon) -> np.ndarray:
    """Consumer and total surplus; NaN if the solve fails.

    The short run is the year of the merger, before investment; the long run is the present value, net of it.
    """
    return _surpluses([parameters], panel, policy, horizon)[0]


def best_remedy(
    parameters: Parameters,
    panel: Panel,
    standard: Standard = "consumer",
    horizon: Horizon = "long",
    *,
    size: float | None = None,
    baseline: MergerPolicy = NO_MERGER,
) -> Remedy:
    """The divestiture that maximises a surplus (equation 21), by a local search from equal parts.

    With `size` only the buyers are chosen; otherwise the size is too, up to the setting `remedy_limit`.
    """
    fractions = _best_fractions(parameters, panel, standard, horizon, size)
    return _judge([parameters], surplus(parameters, panel, baseline, horizon), panel, fractions, horizon)


def smallest_remedy(
    draws: Mapping[str, Any],
    panel: Panel,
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
    columns = np.array(np.broadcast_arrays(*(np.ravel(values) for values in draws.values())), float)
    points = [dict(zip(draws, point, strict=True)) for point in columns.T]
    mean = dict(zip(draws, columns.mean(axis=1), strict=True))
    proportions = None if buyers is None else _proportions(buyers, panel)
    before = _surpluses(points, panel, baseline, horizon)

    def judge(fractions: np.ndarray) -> Remedy:
        return _judge(points, before, panel, fractions, horizon)

    low = high = np.zeros(len(panel.rivals))
    found = judge(high)
    for size in np.linspace(0, panel.settings.remedy_limit, _SCAN_STEPS + 1)[1:]:
        if found.probability >= probability:
            break
        low = high
        high = _best_fractions(mean, panel, "consumer", horizon, size) if proportions is None else size * proportions
        found = judge(high)
    while found.probability >= probability and high.sum() - low.sum() > _PRECISION:
        middle = (low + high) / 2
        if (trial := judge(middle)).probability >= probability:
            high, found = middle, trial
        else:
            low = middle
    return found


def _surpluses(points: list[Any], panel: Panel, policy: MergerPolicy, horizon: Horizon) -> np.ndarray:
    if horizon not in HORIZONS:
        raise unknown("horizon", horizon, HORIZONS)
    if horizon == "short":
        return np.array([_first_year_surplus(point, panel, policy) for point in points])
    rows, start = [], None
    for point in points:
        solution = solve_policy(point, panel, policy, start)
        if start is None and solution.converged:
            start = solution.value.values.centre
        totals = accounts(point, panel, policy, solution.value.capital)[0]
        rows.append(np.where(solution.converged, [totals["consumer_surplus"], totals["total_surplus"]], np.nan))
    return np.array(rows)


def _merger(panel: Panel, fractions: np.ndarray) -> MergerPolicy:
    return MergerPolicy(merger=True, divest=dict(zip(panel.rivals, fractions.tolist(), strict=True)))


def _judge(points: list[Any], before: np.ndarray, panel: Panel, fractions: np.ndarray, horizon: Horizon) -> Remedy:
    policy = _merger(panel, fractions)
    changes = _surpluses(points, panel, policy, horizon) - before
    failed = np.isnan(changes).any(axis=1)
    if failed.all():
        raise SolveError(f"remedies: no equilibrium was found for the baseline or under {policy}. Lower remedy_limit.")
    consumers, total = changes[~failed].mean(axis=0).tolist()
    whole, at_limit = float(np.mean(changes[:, 0] >= 0)), bool(fractions.sum() > panel.settings.remedy_limit - 1e-6)
    return Remedy(dict(policy.divest or {}), consumers, total, whole, int(failed.sum()), at_limit)


def _best_fractions(
    parameters: Parameters, panel: Panel, standard: Standard, horizon: Horizon, size: float | None
) -> np.ndarray:
    if standard not in STANDARDS:
        raise unknown("standard", standard, STANDARDS)
    total, count = panel.settings.remedy_limit if size is None else size, len(panel.rivals)
    check_divestiture({panel.rivals[0]: total}, panel, "size")

    def welfare(parts: np.ndarray) -> float:
        policy = _merger(panel, total * parts)
        value = surplus(parameters, panel, policy, horizon)[STANDARDS.index(standard)]
        if np.isnan(value):
            raise SolveError(f"remedies: no equilibrium was found under {policy}. Lower remedy_limit.")
        return float(value)

    start = np.full(count, (0.5 if size is None else 1.0) / count)
    level = welfare(start)
    scale = abs(level - welfare(0 * start)) or 1.0
    found = minimize(
        lambda parts: (level - welfare(parts)) / scale,
        start,
        method="SLSQP",
        bounds=[(0, 1)] * count,
        constraints={"type": "ineq" if size is None else "eq", "fun": lambda parts: 1 - parts.sum()},
        options={"eps": 1e-4, "ftol": 1e-5},
    )
    if not found.success:
        raise SolveError(f"remedies: the search for the best buyers stopped ({found.message}). Try another size.")
    return total * np.where(found.x > 1e-9, found.x, 0.0)


def _proportions(buyers: Mapping[str, float], panel: Panel) -> np.ndarray:
    whole = sum(abs(part) for part in buyers.values())
    if not whole > 0:
        raise InputError("buyers: nobody buys. Give at least one rival a positive proportion.")
    check_divestiture(
        {name: panel.settings.remedy_limit * part / whole for name, part in buyers.items()}, panel, "buyers"
    )
    return np.array([buyers.get(rival, 0.0) for rival in panel.rivals]) / whole


@jax.jit
def _first_year_surplus(parameters: Parameters, panel: Panel, policy: MergerPolicy) -> Array:
    industry = industry_under(parameters, panel, policy)
    market = industry.market(industry.capital[:, None]).value
    consumers = industry.demand.money_utility(market.price)[0]
    return jnp.array([consumers, consumers + market.profits[:, 0].sum()])
