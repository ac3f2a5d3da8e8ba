"""The published tables of Fukasawa and Ohashi, computed on their calibration and never on a study's panel."""

from collections.abc import Iterator

import numpy as np

from bayesmerge.games.investment.accuracy import approximation_errors
from bayesmerge.games.investment.equilibrium import solve_on
from bayesmerge.games.investment.incentives import investment_elasticities, investment_incentives
from bayesmerge.games.investment.panel import Panel
from bayesmerge.games.investment.paper import steel
from bayesmerge.games.investment.policies import MergerPolicy, combine, equilibrium_under, industry_under
from bayesmerge.games.investment.remedies import HORIZONS, NO_MERGER, best_remedy, smallest_remedy
from bayesmerge.games.investment.settings import InvestmentSettings
from bayesmerge.games.investment.welfare import accounts
from bayesmerge.games.protocol import Parameters
from bayesmerge.markets.screens import farrell_shapiro, hhi, nocke_whinston

Cells = Iterator[tuple[str, str, float]]

_MERGER = MergerPolicy(merger=True)
_TABLE_7 = (
    _MERGER,
    MergerPolicy(merger=True, investment="exogenous"),
    MergerPolicy(merger=True, efficiency=0.0),
    MergerPolicy(merger=True, efficiency=0.0, investment="exogenous"),
)
_PAPER_RADIUS = np.log(1.2 / 0.7) / 2
_SHARED_SETTINGS = ("discount", "depreciation", "grid_level", "box_radius", "remedy_limit")


def replicate(parameters: Parameters, settings: InvestmentSettings) -> dict[tuple[str, str], float]:
    """Every cell that the published figures determine."""
    panel = steel.calibration(steel.SETTINGS.model_copy(update=settings.model_dump(include=set(_SHARED_SETTINGS))))
    tables = (_screens, _fit, merger_effects, _incentives, _capital_effects, _accuracy, _fading, _optimal_remedies)
    return {(table, cell): float(value) for cells in tables for table, cell, value in cells(parameters, panel)}


def merger_effects(parameters: Parameters, panel: Panel) -> Cells:
    """Table 7."""
    before = _summary(parameters, panel, NO_MERGER)
    for column, policy in enumerate(_TABLE_7, start=1):
        for name, value in _summary(parameters, panel, policy).items():
            yield "7", f"{name} ({column})", value - before[name] if "surplus" in name else value / before[name]


def _summary(parameters: Parameters, panel: Panel, policy: MergerPolicy) -> dict[str, float]:
    industry, capital = industry_under(parameters, panel, policy), equilibrium_under(parameters, panel, policy).capital
    figures = {name: float(value) for name, value in accounts(parameters, panel, policy, capital)[0].items()}
    figures["surplus_before_investment"] = figures["producer_surplus"] + figures["investment_cost"]
    capital = combine(capital) if policy.investment == "exogenous" else capital
    outputs, costs = np.asarray(industry.market(capital).value.outputs), np.asarray(industry.marginal_costs(capital))
    for group, firms in {"parties": slice(policy.parties), "rivals": slice(policy.parties, None)}.items():
        figures[f"{group}_output"] = outputs[firms].sum()
        figures[f"{group}_marginal_cost"] = np.average(costs[firms], weights=outputs[firms])
    return figures


def _screens(parameters: Parameters, panel: Panel) -> Cells:
    demand = panel.years.demand(parameters["substitution"])
    elasticity, shares = demand.elasticity(demand.price)[0], steel.SHARES_1969
    combined, bound = farrell_shapiro(shares, (0, 1), demand.curvature(demand.price)[0])
    yield "2", "hhi 1969", float(hhi(shares))
    yield "section 2.2", "nocke_whinston saving", float(nocke_whinston(shares, (0, 1), elasticity))
    yield "section 2.2", "farrell_shapiro share", float(combined)
    yield "section 2.2", "farrell_shapiro bound", float(bound)
    yield "3", "elasticity", -float(elasticity)


def _fit(parameters: Parameters, panel: Panel) -> Cells:
    industry, capital = (
        industry_under(parameters, panel, _MERGER),
        equilibrium_under(parameters, panel, _MERGER).capital,
    )
    for name, series in accounts(parameters, panel, _MERGER, capital)[1].items():
        yield "6", f"mean {name}", np.mean(series)
        yield "6", f"sd {name}", np.std(series, ddof=1)
    markups = industry.market(capital).value.price / industry.marginal_costs(capital)
    for firm, markup in zip(panel.competitors(True), np.mean(markups, axis=1), strict=True):
        yield "section 5.2", f"markup {firm}", markup


def _incentives(parameters: Parameters, panel: Panel) -> Cells:
    for table, policy in {"8A": _MERGER, "8B": NO_MERGER}.items():
        for (capital, investment), value in investment_elasticities(parameters, panel, policy).stack().items():
            yield table, f"{investment} to {capital}", value
    for (group, *labels), value in investment_incentives(parameters, panel).stack().items():
        yield "9" if group == "parties" else "12", " ".join(labels), value


def _capital_effects(parameters: Parameters, panel: Panel) -> Cells:
    """Table 10, by central differences. Values do not depend on the initial stocks, so one solve serves."""
    industry, values = industry_under(parameters, panel, _MERGER), equilibrium_under(parameters, panel, _MERGER).values

    def outcomes(firm: int, added: float) -> dict[str, float]:
        moved = industry._replace(capital=industry.capital.at[firm].add(added))
        capital = solve_on(moved, panel.settings.grid_level, values.centre, values.radius).value.capital
        totals, series = accounts(parameters, panel, _MERGER, capital)
        return {**totals, "price": series["price"][0], "marginal_cost": moved.marginal_costs(capital)[firm, 0]}

    for firm, name in enumerate(panel.competitors(True)):
        more, less = outcomes(firm, 1e-4), outcomes(firm, -1e-4)
        for measure in more:
            yield "10", f"{measure} {name}", (more[measure] - less[measure]) / 2e-4


def _accuracy(parameters: Parameters, panel: Panel) -> Cells:
    """Table 11, on boxes as wide as the paper's."""
    level = panel.settings.grid_level
    for name, policy in {"merger": _MERGER, "no_merger": NO_MERGER, "no_efficiency": _TABLE_7[2]}.items():
        industry, values = (
            industry_under(parameters, panel, policy),
            equilibrium_under(parameters, panel, policy).values,
        )
        wide = solve_on(industry, level, values.centre, values.radius * _PAPER_RADIUS / panel.settings.box_radius)
        if wide.converged:
            errors = approximation_errors(industry, level, wide.value.values, np.random.default_rng(0))
            for labels, value in errors.stack().items():
                yield "11", " ".join([name, *labels]), value


def _fading(parameters: Parameters, panel: Panel) -> Cells:
    with_remedy, without = (
        accounts(parameters, panel, policy, equilibrium_under(parameters, panel, policy).capital)
        for policy in (_MERGER, MergerPolicy(merger=True, divest={}))
    )
    for name in ("price", "parties_capital", "consumer_surplus"):
        effect = np.asarray(with_remedy[1][name] / without[1][name] - 1)
        yield "section 8.1", f"{name} effect 1970 (%)", 100 * effect[0]
        for years in (10, 20):
            yield "section 8.1", f"{name} effect left after {years} years", effect[years] / effect[0]
    yield (
        "section 8.1",
        "sign of total_surplus effect",
        np.sign(with_remedy[0]["total_surplus"] - without[0]["total_surplus"]),
    )


def _optimal_remedies(parameters: Parameters, panel: Panel) -> Cells:
    for horizon in HORIZONS:
        whole, best = (
            smallest_remedy(parameters, panel, horizon=horizon),
            best_remedy(parameters, panel, "total", horizon),
        )
        if not whole.at_limit:
            yield "section 8.2", f"size that leaves consumers whole, {horizon} run", whole.size
        yield "section 8.2", f"size that is best in total, {horizon} run", best.size
        for label, remedy, buyer in (("for consumers", whole, "Kobe"), ("in total", best, "Kawasaki")):
            largest = remedy.divest[buyer] == max(remedy.divest.values())
            yield "section 8.2", f"{buyer} is the best main buyer {label}, {horizon} run", largest
