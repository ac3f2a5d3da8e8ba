"""Section 5.2: marginal cost and the scrap value from inequalities, then entry costs with the value of waiting."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from scipy.special import ndtr
from scipy.stats import norm

from bayesmerge.games.lifecycle.paper.two_step.first_stage import FirstStage, State, index, log_output
from bayesmerge.games.lifecycle.paper.two_step.forward import Guest, Industries, price
from bayesmerge.games.lifecycle.settings import QUARTERS_A_YEAR, LifecycleSettings

_DEVIATION = 0.02  # Small deviations pin the parameters down; large ones hold over a wide range of them.


class Design(NamedTuple):
    """The game's size, the estimator's variant and the size of its simulations."""

    settings: LifecycleSettings
    matched: bool
    sample_years: int
    industries: int
    alternatives: int
    seed: int


class Baseline(NamedTuple):
    """Means (years,) over the simulated industries under free entry."""

    price: np.ndarray
    entry: np.ndarray
    entry_gain: np.ndarray
    experience: np.ndarray


def baseline(policies: FirstStage, design: Design) -> Baseline:
    """Simulate free entry."""
    industries, rows = Industries(policies, design.settings.pool, design.industries, design.seed), []
    for _ in range(design.settings.horizon):
        year = industries.advance()
        prices = price(policies, year.output.sum(-1, keepdims=True), year.regressors)
        experience = np.mean((industries.experience - year.output)[industries.active])
        rows.append((prices.mean(), ndtr(year.entry_score).mean(), norm.pdf(year.entry_score).mean(), experience))
    return Baseline(*np.array(rows).T)


def cost_terms(regressors: State, typical: Baseline, matched: bool) -> dict[str, Any]:
    """What multiplies each parameter in marginal cost, equation (9).

    The matched variant gives each year its own intercept and scales the other terms by the year's price. Margins are
    a few percent of a price that falls many times over, so a cost linear in logarithms misses them by far.
    """
    if matched:
        terms = {f"cost_year_{regressors['time']}": 1.0, "cost_firm_effect": regressors["firm_effect"]}
        terms["cost_experience"] = regressors["log_experience"] - np.log1p(typical.experience[regressors["time"]])
        return {name: term * typical.price[regressors["time"]] for name, term in terms.items()}
    names = ["constant", "firm_effect", "log_silicon_price", "log_experience", "log_rival_experience"]
    return {f"cost_{name.removeprefix('log_')}": regressors[name] for name in names if name in regressors}


def value_terms(policies: FirstStage, design: Design, typical: Baseline, entry_year: int) -> pd.DataFrame:
    """W of equation (14) for a firm that enters in `entry_year`: row 0 by the policies, then the alternatives.

    An alternative shifts log output or the exit index for a spell of years. The firm is kept alive and its payoffs
    are weighted by its survival, which removes the noise of its own exit.
    """
    settings, rng = design.settings, np.random.default_rng([design.seed, entry_year])
    industries = Industries(policies, settings.pool - 1, design.industries, design.seed)
    for _ in range(entry_year):
        industries.advance()
    # Quantiles, not draws: noise in the value of entry from one year to the next would bias the entry cost.
    effect = np.quantile(policies.firm_effects, (np.arange(design.industries) + 0.5) / design.industries)[:, None]
    shape = (1 + -(-design.alternatives // settings.horizon), 1, 1)
    first = np.minimum(entry_year + rng.geometric(0.3, shape) - 1, settings.horizon - 1)
    last = first + rng.geometric(0.5, shape) - 1
    size, of_output = rng.normal(0, _DEVIATION, shape), rng.random(shape) < 0.6
    size[0] = 0.0
    tilt = rng.normal(0, _DEVIATION, shape) * effect * (size != 0)

    terms: dict[str, Any] = {}
    experience, weight = np.zeros((shape[0], design.industries, 1)), np.ones((shape[0], design.industries, 1))

    def add(name: str, flow: Any) -> None:
        terms[name] = terms.get(name, 0.0) + np.mean(weight * flow, axis=(1, 2))

    for year in range(entry_year, settings.horizon):
        deviating = (first <= year) & (year <= last)
        # Matched policies ignore rivals' experience, so one set of rivals serves every alternative.
        guest = Guest(year > entry_year, True, experience[0] if design.matched else experience)
        if guest.was_in:
            score = index(policies.exit, industries.regressors(experience, True, True, experience))
            # Past the sample the exit policy is an extrapolation, which says nothing about the scrap value.
            score = score + size * (deviating & ~of_output) * (year < design.sample_years)
            add("scrap_value", ndtr(score))
            add("exit_shock", norm.pdf(score))
            weight = weight * ndtr(-score)
        industries.turn_over(guest)
        own = industries.regressors(experience, True, True, experience) | {"firm_effect": effect}
        output = np.exp(log_output(policies, own) + effect + (size + tilt) * (deviating & of_output))
        rivals = industries.produce(guest)[0].sum(-1, keepdims=True)
        add("revenue", output * price(policies, rivals + output, own))
        for name, term in cost_terms(own, typical, design.matched).items():
            add(name, -output * term)
        experience, weight = experience + output, weight * settings.discount
    add("scrap_value", 1.0)
    return pd.DataFrame(terms).drop(columns=[] if design.matched else ["exit_shock"], errors="ignore")


def incumbent_parameters(terms: list[pd.DataFrame]) -> pd.Series:
    """Equation (16): the least squared violation of "no alternative is worth more", with revenue's weight at one."""
    gaps = pd.concat([(table.iloc[0] - table.iloc[1:]) / table["revenue"].iloc[0] for table in terms]).fillna(0.0)
    revenue, slopes = gaps.pop("revenue").to_numpy(), gaps.to_numpy()
    scale = np.maximum(np.linalg.norm(slopes, axis=0), 1e-300)
    slopes = slopes / scale
    result = least_squares(
        lambda theta: np.minimum(revenue + slopes @ theta, 0),
        np.linalg.lstsq(slopes, -revenue, rcond=None)[0],
        lambda theta: slopes * (revenue + slopes @ theta < 0)[:, None],
        gtol=1e-15,
    )
    return pd.Series(result.x / scale, gaps.columns)


def elapsed_quarters(settings: LifecycleSettings) -> np.ndarray:
    """The mean number of quarters (years,) for which the entry cost has fallen."""
    quarters = np.minimum(np.arange(settings.horizon * QUARTERS_A_YEAR), settings.decline_quarters)
    return quarters.reshape(-1, QUARTERS_A_YEAR).mean(axis=1)


def entry_parameters(values: np.ndarray, typical: Baseline, settings: LifecycleSettings, years: int) -> pd.Series:
    """Equation (20), over the first `years`, given the `values` (horizon,) of entering in each year.

    The value of waiting, equation (19), is linear in the level, slope and shock, so it is carried as four terms.
    """
    unit = np.abs(values[:years]).mean()
    entering = np.column_stack([values / unit, -np.ones_like(values), elapsed_quarters(settings), 0 * values])
    waiting, advantage = np.zeros(4), np.zeros_like(entering)
    for year in reversed(range(settings.horizon)):
        waiting = settings.discount * waiting
        advantage[year] = entering[year] - waiting
        waiting = waiting + typical.entry[year] * advantage[year] + [0, 0, 0, typical.entry_gain[year]]
    weight = np.sqrt(np.cumprod(np.append(1.0, 1 - typical.entry))[:years])  # Each waiting firm is an observation.

    def gaps(theta: np.ndarray) -> np.ndarray:
        return weight * (typical.entry[:years] - ndtr(advantage[:years] @ np.append(1.0, theta) / theta[2]))

    # The same equation in probit indices is linear, and gives a start.
    linear = advantage[:years, 1:] - np.outer(norm.ppf(np.clip(typical.entry[:years], 1e-9, 1 - 1e-9)), [0, 0, 1])
    start = np.linalg.lstsq(weight[:, None] * linear, -weight * advantage[:years, 0], rcond=None)[0]
    start[2] = max(start[2], 0.01)
    theta = least_squares(gaps, start, bounds=([-np.inf, -np.inf, 1e-6], np.inf), x_scale=[1, 0.01, 0.1]).x
    return pd.Series(unit * theta, ["entry_cost", "entry_cost_slope", "entry_shock"])
