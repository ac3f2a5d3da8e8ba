"""Merger policies: rules that the authority commits to, an authority that cannot commit, and a planner."""

from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

import jax
import numpy as np
from pydantic import Field


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MergerPolicy:
    """Who decides on a merger, and which mergers are open to decision. The default approves every one.

    Attributes:
        authority: "rule" approves whatever passes the tests below. "markov" decides those case by case, and bears a
            random cost when it blocks (equation 13). "planner" chooses mergers and investment itself (section 6.1).
        producer_weight: The weight of all but consumer surplus in a "markov" authority's objective: 0 is the consumer
            standard and 1 the aggregate one.
        allow: False forbids every merger.
        herfindahl_limit: The largest rise in the Herfindahl index of capital, which runs from 0 to 1.
        small_total, large_total: A merger fails if its combined capital lies strictly between the two.
        min_capital: The least capital that the smaller party must have.
    """

    authority: Literal["rule", "markov", "planner"] = field(default="rule", metadata={"static": True})
    producer_weight: Annotated[float, Field(ge=0, le=1)] = 1.0
    allow: bool = True
    herfindahl_limit: Annotated[float, Field(ge=0, le=1)] = 1.0
    small_total: Annotated[int, Field(ge=0)] = 0
    large_total: Annotated[int, Field(ge=0)] = 0
    min_capital: Annotated[int, Field(ge=0)] = 0

    def permits(self, max_capital: int) -> Any:
        """(levels, levels): whether a merger of these capital stocks passes the tests and fits on the grid."""
        own, rival = np.indices((max_capital + 1, max_capital + 1))
        total = own + rival
        # The slack lets a limit such as 0.375 admit the state whose rise is exactly that.
        herfindahl_rise = 2 * own * rival / np.maximum(total, 1) ** 2 - 1e-12
        return (
            (self.allow != 0)
            & (total <= max_capital)
            & (herfindahl_rise <= self.herfindahl_limit)
            & ((total <= self.small_total) | (total >= self.large_total))
            & (np.minimum(own, rival) >= self.min_capital)
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PhasedPolicy:
    """A lottery between two policies' tests: a proposal meets those of `after` with chance `share`.

    Tests are all or nothing in each state, so this is the only way from one policy to another without a jump.
    The authority is that of `after` throughout.
    """

    before: MergerPolicy
    after: MergerPolicy
    share: float

    @property
    def authority(self) -> str:
        return self.after.authority

    @property
    def producer_weight(self) -> float:
        return self.before.producer_weight + self.share * (self.after.producer_weight - self.before.producer_weight)

    def permits(self, max_capital: int) -> Any:
        """(levels, levels): the chance that a merger of these capital stocks passes."""
        return (1 - self.share) * self.before.permits(max_capital) + self.share * self.after.permits(max_capital)


Policy = MergerPolicy | PhasedPolicy
