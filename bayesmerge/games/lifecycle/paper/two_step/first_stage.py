"""Section 5.1: demand, and the production, entry and exit policies, as regressions on the observed states."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import log_ndtr
from scipy.stats import norm

from bayesmerge.errors import InputError, SolveError
from bayesmerge.games.lifecycle.data import LifecycleData
from bayesmerge.markets.regression import linear_gmm, ols

State = Mapping[str, Any]
"""Regressors by name, as arrays that broadcast together."""

_MARKET = ["log_firms", "log_outside", "log_rival_experience", "time", "time_squared"]
_AGE = ["time", "time_squared", "log_time"]


class FirstStage(NamedTuple):
    """Coefficients of equations (8), (10), (11) and (12).

    Attributes:
        firm_effects: The firms' intercepts in log output, around their mean (gamma_i).
        shifters: Regressors that depend on the year alone, a row for each year up to the horizon.
    """

    demand: pd.Series
    production: pd.Series
    entry: pd.Series
    exit: pd.Series
    firm_effects: np.ndarray
    shifters: pd.DataFrame


def state(year: Any, firms: Any, outside: Any, own: Any, total: Any, others: Any) -> dict[str, Any]:
    """The regressors of a firm with experience `own`, when `others` rivals and itself have `total` between them.

    One is added under each logarithm, since every state is zero at the launch.
    """
    return {
        "constant": 1.0,
        "time": year,
        "time_squared": year**2,
        "log_time": np.log1p(year),
        "log_firms": np.log1p(firms),
        "firms": np.maximum(firms, 1),
        "log_outside": np.log1p(outside),
        "log_experience": np.log1p(own),
        "log_rival_experience": np.log1p(np.maximum(total - own, 0) / np.maximum(others, 1)),
    }


def index(coefficients: pd.Series, regressors: State) -> Any:
    """The fitted linear index."""
    return sum(value * regressors[str(name)] for name, value in coefficients.items())


def log_output(policies: FirstStage, regressors: State) -> Any:
    """The production policy, before the firm's effect."""
    cournot = _log_cournot_output(regressors["firms"], policies.demand)
    return index(policies.production, {**regressors, "log_cournot_output": cournot})


def first_stage(
    data: LifecycleData, pool: int, shifters: pd.DataFrame, matched: bool, rng: np.random.Generator | None = None
) -> FirstStage:
    """Estimate the four equations; with `rng`, on a bootstrap sample of firms and of demand's years.

    In one history the market's states all move with its age, so their coefficients are noise that can make the
    simulations run away. `matched` policies therefore depend on age and own experience alone, as oblivious ones do,
    and output responds to the number of firms as in Cournot's model.
    """
    assert data.panel is not None and data.price is not None
    output, years = data.panel.output, len(data.year)
    present, year = output > 0, np.arange(years)[:, None]
    before = np.vstack([np.zeros_like(present[:1]), present[:-1]])
    entered = np.cumsum(present, axis=0) > 0
    waiting = np.vstack([np.ones_like(present[:1]), ~entered[:-1]])
    experience = np.cumsum(output, axis=0) - output
    firms = np.arange(pool) if rng is None else rng.integers(pool, size=pool)

    def rows(at_risk: np.ndarray, active: np.ndarray, outside: np.ndarray, outcome: np.ndarray) -> pd.DataFrame:
        count, total = active.sum(axis=1, keepdims=True), np.sum(active * experience, axis=1, keepdims=True)
        regressors = state(year, count, outside.sum(axis=1, keepdims=True), experience, total, count - active)
        regressors |= {name: series.to_numpy()[:years, None] for name, series in shifters.items()}
        columns = {name: np.broadcast_to(value, output.shape)[:, firms] for name, value in regressors.items()}
        columns |= {"outcome": outcome[:, firms], "firm": np.broadcast_to(np.arange(pool), output.shape)}
        return pd.DataFrame({name: value[at_risk[:, firms]] for name, value in columns.items()})

    market = [*(_AGE if matched else _MARKET), *shifters.filter(like="price")]
    producers = rows(present, present, ~entered, np.log(np.where(present, output, 1.0)))
    demand = _demand(data, shifters, matched, rng)
    if matched:
        producers["outcome"] -= _log_cournot_output(producers["firms"], demand)
        production, effects, trend = _with_year_effects(producers, years, len(shifters))
        shifters = shifters.assign(output_trend=trend)
    else:
        production, effects = _within_firms(producers, [*market, "log_experience"])
    return FirstStage(
        demand,
        production,
        _probit(
            rows(waiting, before, waiting, present),
            market + ["entry_cost_fallen", "entry_cost_falling"] * matched,
            "entry",
        ),
        _probit(rows(before, before, waiting, ~present), [*market, "log_experience"], "exit"),
        effects,
        shifters,
    )


def extended_shifters(shifters: pd.DataFrame, horizon: int) -> pd.DataFrame:
    """Logs of the shifters, carried past the sample by a first-order autoregression (footnote 38)."""
    extended = {}
    for name, series in shifters.items():
        path = list(np.log(series.to_numpy(float)))
        slope, intercept = np.polyfit(path[:-1], path[1:], 1)
        while len(path) < horizon:
            path.append(intercept + slope * path[-1])
        extended[f"log_{name}"] = path
    return pd.DataFrame(extended, index=range(horizon))


def _demand(data: LifecycleData, shifters: pd.DataFrame, curved: bool, rng: np.random.Generator | None) -> pd.Series:
    """Past output, past firms and the price of silicon instrument the price. The launch year has no past."""
    assert data.price is not None
    time = np.arange(1, len(data.year))
    years = shifters.iloc[time].assign(
        log_output=np.log(data.output[1:]),
        log_price=np.log(data.price[1:]),
        past_output=np.log(np.cumsum(data.output)[:-1]),
        past_firms=np.log(data.n_firms[:-1]),
        time=time,
        time_squared=time**2,
    )
    years = years.dropna() if rng is None else years.dropna().sample(frac=1, replace=True, random_state=rng)
    instruments = ["past_output", "past_firms", *shifters.filter(["log_silicon_price"])]
    exogenous = ["time", *["time_squared"] * curved, *shifters.filter(["log_substitute_price"])]
    demand = linear_gmm(years, "log_output", ["log_price"], instruments, exogenous=exogenous, steps=1).coefficients
    if demand["log_price"] >= -1:
        raise SolveError(
            f"the estimated elasticity of demand is {-demand['log_price']:.3g}, and surplus is finite only above 1. "
            "Give a longer price series, or the price of silicon as a further instrument."
        )
    return demand


def _log_cournot_output(firms: Any, demand: pd.Series) -> Any:
    """The output of one of so many equal Cournot firms, over demand at cost."""
    return -np.log(firms) - demand["log_price"] * np.log1p(1 / (demand["log_price"] * firms))


def _with_year_effects(rows: pd.DataFrame, years: int, horizon: int) -> tuple[pd.Series, np.ndarray, np.ndarray]:
    """The matched production policy, firm effects, and year effects that go on at the slope of their last third."""
    dummies = pd.DataFrame(np.eye(years)[rows["time"], 1:]).add_prefix("year_")
    fitted, effects = _within_firms(rows.join(dummies), [*dummies, "log_experience"])
    trend, late = np.append(0.0, fitted[dummies.columns]), np.arange(2 * (years - 1) // 3, years)
    trend = np.append(trend, np.polyval(np.polyfit(late, trend[late], 1), np.arange(years, horizon)))
    return pd.Series({**fitted.drop(dummies.columns), "output_trend": 1.0, "log_cournot_output": 1.0}), effects, trend


def _within_firms(rows: pd.DataFrame, regressors: list[str]) -> tuple[pd.Series, np.ndarray]:
    """Least squares on gaps from each firm's means, which needs no column a firm; and the centred firm effects."""
    means = rows.groupby("firm").mean()
    fit = ols(rows.drop(columns="firm") - means.loc[rows["firm"]].to_numpy(), "outcome", regressors)
    slopes = fit.coefficients[regressors]
    effects = (means["outcome"] - means[regressors] @ slopes).to_numpy()
    # Simulated firms produce their expected output, which is above the exponential of its expected logarithm.
    constant = effects.mean() + np.log(np.exp(fit.residuals).mean())
    return pd.Series({**slopes, "constant": constant}), effects - effects.mean()


def _probit(rows: pd.DataFrame, regressors: list[str], decision: str) -> pd.Series:
    names = [*regressors, "constant"]
    # Orthonormal regressors: the states all trend together, which would stall the optimiser.
    basis, triangle = np.linalg.qr(rows[names].to_numpy(float) / np.sqrt(len(rows)))
    signed = basis * np.sqrt(len(rows)) * np.where(rows["outcome"], 1, -1)[:, None]

    def loss(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        score = signed @ coefficients
        log_probability = log_ndtr(score)
        return -log_probability.mean(), -signed.T @ np.exp(norm.logpdf(score) - log_probability) / len(rows)

    result = minimize(loss, np.zeros(signed.shape[1]), jac=True, method="BFGS", options={"gtol": 1e-7})
    varied = rows["outcome"].nunique() == 2 and len(rows) > len(names)
    if not varied or np.linalg.matrix_rank(triangle) < len(names) or np.abs(result.x).max() > 50:
        raise InputError(
            f"the {decision} policy cannot be estimated: the states predict {decision} perfectly, or hardly vary. "
            "The two-step estimator needs a panel with more years, and with both entries and exits."
        )
    return pd.Series(np.linalg.solve(triangle, result.x), names)
