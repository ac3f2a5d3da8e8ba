"""What an authority can change."""

from dataclasses import dataclass
from typing import Annotated

import jax
from pydantic import Field


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CountsPolicy:
    """A permanent change that nobody expected.

    Attributes:
        entry_subsidy: The share of the sunk cost that is paid back; negative for a tax.
        sunk_cost_change: The share by which the sunk cost itself rises; negative for a fall.
        licences: Nobody may enter a market that has this many firms, though those in it may stay. 0 is no cap.
        joint_operation: In a market with up to this many firms, they share a monopolist's profit.
        toughness: The power to which the industry's profit, relative to a monopolist's, is raised: at 0 rivals cost
            the industry nothing, and at 2 they cost it twice as much, in logs, as was estimated.
    """

    entry_subsidy: Annotated[float, Field(le=1, allow_inf_nan=False)] = 0.0
    sunk_cost_change: Annotated[float, Field(ge=-1, allow_inf_nan=False)] = 0.0
    licences: Annotated[int, Field(ge=0)] = 0
    joint_operation: Annotated[int, Field(ge=0)] = 0
    toughness: Annotated[float, Field(ge=0, le=10)] = 1.0
