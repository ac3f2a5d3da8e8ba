"""The panel of capital, mergers and investment: a row for each market and period."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmerge.games.scale.industry import VACANT
from bayesmerge.games.scale.settings import ScaleSettings
from bayesmerge.tables.spec import Column, Table, TableSpec

FIRMS = (1, 2)


def _pair(name: str, description: str) -> list[Column]:
    return [Column(f"{name}{i}", "integer", f"firm {i}'s {description}", blank=True, minimum=0) for i in FIRMS]


PANEL = TableSpec(
    (
        Column("market", "text", "the market's name; omit it for a single market", required=False),
        Column("period", "integer", "the period; consecutive periods differ by 1"),
        *_pair("capital", "units of capital as the period opens; empty if no firm is in that place"),
        Column("merger", "integer", "1 if the two firms merged in this period, else 0", minimum=0, maximum=1),
        *_pair("operating", "units of capital after any merger and entry; 0 for an entrant, empty if none has come"),
        *_pair("investment", "units added, before depreciation"),
    ),
    key=("market", "period"),
)


class Panel(NamedTuple):
    """Levels are units of capital, or `VACANT`. Firm-level arrays are (rows, 2) and the others (rows,)."""

    market: np.ndarray
    period: np.ndarray
    opening: np.ndarray
    merger: np.ndarray
    operating: np.ndarray
    investment: np.ndarray
    continues: np.ndarray
    """Whether the next row is the same market's next period, so that this period's depreciation is seen."""


def prepare(table: Table, settings: ScaleSettings) -> Panel:
    """The panel, once every row is one that the game can produce."""
    frame = table.frame
    opening, operating, investment = (
        frame[[f"{name}{i}" for i in FIRMS]].fillna(VACANT).to_numpy(float)
        for name in ("capital", "operating", "investment")
    )
    market = pd.factorize(frame["market"])[0] if "market" in frame else np.zeros(len(frame), int)
    period, merger = frame["period"].to_numpy(int), frame["merger"].to_numpy(int) == 1
    continues = np.append((np.diff(market) == 0) & (np.diff(period) == 1), False)
    if not continues.any() and (np.diff(market) == 0).any():
        table.warn("no market has two consecutive periods, so no depreciation is seen. Number the periods 1, 2, 3, ...")

    _check_grid(table, opening, operating, investment, settings)
    panel = Panel(
        market, period, opening.astype(int), merger, operating.astype(int), investment.clip(0).astype(int), continues
    )
    _check_mergers(table, panel)
    _check_depreciation(table, panel)
    return panel


def _check_grid(
    table: Table, opening: np.ndarray, operating: np.ndarray, investment: np.ndarray, settings: ScaleSettings
) -> None:
    beyond = f"is beyond the grid, which ends at {settings.max_capital}. Raise max_capital, or count in larger units."
    for name, levels in (("capital", opening), ("operating", operating)):
        table.require(
            (levels != VACANT).any(1), f"{name}1", "both firms are empty. Write 0 for a firm without capital."
        )
        for i, level in zip(FIRMS, levels.T, strict=True):
            table.require(level <= settings.max_capital, f"{name}{i}", f"capital of {{{name}{i}:g}} {beyond}")
    for i, held, added in zip(FIRMS, operating.T, investment.T, strict=True):
        column = f"investment{i}"
        table.require((held == VACANT) | (added != VACANT), column, "the cell is empty. Write 0 for no investment.")
        table.require((held != VACANT) | (added <= 0), column, f"no firm is there to invest. Fill in operating{i}.")
        table.require(
            held + added <= settings.max_capital,
            column,
            f"capital of {{operating{i}:g}} plus investment of {{{column}:g}} {beyond}",
        )
        table.require(
            added <= settings.max_investment,
            column,
            f"investment of {{{column}:g}} is above max_investment = {settings.max_investment}. Raise that setting.",
        )


def _check_mergers(table: Table, panel: Panel) -> None:
    opening, operating, merger = panel.opening, panel.operating, panel.merger
    table.require(~merger | (opening != VACANT).all(1), "merger", "a merger needs two firms. Fill in both capitals.")
    table.require(
        ~merger | ((operating.max(1) == opening.sum(1)) & (operating.min(1) <= 0)),
        "merger",
        "the merger's capital does not add up: {capital1:g} and {capital2:g} became {operating1:g} and {operating2:g}. "
        "Give the sum to one firm, and 0 to the entrant (or leave it empty if none came).",
    )
    for i, before, after in zip(FIRMS, opening.T, operating.T, strict=True):
        table.require(
            merger | (after == before) | ((before == VACANT) & (after == 0)),
            f"operating{i}",
            f"capital went from {{capital{i}:g}} to {{operating{i}:g}} without a merger. "
            "Make the two equal (an entrant arrives with 0), or set merger to 1.",
        )


def _check_depreciation(table: Table, panel: Panel) -> None:
    follows = np.roll(panel.continues, 1)
    built = np.roll(panel.operating + panel.investment, 1, axis=0)
    for i, now, before in zip(FIRMS, panel.opening.T, built.T, strict=True):
        table.require(
            ~follows | ((now == VACANT) == (before == VACANT)),
            f"capital{i}",
            f"a firm appeared or vanished between periods. The cell must be empty just when the last operating{i} is.",
        )
        table.require(
            ~follows | (now <= before),
            f"capital{i}",
            f"capital of {{capital{i}:g}} exceeds last period's operating{i} plus investment{i}. "
            "Record the investment, or check that the firms keep their columns.",
        )


def check_observed(table: Table, panel: Panel, permits: np.ndarray, entry_probability: float) -> None:
    """Refuse a merger that the policy in force forbids, and an empty place where entry is certain."""
    table.require(
        ~panel.merger | permits[panel.opening[:, 0], panel.opening[:, 1]],
        "merger",
        "the policy in force forbids a merger of {capital1:g} and {capital2:g} units. Change observed_policy.",
    )
    for i, level in zip(FIRMS, panel.operating.T, strict=True):
        table.require(
            (level != VACANT) | (entry_probability < 1),
            f"operating{i}",
            "the place is empty, but entry_probability is 1. Write 0 for an entrant without capital, "
            "or give entry_probability a lower value and a prior.",
        )


def summaries(table: pd.DataFrame) -> dict[str, pd.Series]:
    """Means across markets, by period."""
    operating = table[["operating1", "operating2"]].astype(float).fillna(0)
    series = {
        "capital": operating.sum(axis=1),
        "investment": table[["investment1", "investment2"]].astype(float).sum(axis=1),
        "merger_rate": table["merger"],
        "monopoly_rate": operating.min(axis=1) == 0,
    }
    return {name: values.astype(float).groupby(table["period"]).mean() for name, values in series.items()}
