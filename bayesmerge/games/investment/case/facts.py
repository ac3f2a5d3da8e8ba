"""A case's settings, parameters and table of firms, and their checks."""

import warnings
from dataclasses import dataclass, field
from typing import Annotated, ClassVar, Literal

import jax
import numpy as np
import pandas as pd
from pydantic import Field

from bayesmerge.errors import InputError, InputWarning, unknown
from bayesmerge.games.investment.settings import IndustrySettings
from bayesmerge.games.protocol import Parameter
from bayesmerge.tables.spec import Column, Table, TableSpec

MAX_FIRMS = 20
MAX_YEARS = 60
_ROUNDING = 0.0101  # Of the sum of shares.
_FRINGE_NAMES = ("fringe", "other", "others", "all others", "rest")

TABLE = TableSpec(
    (
        Column("firm", "text", "the firm's name"),
        Column("share", "number", "its share of the market's sales, as a percentage or a fraction"),
        Column("capital", "number", "its capacity or assets, in any unit", required=False, blank=True),
        Column("margin", "number", "its price less variable cost, over price", required=False, blank=True),
    ),
    key=("firm",),
)

PARAMETERS = (
    Parameter("market_elasticity", "The percentage of sales that the market loses if its price rises 1%", lower=0),
    Parameter("efficiency_gain", "The fall in the parties' log marginal cost, scale aside", lower=-1, upper=1),
    Parameter("scale_economy", "The percentage by which 1% more capital lowers marginal cost", lower=0),
    Parameter("adjustment_cost", "The coefficient of i^2/k in the cost of investment, over capital's price", lower=0),
    Parameter("capital_return", "What capital earns today, relative to the return that keeps it steady", lower=0),
    Parameter("margin_noise", "The standard deviation of a reported margin around the model's, in logs", lower=0),
)


class CaseSettings(IndustrySettings):
    """Settings of the game `investment/case`. Its defaults start the industry on a steady path.

    Attributes:
        years: How many years firms plan beyond that of the merger.
        merger_year: The label of the first year.
        market_size: The market's yearly sales in money; at 100, money is a percentage of them.
        buyer: The rival that would buy divested capital; by default, the one that is best for consumers.
    """

    years: Annotated[int, Field(ge=2, le=MAX_YEARS)] = 20
    merger_year: int = 0
    market_size: Annotated[float, Field(gt=0)] = 100.0
    buyer: str | None = None
    depreciation: Annotated[float, Field(ge=0, lt=1)] = 0.07
    firms_may_quit: bool = True
    ending: Literal["frozen", "maintained"] = "maintained"
    remedy_limit: Annotated[float, Field(gt=0, lt=1)] = 0.5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Facts:
    """A checked table. The parties come first, then their rivals by size; the fringe has what `shares` leave.

    Attributes:
        shares, margins: (firms,), as fractions; a margin is NaN where it is not known.
        capital: (firms,), in the table's unit, or else the shares in percent.
    """

    shares: np.ndarray
    capital: np.ndarray
    margins: np.ndarray
    firms: tuple[str, ...] = field(metadata={"static": True})
    settings: CaseSettings = field(metadata={"static": True})

    steadier: ClassVar = 'move capital_return towards 1, and keep ending = "maintained"'

    @property
    def rivals(self) -> tuple[str, ...]:
        """The firms that compete with the parties."""
        return self.firms[2:]

    @property
    def merger_year(self) -> int:
        """The first year."""
        return self.settings.merger_year

    @property
    def final_year(self) -> int:
        """The last year, which goes on for ever."""
        return self.settings.merger_year + self.settings.years

    def competitors(self, merger: bool) -> list[str]:
        """The names of the firms with or without the merger."""
        return [*([" + ".join(self.firms[:2])] if merger else self.firms[:2]), *self.rivals]


def prepare(table: Table, settings: CaseSettings) -> Facts:
    """Check the table, bring shares and margins to fractions, and set the fringe apart."""
    frame = table.frame.reindex(columns=[column.name for column in TABLE.columns])
    for party in settings.merging:
        if party not in set(frame.firm):
            error = unknown("firm", party, frame.firm, "setting merging")
            raise InputError(f"{error} Name two of them in `merging`, spelt as in {table.source}.")
    frame = frame.assign(share=_shares(table), margin=_margins(table, frame.margin))
    firms = frame[~frame.firm.str.casefold().isin(_FRINGE_NAMES) | frame.firm.isin(settings.merging)].set_index("firm")
    rivals = firms.share.drop(list(settings.merging)).sort_values(ascending=False, kind="stable").index
    firms = firms.loc[[*settings.merging, *rivals]]
    if not len(rivals):
        raise InputError(f"{table.source}: the parties have no named rival. List at least one, apart from the fringe.")
    if len(firms) > MAX_FIRMS:
        raise InputError(
            f"{table.source}: has {len(firms)} firms; the limit is {MAX_FIRMS}. Leave out the smallest, whose share "
            "then counts as the fringe."
        )
    if settings.buyer is not None and settings.buyer not in rivals:
        raise unknown("buyer", settings.buyer, rivals, "setting buyer")
    if firms.share.sum() < 0.5:
        warnings.warn(
            f"{table.source}: the named firms have {firms.share.sum():.1%} of the market. The rest is read as a fringe "
            "that cannot expand, which overstates the price rise if it can. List every sizeable firm.",
            InputWarning,
            stacklevel=2,
        )
    arrays = (column.to_numpy(float) for column in (firms.share, _capital(table, firms), firms.margin))
    return Facts(next(arrays), next(arrays), next(arrays), tuple(firms.index), settings)


def _shares(table: Table) -> pd.Series:
    shares = table.frame.share
    table.require(shares > 0, "share", "{firm} has a share of {share}. Give a positive one, or drop the row.")
    whole = 100.0 if shares.max() > 1 else 1.0
    if (total := shares.sum() / whole) > 1 + _ROUNDING:
        raise InputError(
            f"{table.source}: the shares add up to {shares.sum():g}, which is {total:.0%} of the market. Give "
            "percentages that add up to at most 100, or fractions to at most 1, and drop any row for the total."
        )
    return shares / whole / (total if total > 1 - _ROUNDING else 1.0)


def _margins(table: Table, margins: pd.Series) -> pd.Series:
    fractions = margins / (100 if margins.max() > 1 else 1)
    table.require(
        fractions.isna() | ((fractions > 0) & (fractions < 1)),
        "margin",
        "{firm} has a margin of {margin}. Give (price - variable cost) / price, above 0 and below 1 (or 100, as a "
        "percentage), or leave the cell empty.",
    )
    return fractions


def _capital(table: Table, firms: pd.DataFrame) -> pd.Series:
    """Where it is not given, capital is in proportion to sales."""
    known = firms.capital.notna()
    if not known.any():
        return 100 * firms.share
    advice = "{firm} has capital {capital}. Give a positive amount, or leave the cell empty."
    table.require(~(table.frame.capital <= 0), "capital", advice)
    return firms.capital.fillna(firms.share * firms.capital.sum() / firms.share[known].sum())
