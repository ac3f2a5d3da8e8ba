"""The tables that a case handler reads beside the welfare intervals."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmerge.errors import SolveError
from bayesmerge.games.investment import findings
from bayesmerge.games.investment.first_steps import first_steps
from bayesmerge.games.investment.incentives import investment_elasticities, investment_incentives
from bayesmerge.games.investment.panel import Panel
from bayesmerge.games.investment.policies import MergerPolicy, industry_under, on_grid
from bayesmerge.games.investment.remedies import (
    HORIZONS,
    NO_MERGER,
    STANDARDS,
    Remedy,
    best_remedy,
    smallest_remedy,
    surplus,
)
from bayesmerge.games.protocol import Parameters
from bayesmerge.markets.screens import farrell_shapiro, hhi, hhi_increase, nocke_whinston
from bayesmerge.tasks.runner import side_by_side

_MERGER = MergerPolicy(merger=True)


def screens(parameters: Parameters, panel: Panel) -> pd.Series:
    """The static screens of section 2.2 on the last observed shares before the merger, then the model's answer."""
    year = panel.merger_year - panel.first_year - panel.completed
    present = panel.rows.year == year
    shares = np.bincount(panel.rows.firm[present], panel.rows.share[present])
    demand = panel.years.demand(parameters["substitution"])
    combined, bound = farrell_shapiro(shares, (0, 1), demand.curvature(demand.price)[year])
    apart, merged = (industry_under(parameters, panel, policy) for policy in (NO_MERGER, _MERGER))
    before, after = (np.asarray(each.marginal_costs(each.capital[:, None]))[:, 0] for each in (apart, merged))
    figures = {
        "Market elasticity of demand": demand.elasticity(demand.price)[year],
        "HHI before": hhi(shares),
        "HHI increase": hhi_increase(shares, (0, 1)),
        "Nocke-Whinston: cost saving that keeps the price": nocke_whinston(
            shares, (0, 1), demand.elasticity(demand.price)[year]
        ),
        "Model: cost saving, scale included": 1 - after[0] / np.average(before[:2], weights=shares[:2]),
        "Farrell-Shapiro: parties' share": combined,
        "Farrell-Shapiro: share below which total surplus must rise": bound,
    }
    for horizon in HORIZONS:
        changes = surplus(parameters, panel, _MERGER, horizon) - surplus(parameters, panel, NO_MERGER, horizon)
        for standard, change in zip(STANDARDS, changes, strict=True):
            figures[f"Model: change in {standard} surplus, {horizon} run"] = change
    return pd.Series({name: float(value) for name, value in figures.items()}, name="value").rename_axis("screen")


def exhibits(parameters: Parameters, panel: Panel, draws: Mapping[str, Any]) -> dict[str, pd.DataFrame | str]:
    """Screens, remedies, incentives and first steps at `parameters`; the smallest remedy over `draws`.

    A table that needs an equilibrium that cannot be found says so, and the others stand.
    """
    elasticities, sure = partial(investment_elasticities, parameters, panel), panel.settings.remedy_probability
    found: dict[str, pd.DataFrame | str] = {**findings.stayer_findings(parameters, panel)}
    if swing := findings.capital_swing(parameters, panel):
        found["Capital without the merger"] = swing[0]

    def smallest() -> pd.DataFrame:
        cases = {"ignoring uncertainty": parameters, f"with probability {sure:.0%}": draws}
        remedies = {
            f"{horizon} run, {label}": smallest_remedy(values, panel, horizon=horizon)
            for horizon in HORIZONS
            for label, values in cases.items()
        }
        found["Divestiture"] = findings.divestiture(list(remedies.values())[-1], sure)
        table = _remedy_table(remedies).assign(suffices=[each.probability >= sure for each in remedies.values()])
        return table.assign(size=table["size"].where(table["suffices"]))

    makers: dict[str, Callable[[], pd.DataFrame]] = {
        "Smallest divestiture that leaves consumers whole": smallest,
        "Static screens and the dynamic answer": lambda: screens(parameters, panel).to_frame(),
        "Best divestiture": partial(_best, parameters, panel),
        "Investment elasticities with the merger": partial(elasticities, _MERGER),
        "Investment elasticities without the merger": partial(elasticities, NO_MERGER),
    }
    if on_grid(panel):
        makers["Marginal gains from investment"] = partial(investment_incentives, parameters, panel)
    if panel.estimates is not None:
        makers["First steps"] = first_steps(panel).summary

    def made(make: Callable[[], pd.DataFrame]) -> pd.DataFrame:
        try:
            return make()
        except SolveError as error:
            return pd.DataFrame({"not computed": [str(error)]})

    return dict(zip(makers, side_by_side(made, list(makers.values())), strict=True)) | found


def _best(parameters: Parameters, panel: Panel) -> pd.DataFrame:
    remedies = {
        f"{standard} standard, {horizon} run": best_remedy(parameters, panel, standard, horizon)
        for standard in STANDARDS
        for horizon in HORIZONS
    }
    return _remedy_table(remedies).drop(columns=["probability", "failed_solves"])


def _remedy_table(remedies: Mapping[str, Remedy]) -> pd.DataFrame:
    rows = {
        name: {
            "size": remedy.size,
            **{f"to {buyer}": fraction for buyer, fraction in remedy.divest.items()},
            **{key: value for key, value in vars(remedy).items() if key != "divest"},
        }
        for name, remedy in remedies.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("remedy")
