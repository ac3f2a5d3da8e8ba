"""Japanese steel as Fukasawa and Ohashi publish it, and the tables of the study `steel` built from that.

Their panel is not public. `python -m bayesmerge.games.investment.steel models/steel` writes the tables again.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from bayesmerge.games.investment.data import prepare
from bayesmerge.games.investment.panel import Panel
from bayesmerge.games.investment.policies import MergerPolicy, equilibrium_under
from bayesmerge.games.investment.settings import InvestmentSettings
from bayesmerge.games.investment.simulate import simulate
from bayesmerge.tables.spec import Table

PUBLISHED = {
    "investment_price": 0.363,
    "adjustment_cost": 0.885,
    "quadratic_cost": 0.0,
    "substitution": 1.116,
    "scale_economy": 0.109,
    "efficiency_gain": 0.192,  # Table 4's costs of Yawata and Fuji, weighted by capital.
    "investment_noise": 0.03,  # Not published: about the scatter of the merged firm's investment in Table 1.
}
SETTINGS = InvestmentSettings(
    merging=("Yawata", "Fuji"),
    remedy=(("Kobe", 0.015), ("NKK", 0.003)),
    final_year=1990,
    cost_growth=0.0114,  # Offsets capital growth, so that the mean price is about that of Table 6.
    capital_unit=1000,
    first_steps=False,
)
SHARES_1969 = np.array([23.73, 21.65, 17.5, 15.34, 15.43, 6.35]) / 100  # Table 2.
_COSTS = pd.Series(
    {"Yawata": 0.18, "Fuji": 0.21, "NKK": 0.25, "Sumitomo": 0.24, "Kawasaki": 0.25, "Kobe": 0.25, "NSC": 0}
)
_CAPITAL_1970 = pd.Series(
    {"NSC": 1.263, "NKK": 0.479, "Sumitomo": 0.410, "Kawasaki": 0.361, "Kobe": 0.159}
)  # Table 10.
_SPLIT = {"Yawata": 0.6, "Fuji": 0.4}
_PRICE, _OUTPUT = 41.72, 74.41  # Table 1, 1970 to 1990.
_SPENDING_SHARE = 0.53  # Gives Table 3's elasticity.
_DEMAND_CONSTANT = 0.084
_EARLY_GROWTH = 0.17  # Of capital and demand before 1970, from the means of Table 1.


def calibration(settings: InvestmentSettings = SETTINGS) -> Panel:
    """The industry of 1969 and 1970, carried on to 1990 with flat demand. No random number enters it."""
    return prepare({"main": Table(snapshot(), "the steel calibration")}, settings, need_evidence=False)


def snapshot() -> pd.DataFrame:
    """The rows for 1969 and 1970 that the published costs and capital imply."""
    return _markets(pd.concat([_before_merger(np.array([1969])), _CAPITAL_1970.to_frame(1970).T]), 0.0, 0.0, 0.0)


def simulated_panel(rng: np.random.Generator) -> pd.DataFrame:
    """1960 to 1990 drawn at the published estimates, with shocks sized to give about the published standard errors."""
    path = equilibrium_under(PUBLISHED, calibration(), MergerPolicy(merger=True)).capital
    early = _before_merger(np.arange(1960, 1970))
    early *= np.exp(np.cumsum(np.r_[np.zeros((1, 6)), rng.normal(0, 0.03, (9, 6))], axis=0)[::-1])
    capital = pd.concat([early, pd.DataFrame(np.asarray(path).T, range(1970, 1991), _CAPITAL_1970.index)])
    instruments = rng.normal(0, 0.1, (len(capital), 2))
    price_shocks = instruments @ [0.5, 0.3]
    design = _markets(capital, price_shocks, rng.normal(0, 0.08, len(capital)), rng.normal(0, 0.01, capital.shape))
    design["fringe_price"] *= np.exp(rng.normal(0, 0.035, len(capital)))[design.year - 1960]
    design[["instrument1", "instrument2"]] = instruments[design.year - 1960]
    return simulate(PUBLISHED, prepare({"main": Table(design)}, SETTINGS), rng)


def _before_merger(years: np.ndarray) -> pd.DataFrame:
    stocks = pd.concat([pd.Series(_SPLIT) * _CAPITAL_1970["NSC"], _CAPITAL_1970.drop("NSC")])
    return pd.DataFrame(np.outer(np.exp(_EARLY_GROWTH * (years - 1970)), stocks), years, stocks.index)


def _markets(
    capital: pd.DataFrame,
    price_shocks: np.ndarray | float,
    taste_shocks: np.ndarray | float,
    cost_shocks: np.ndarray | float,
) -> pd.DataFrame:
    """Cournot outcomes at `capital` (years, firms), with each year's cost level set to give its price."""
    sigma, years = PUBLISHED["substitution"], capital.index.to_series()
    relative = (np.log(_SPENDING_SHARE / (1 - _SPENDING_SHARE)) - _DEMAND_CONSTANT) / (1 - sigma)
    odds = np.exp(_DEMAND_CONSTANT + taste_shocks + (1 - sigma) * (relative + price_shocks))
    budget = _PRICE * _OUTPUT / _SPENDING_SHARE * np.exp(_EARLY_GROWTH * (years - 1970).clip(upper=0))
    share, price, fringe_price = odds / (1 + odds), _PRICE * np.exp(price_shocks), _PRICE * np.exp(-relative)
    elasticity = pd.Series(sigma + (1 - sigma) * share, years)
    costs = np.exp(_COSTS[capital.columns] - PUBLISHED["scale_economy"] * np.log(capital) + cost_shocks)
    margins = 1 - costs.mul((costs.count(axis=1) - 1 / elasticity) / costs.sum(axis=1), axis=0)
    outputs = margins.mul(elasticity * budget * share / price, axis=0)
    firms = pd.DataFrame({"capital": capital.stack(), "output": outputs.stack()}).dropna()
    market = pd.DataFrame(
        {"price": price, "fringe_price": fringe_price, "fringe_output": budget * (1 - share) / fringe_price}
    )
    return firms.rename_axis(["year", "firm"]).reset_index().join(market, on="year")


def write_tables(folder: Path) -> None:
    """Write the bundled study's simulated panel and calibrated snapshot."""
    for table, path, kind in (
        (simulated_panel(np.random.default_rng(0)), folder / "panel_simulated.csv", "simulated"),
        (snapshot(), folder / "moments" / "snapshot_calibrated.csv", "calibrated"),
    ):
        table.assign(data_kind=kind).to_csv(path, index=False, float_format="%.6g")
