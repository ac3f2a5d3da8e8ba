"""From sales, shares and accounts to the game's inputs (sections 4.1 and 4.2, Appendices D.1 and D.2).

Every table has a column `month` that pandas can read as a month ("1996-01", or a date). Quarterly rows carry the
quarter's first month.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesmerge.errors import InputError
from bayesmerge.games.consolidation.industry import Industry
from bayesmerge.games.consolidation.settings import MONTHS_A_YEAR, ConsolidationSettings
from bayesmerge.markets.regression import Regression, linear_gmm, ols
from bayesmerge.tables.spec import Table, period_label

__all__ = ["estimate_demand", "fixed_cost_regression", "history", "marginal_costs", "market_table", "productivity"]


def estimate_demand(sales: pd.DataFrame, instruments: Sequence[str], shifters: Sequence[str] = ()) -> Regression:
    """Equation 12 by two-stage least squares, with a linear trend and robust errors.

    `sales` has `month`, `quantity` and `price`. The instruments and shifters enter as they are, so take logs first.
    The coefficient `log_price` is minus the elasticity.
    """
    table = _checked(sales, "sales", ["month", "quantity", "price"], positive=["quantity", "price"]).frame
    logs = table.assign(log_quantity=np.log(table["quantity"]), log_price=np.log(table["price"]))
    logs["trend"] = (table["month"] - table["month"].min()) / MONTHS_A_YEAR
    return linear_gmm(logs, "log_quantity", ["log_price"], instruments, exogenous=[*shifters, "trend"], steps=1)


def marginal_costs(shares: pd.DataFrame, elasticity: float) -> pd.DataFrame:
    """Add `cost` to a panel of `month`, `firm`, `share` (a fraction) and `price`, by equation 14.

    A firm that sells nothing gets an infinite cost: all that is known is that it exceeds the price.
    """
    table = _checked(shares, "shares", ["month", "firm", "share", "price"], positive=["price"])
    share = table.frame["share"]
    table.require(share.between(0, 1), "share", "{share} is not a fraction. Divide percentages by 100.")
    table.require(share < elasticity, "share", f"{{share}} implies no positive cost at an elasticity of {elasticity}.")
    return shares.assign(cost=(table.frame["price"] * (1 - share / elasticity)).where(share > 0, np.inf).to_numpy())


def productivity(costs: pd.DataFrame, settings: ConsolidationSettings) -> pd.DataFrame:
    """Add `frontier` and `level` to a panel of `month`, `firm` and `cost`.

    The frontier is the lowest cost so far, counted in `frontier_step`s. A level is the distance behind it in
    `level_step`s; firms further behind than the grid reaches are at level 1.
    """
    table = _checked(costs, "costs", ["month", "firm", "cost"], positive=["cost"]).frame
    log_cost = np.log(table["cost"])
    best = log_cost.groupby(table["month"]).min().cummin()
    lowest = table["month"].map(best)
    behind = np.minimum(np.round((log_cost - lowest) / settings.level_step), settings.levels - 1)
    advances = np.round((best.iloc[0] - lowest) / settings.frontier_step) if settings.frontier_step else 0 * lowest
    return costs.assign(
        frontier=settings.first_frontier + advances.to_numpy(int), level=settings.levels - behind.to_numpy(int)
    )


def history(levels: pd.DataFrame, mergers: pd.DataFrame, settings: ConsolidationSettings) -> pd.DataFrame:
    """The main table that takes the firms from each observation of `productivity` to the next.

    `mergers` has `month`, `firm` and `target`; any other firm that disappears has exited. The game has one move a
    month, so a merger takes its own month and the others go to exits, entries, frontier advances and innovations, in
    that order. What does not fit before the next observation waits until after it.
    """
    panel = _checked(levels, "levels", ["month", "firm", "level", "frontier"])
    deals = _checked(mergers, "mergers", ["month", "firm", "target"])
    panel.require(~panel.frame.duplicated(["month", "firm"]), "firm", "{firm} has two rows in one month. Keep one.")
    deals.require(~deals.frame["month"].duplicated(), "month", "two mergers share a month. Move one to the next.")
    observations = {month: rows.astype({"firm": str}).set_index("firm") for month, rows in panel.frame.groupby("month")}
    first, last = min(observations), max(observations)
    position = panel.frame["month"].rank(method="dense").sort_values(kind="stable")
    skipped = position.groupby(panel.frame["firm"]).diff().reindex(panel.frame.index) > 1
    panel.require(~skipped, "firm", "{firm} returns after a gap. Add the missing rows, or give it a new name.")
    if (start := int(observations[first]["frontier"].max())) != settings.first_frontier:
        raise InputError(f"levels: the frontier starts at {start}. Give settings with first_frontier = {start}.")
    deals.require(
        deals.frame["month"].between(first, last - 1), "month", "this is not between two observations. Drop it."
    )
    industry = Industry(settings, settings.first_frontier)
    for firm, level in observations[first]["level"].items():
        industry.start(first, str(firm), int(level) - 1)
    due = {deal.month: deal for deal in deals.frame.astype({"firm": str, "target": str}).itertuples()}
    for month in range(first, last):
        seen = observations[min(later for later in observations if later > month)]
        goal, frontier = (seen["level"] - 1).to_dict(), int(seen["frontier"].max())
        if deal := due.get(month):
            if not {deal.firm, deal.target} <= set(industry.levels):
                raise deals.error(
                    deal.Index, None, "a party is not in the panel in this month. Check names and months."
                )
            base, wanted = industry.level_before_synergy("merge", deal.firm, deal.target), goal.get(deal.firm, 0)
            advance = frontier - industry.frontier if wanted == settings.levels - 1 else 0
            industry.apply(month, "merge", deal.firm, deal.target, max(wanted + advance - base, 0))
        elif move := _next_move(industry, goal, frontier, {later.target for later in due.values()}):
            industry.apply(month, *move)
        for firm, level in list(industry.levels.items()):
            if level > goal.get(firm, level) and industry.frontier >= frontier:
                industry.apply(month, "depreciate", firm)
    if unmoved := sorted(set(industry.levels) ^ set(observations[last].index)):
        panel.warn(
            f"with one move a month, the entry or exit of {', '.join(unmoved)} does not fit before the last "
            "observation, and is left out. Repeat that observation some months later."
        )
    table = industry.table(last - 1)
    return table.assign(month=[period_label(month, "month") for month in table["month"]])


def _next_move(industry: Industry, goal: dict[str, int], frontier: int, targets: set[str]) -> tuple[str, str] | None:
    levels, seen = industry.levels, {event.firm for event in industry.events}
    moves = [("exit", firm) for firm in levels if firm not in goal and firm not in targets]
    moves += [("enter", firm) for firm in goal if firm not in seen]
    staying = sorted((firm for firm in levels if firm in goal), key=lambda firm: (-goal[firm], -levels[firm]))
    moves += [("innovate", firm) for firm in staying if industry.frontier < frontier or levels[firm] < goal[firm]]
    return moves[0] if moves else None


def fixed_cost_regression(accounts: pd.DataFrame, first_year: int, controls: Sequence[str] = ()) -> Regression:
    """Table 13, from `year`, `level` and the year's `fixed_cost`, scaled to a month.

    The coefficients `accounting_cost_trend` and `accounting_cost_step` are those settings, and `constant` is
    `accounting_cost` where the controls are zero.
    """
    table = _checked(accounts, "accounts", ["year", "level", "fixed_cost"]).frame
    terms = {"accounting_cost_trend": table["year"] - first_year, "accounting_cost_step": table["level"] - 1}
    monthly = table.assign(fixed_cost=table["fixed_cost"] / MONTHS_A_YEAR, **terms)
    return ols(monthly, "fixed_cost", [*terms, *controls], errors="classical")


def market_table(sales: pd.DataFrame, elasticity: float, reference_price: float, months_a_row: int = 3) -> pd.DataFrame:
    """The `market` table: revenue a month along each period's demand curve, at the reference price.

    That price is the marginal cost at `reference_frontier`. Quantity times price must be in the study's money, and
    is that of `months_a_row` months.
    """
    checked = _checked(sales, "sales", ["month", "quantity", "price"], positive=["quantity", "price"])
    table, spacing = checked.frame, np.diff(np.unique(checked.frame["month"]))
    if len(spacing) and spacing.min() != months_a_row:
        checked.warn(
            f"each row was taken for the sales of {months_a_row} months, but the nearest rows are {spacing.min()} "
            f"apart. If each covers that span, give months_a_row={spacing.min()}."
        )
    revenue = table["quantity"] * table["price"] * (reference_price / table["price"]) ** (1 - elasticity)
    return pd.DataFrame(
        {"month": [period_label(month, "month") for month in table["month"]], "revenue": revenue / months_a_row}
    )


def _checked(frame: pd.DataFrame, name: str, columns: Sequence[str], positive: Sequence[str] = ()) -> Table:
    """The frame with rows numbered from 1, and numbers and months as tables hold them."""
    if missing := [column for column in columns if column not in frame]:
        raise InputError(f"{name}: needs the columns {', '.join(columns)}. Add {', '.join(missing)}.")
    table = Table(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)).copy(), name)
    for column in columns:
        table.require(table.frame[column].notna(), column, "this cell is empty. Fill it in or drop the row.")
        if column not in ("month", "firm", "target"):
            numbers = pd.to_numeric(table.frame[column], errors="coerce")
            table.require(numbers.notna(), column, f"{{{column}}} is not a number. Write it in digits, without a unit.")
            table.frame[column] = numbers
    for column in positive:
        table.require(table.frame[column] > 0, column, "give a number above zero.")
    if "month" in columns:
        dates = pd.to_datetime(table.frame["month"].astype(str), format="ISO8601", errors="coerce")
        table.require(dates.notna(), "month", "{month} is not a month. Write it as 1996-01.")
        table.frame["month"] = (MONTHS_A_YEAR * dates.dt.year + dates.dt.month - 1).astype(int)
    return table
