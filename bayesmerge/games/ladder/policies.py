"""Merger policies: which acquisitions the authority lets through."""

from dataclasses import dataclass
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from pydantic import Field

from bayesmerge.games.ladder.states import Ladder


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MergerPolicy:
    """A rule that every firm knows and that never changes.

    Attributes:
        allow_mergers: Whether any merger is legal.
        min_firms: The fewest firms that a merger may leave; 2 bans mergers to monopoly.
        protected_quality: The leader may not buy a rival behind it whose quality is this or less.
    """

    allow_mergers: bool = True
    min_firms: Annotated[int, Field(ge=1)] = 1
    protected_quality: Annotated[int, Field(ge=0)] = 0


def allowed_mergers(ladder: Ladder, policy: MergerPolicy) -> Array:
    """(P, S): whether both firms of a pair exist and may merge."""
    buyer, seller = ladder.quality.T[ladder.pairs.T]
    leader_buys_follower = (buyer == ladder.quality[:, 0]) & (seller < buyer)
    protected = leader_buys_follower & (seller <= jnp.asarray(policy.protected_quality))
    enough_left = np.count_nonzero(ladder.quality, axis=1) > jnp.asarray(policy.min_firms)
    return jnp.asarray(policy.allow_mergers, bool) & (seller > 0) & enough_left & ~protected
