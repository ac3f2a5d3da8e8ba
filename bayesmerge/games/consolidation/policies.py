"""Merger rules, surprise changes of rule, and an earlier end of the industry."""

from dataclasses import dataclass, replace
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from pydantic import Field

from bayesmerge.games.consolidation.lattice import space_of
from bayesmerge.games.consolidation.settings import ConsolidationSettings
from bayesmerge.markets.cournot_isoelastic import SpotMarket, cournot
from bayesmerge.markets.screens import hhi, hhi_increase


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MergerPolicy:
    """The default allows every merger. The options combine: a merger must pass them all.

    Attributes:
        threshold: Block mergers when there are this many firms or fewer (section 5.1).
        price_cap: Block a merger that would raise the spot price by more than this share (Appendix E.2).
        credited_synergy: The levels of synergy that the price test assumes. They lower the merged firm's cost alone.
        hhi_cap: Block a merger that takes the HHI above this and adds more than `hhi_increase_cap` to it.
        promised_threshold: The threshold that firms believe in until their number falls to `threshold` (section 5.3).
        end_year: Demand runs out by December of this year instead of `end_month` (section 5.2).
    """

    threshold: Annotated[int, Field(ge=1)] = 1
    price_cap: Annotated[float, Field(gt=-1)] | None = None
    credited_synergy: Annotated[float, Field(ge=0)] = 1.0
    hhi_cap: Annotated[float, Field(ge=0, le=10_000)] | None = None
    hhi_increase_cap: Annotated[float, Field(ge=0, le=10_000)] = 100.0
    promised_threshold: Annotated[int, Field(ge=1)] | None = None
    end_year: int | None = None

    def promised(self) -> "MergerPolicy":
        """The policy that firms believe in at first."""
        if self.promised_threshold is None:
            return self
        return replace(self, threshold=self.promised_threshold, promised_threshold=None)


def relative_cost(settings: ConsolidationSettings, level: Any) -> Array:
    """Marginal cost at a level (from 0) over that on the frontier."""
    return jnp.exp(settings.level_step * (settings.levels - 1 - level))


def _unfolded(constant: np.ndarray) -> Array:
    """XLA would otherwise work through a large constant as it compiles, which takes seconds."""
    return jax.lax.optimization_barrier(jnp.asarray(constant))


def spot_market(settings: ConsolidationSettings, elasticity: Any) -> SpotMarket:
    """The spot market in each state (section 4.2), at a frontier cost of one."""
    counts = _unfolded(space_of(settings).lattice.counts[:, : settings.levels])
    return cournot(relative_cost(settings, np.arange(settings.levels)), counts, elasticity, settings.max_markup)


def permitted(settings: ConsolidationSettings, policy: MergerPolicy, elasticity: Any) -> Array:
    """Whether the policy allows each outcome in each state (states, outcomes). It restricts mergers alone."""
    lattice, levels = space_of(settings).lattice, settings.levels
    counts, parties = lattice.counts[:, :levels], np.minimum(lattice.parties[:, :2], levels - 1).astype(int)
    allowed = jnp.asarray(counts.sum(1, keepdims=True) > policy.threshold)
    if policy.price_cap is not None:
        outsiders = np.maximum(counts[:, None] - lattice.involved[:, :levels], 0)
        merged = parties.max(1, keepdims=True) + policy.credited_synergy
        costs = relative_cost(settings, jnp.hstack([np.tile(np.arange(levels), (len(parties), 1)), merged]))
        firms = _unfolded(np.pad(outsiders, ((0, 0), (0, 0), (0, 1)), constant_values=1))
        rise = (
            cournot(costs, firms, elasticity, settings.max_markup).price
            / spot_market(settings, elasticity).price[:, None]
        )
        allowed &= rise <= 1 + policy.price_cap + 1e-12  # buying a firm that makes nothing passes a cap of zero
    if policy.hhi_cap is not None:
        shares = spot_market(settings, elasticity).shares
        increase = hhi_increase(shares[:, parties], (0, 1))
        allowed &= (concentration(settings, shares)[:, None] + increase <= policy.hhi_cap) | (
            increase <= policy.hhi_increase_cap
        )
    return allowed | (lattice.parties[:, 1] >= levels)


def concentration(settings: ConsolidationSettings, shares: Array) -> Array:
    """The HHI of each state, from one firm's share at each level."""
    return hhi(shares * np.sqrt(space_of(settings).lattice.counts[:, : settings.levels]))
