"""The answer to a case: findings in plain words, the tables behind them, and the years as a chart."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from bayesmerge.errors import SolveError
from bayesmerge.games import charts
from bayesmerge.games.investment import findings
from bayesmerge.games.investment.case.evidence import implied_elasticities
from bayesmerge.games.investment.case.facts import PARAMETERS, Facts
from bayesmerge.games.investment.case.industry import steady_firms
from bayesmerge.games.investment.case.questions import offsetting_efficiency, safe_divestiture
from bayesmerge.games.investment.case.static import static_simulation
from bayesmerge.games.investment.path.explain import amount, listed
from bayesmerge.games.investment.policies import MergerPolicy, capital_under, failure
from bayesmerge.games.investment.remedies import NO_MERGER, draw_points
from bayesmerge.games.investment.welfare import accounts
from bayesmerge.games.protocol import Parameters
from bayesmerge.markets.screens import hhi, hhi_increase
from bayesmerge.numerics.intervals import quantiles

_SERIES = {"price": "Price (%)", "consumer_surplus": "Consumer surplus", "total_surplus": "Total surplus"}
_BAND = {"lower": 0.025, "upper": 0.975}
_OFFSET_DRAWS = 200


def exhibits(parameters: Parameters, facts: Facts, draws: Mapping[str, Any]) -> dict[str, Any]:
    """All are about the merger without a remedy, against no merger; intervals are 95%."""
    values, yearly = _changes(draws, facts)
    static, years = static_simulation(draws, facts), np.arange(facts.merger_year, facts.final_year + 1)
    by_year = {
        (label, part): figures
        for index, label in enumerate(_SERIES.values())
        for part, figures in _summary(yearly[:, index]).items()
    }
    simulations = {
        "Static simulation, no efficiency": static_simulation({**draws, "efficiency_gain": 0.0}, facts).to_numpy(),
        "Static simulation": static.to_numpy(),
        "With investment, first year": yearly[..., 0],
        "With investment, last year": yearly[..., -1],
    }
    found: dict[str, Any] = {
        "The merger's effect": _effect(values, yearly, facts),
        "Divestiture": _divestiture(draws, facts),
        "Offsetting efficiency": _offset(draws, facts),
        "Concentration and the static simulation": _screens(static, facts),
        "How much is prior": _prior(values, facts),
        **findings.stayer_findings(parameters, facts),
    }
    if swing := findings.capital_swing(parameters, facts):
        found["Capital without the merger"] = swing[0]
    return found | {
        "The merger's effect over the years": _chart(years, by_year, static),
        "Changes year by year": _flat(pd.DataFrame(by_year, pd.Index(years, name="year"))),
        "Yearly changes, static and with investment": _flat(
            pd.DataFrame({name: _row(changes) for name, changes in simulations.items()}).T.rename_axis("simulation")
        ),
        "The firms as the model sees them": _firms(parameters, facts),
    }


def _changes(draws: Mapping[str, Any], facts: Facts) -> tuple[pd.DataFrame, np.ndarray]:
    """The solved draws with their changes in present value, and the yearly changes (draws, series, years)."""
    rows, yearly, policies = [], [], (NO_MERGER, MergerPolicy(merger=True))
    for point in (points := draw_points(draws)):
        solutions = [capital_under(point, facts, policy) for policy in policies]
        if all(solution.converged for solution in solutions):
            before, after = (accounts(point, facts, p, s.value) for p, s in zip(policies, solutions, strict=True))
            rows.append(point | {name: after[0][name] - before[0][name] for name in _SERIES})
            changes = {name: after[1][name] - before[1][name] for name in _SERIES}
            yearly.append([100 * changes.pop("price") / before[1]["price"], *changes.values()])
    if not rows:
        unsolved = next(policy for policy in policies if not capital_under(points[0], facts, policy).converged)
        raise SolveError(failure(points[0], facts, unsolved))
    return pd.DataFrame(rows), np.array(yearly)


def _summary(values: Any) -> dict[str, Any]:
    return {"mean": np.mean(values, axis=0), **dict(zip(_BAND, quantiles(values, list(_BAND.values())), strict=True))}


def _row(changes: np.ndarray) -> dict[tuple[str, str], float]:
    columns = zip(_SERIES.values(), changes.T, strict=True)
    return {(label, part): figure for label, values in columns for part, figure in _summary(values).items()}


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    return table.set_axis([label if part == "mean" else f"{label}, {part}" for label, part in table.columns], axis=1)


def _span(values: Any, unit: str = "") -> str:
    mean, lower, upper = (f"{x:+.1f}%" if unit else "+" * int(x > 0) + amount(x) for x in _summary(values).values())
    return f"{mean} ({lower} to {upper})"


def _chance(share: float) -> str:
    return "below 1%" if share <= 0.005 else "above 99%" if share >= 0.995 else f"{share:.0%}"


def _effect(values: pd.DataFrame, yearly: np.ndarray, facts: Facts) -> str:
    return (
        f"The chance that consumers are harmed by the merger of {listed(facts.firms[:2])} is "
        f"{_chance((values.consumer_surplus < 0).mean())}. The price changes by {_span(yearly[:, 0, 0], '%')} in the "
        f"first year and by {_span(yearly[:, 0, -1], '%')} after {facts.settings.years} years. "
        f"Surpluses are present values, where a year's sales in this market are {amount(facts.settings.market_size)}."
    )


def _screens(static: pd.DataFrame, facts: Facts) -> str:
    before, increase, rest = float(hhi(facts.shares)), float(hhi_increase(facts.shares, (0, 1))), 1 - facts.shares.sum()
    fringe = f" The other {rest:.1%} is a fringe whose output does not respond." if rest > 1e-9 else ""
    return (
        f"HHI goes from {before:,.0f} to {before + increase:,.0f}, a change of {increase:,.0f}. The parties have "
        f"{facts.shares[:2].sum():.1%} of the market, and their named rivals {facts.shares[2:].sum():.1%}.{fringe} The "
        f"static merger simulation, without investment or scale, changes the price by {_span(static.price, '%')}."
    )


def _offset(draws: Mapping[str, Any], facts: Facts) -> str:
    every = -(-np.size(draws["market_elasticity"]) // _OFFSET_DRAWS)
    gains = offsetting_efficiency({name: np.ravel(values)[::every] for name, values in draws.items()}, facts)
    sure, failed = facts.settings.remedy_probability, int(np.isnan(gains).sum())
    if failed == len(gains):
        return "The offsetting efficiency was not found: the game has no equilibrium at the gains that were tried."
    even, safe = np.minimum(quantiles(-np.expm1(-gains), [0.5, sure]), 1.0)
    assumed = -np.expm1(-np.mean(draws["efficiency_gain"]))
    return (
        f"The efficiency that would offset the harm to consumers is a fall of {even:.1%} in the parties' marginal cost "
        f"for an even chance, and of {safe:.1%} to be {sure:.0%} sure; the study assumes {assumed:.1%} on average."
        + (" A figure of 100% means that no saving is enough." if safe > 0.9995 else "")
        + (f" {failed} of {len(gains)} draws had no equilibrium on the way, and are left out." if failed else "")
    )


def _divestiture(draws: Mapping[str, Any], facts: Facts) -> str:
    try:
        return findings.divestiture(safe_divestiture(draws, facts), facts.settings.remedy_probability)
    except SolveError as error:
        return f"No safe divestiture was found: {error}"


def _prior(values: pd.DataFrame, facts: Facts) -> str:
    """What the margins contribute, and how a linear fit shares the variance of consumers' loss among parameters."""
    varying = values[[each.name for each in PARAMETERS]].loc[:, lambda table: table.std() > 1e-12]
    scores = (varying - varying.mean()) / varying.std()
    slopes = pd.Series(
        np.linalg.lstsq(scores, values.consumer_surplus - values.consumer_surplus.mean())[0], varying.columns
    )
    parts = listed([f"{name} {x:.0%}" for name, x in (slopes**2 / (slopes**2).sum()).nlargest(4).items()] or ["none"])
    lead = "All of this rests on the shares and the priors: no margin was given, so no data inform any parameter."
    if count := len(implied_elasticities(facts)):
        informed = min(count * np.log(values.market_elasticity).var() / (values.margin_noise**2).mean(), 1.0)
        lead = (
            f"The only evidence is the table's {count} margin{'s' * (count > 1)}, which gave about {informed:.0%} "
            "of the precision of market_elasticity; the rest of it, and every other parameter, is prior."
        )
    return f"{lead} The uncertainty about consumers' surplus comes from: {parts}."


def _firms(parameters: Parameters, facts: Facts) -> pd.DataFrame:
    firms = jax.jit(steady_firms)(parameters, facts)
    columns = {
        "share (%)": 100 * facts.shares,
        "margin given (%)": 100 * facts.margins,
        "margin in the model (%)": 100 * facts.shares / parameters["market_elasticity"],
        "capital": facts.capital,
        "value of capital (money)": np.asarray(firms.price) * facts.capital,
        "scale economy": np.asarray(firms.scale_economy),
    }
    return pd.DataFrame(columns, pd.Index(facts.firms, name="firm"))


def _chart(years: np.ndarray, by_year: Mapping[tuple[str, str], Any], static: pd.DataFrame) -> charts.Chart:
    def panel(name: str, label: str) -> charts.Panel:
        band = {part: by_year[label, part] for part in _BAND}
        lines = [charts.Line(label="With investment", x=years.tolist(), y=by_year[label, "mean"], **band)]
        lines.append(charts.Line(label="Static simulation", x=years.tolist(), y=[static[name].mean()] * len(years)))
        unit = "Change, %" if name == "price" else "Change, money a year"
        return charts.Panel(title=label.removesuffix(" (%)"), x_label="Year", y_label=unit, lines=lines)

    caption = (
        "The merger against no merger: means, with a 95% band. The static simulation is for the first year's market."
    )
    return charts.Chart(panels=[panel(*each) for each in _SERIES.items()], caption=caption)
