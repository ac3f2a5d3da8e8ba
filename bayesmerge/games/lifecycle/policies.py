"""Entry protection, taxes and subsidies, and the two other worlds in which section 6.3 repeats them."""

from dataclasses import dataclass
from typing import Annotated

import jax
from pydantic import Field


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EntryPolicy:
    """The default is free entry. The options combine freely.

    Attributes:
        protection_quarters: How long only the pioneer may produce. A waiting firm gets one chance to enter a year,
            on a date spread evenly over the year, so protection for part of a year removes that share of the chances.
        entry_tax: A tax on the common entry cost, as a share of it; negative for a subsidy.
        constant_entry_cost: Keep the entry cost at its launch level.
        learning: If false, output teaches nothing. Every firm's cost then follows the path that the industry's
            would take if it sold at cost, so the product still gets cheaper, but whatever the policy.
    """

    protection_quarters: Annotated[float, Field(ge=0)] = 0.0
    entry_tax: Annotated[float, Field(ge=-1)] = 0.0
    constant_entry_cost: bool = False
    learning: bool = True
