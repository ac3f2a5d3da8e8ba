"""Tables drawn from the likelihood."""

import jax
import numpy as np
import pandas as pd

from bayesmerge.games.lifecycle.cohorts import History
from bayesmerge.games.lifecycle.data import LifecycleData
from bayesmerge.games.lifecycle.model import exit_hazard, log_firm_shares
from bayesmerge.games.lifecycle.settings import LifecycleSettings
from bayesmerge.games.protocol import Parameters

# Run one operation at a time, each of these would compile some thirty programs.
_exit_hazard, _log_firm_shares = jax.jit(exit_hazard), jax.jit(log_firm_shares)


def simulate(
    settings: LifecycleSettings, parameters: Parameters, data: LifecycleData, life: History, rng: np.random.Generator
) -> pd.DataFrame:
    """A table of the kind and the years of `data`; or, with the setting `firm_panel`, a panel with every price."""
    years = len(data.year)
    output = settings.output_scale * np.asarray(life.industry.output[:years])
    output = output * rng.lognormal(0, float(parameters["output_noise"]), years)
    if settings.firm_panel or data.panel is not None:
        table = _firm_panel(settings.pool, float(parameters["firm_noise"]), life, output, rng)
    else:
        table = _annual_table(settings.pool, life, output, rng)
    if settings.firm_panel or data.price is not None:
        price = np.asarray(parameters["unit_cost"] * life.industry.price[:years])
        price = price * rng.lognormal(0, float(parameters["price_noise"]), years)
        if data.price is not None and not settings.firm_panel:
            price[np.isnan(data.price)] = np.nan
        table["price"] = price[table["year"]]
    return table.assign(year=data.year[table["year"]])


def _annual_table(pool: int, life: History, output: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    entry, hazard = np.asarray(life.turnover.entry), np.asarray(_exit_hazard(life))
    outside, followers, rows = pool - 1, 0, []
    for year, total in enumerate(output):
        entries = rng.binomial(outside, entry[year])
        exits = rng.binomial(followers, hazard[year - 1]) if year else 0
        outside, followers = outside - entries, followers + entries - exits
        rows.append((year, followers + 1, entries + (year == 0), exits, total / (followers + 1)))
    return pd.DataFrame(rows, columns=["year", "n_firms", "entries", "exits", "q_mean"])


def _firm_panel(pool: int, noise: float, life: History, output: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    entry, stay = np.asarray(life.turnover.entry), np.asarray(life.turnover.stay)
    log_shares = np.asarray(_log_firm_shares(life, noise))
    cohort, active, years = np.zeros(1, int), np.zeros(1, int), []
    for year, total in enumerate(output):
        entries = rng.binomial(pool - len(cohort), entry[year])
        staying = active[rng.random(len(active)) < stay[year, cohort[active]]]
        active = np.append(staying, len(cohort) + np.arange(entries))
        cohort = np.append(cohort, np.full(entries, year + 1))
        names = [f"firm_{firm + 1:0{len(str(pool))}d}" for firm in active]
        years.append(
            pd.DataFrame(
                {"year": year, "firm": names, "q": total * rng.lognormal(log_shares[year, cohort[active]], noise)}
            )
        )
    return pd.concat(years, ignore_index=True)
