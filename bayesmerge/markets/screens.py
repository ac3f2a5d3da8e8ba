"""Static merger screens, from pre-merger market shares alone.

Shares are fractions of the market, with firms along the last axis; ``parties`` are the positions
of the merging firms. Every function works under ``jit``, ``grad`` and ``vmap``.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

__all__ = ["farrell_shapiro", "hhi", "hhi_increase", "nocke_whinston"]

_POINTS = 10_000.0


def hhi(shares: ArrayLike) -> Array:
    """The Herfindahl-Hirschman index, from 0 to 10,000."""
    return _POINTS * jnp.sum(jnp.asarray(shares) ** 2, axis=-1)


def hhi_increase(shares: ArrayLike, parties: Sequence[int]) -> Array:
    """The rise in the index if the parties combine and nobody's output changes."""
    merging = jnp.asarray(shares)[..., jnp.asarray(parties)]
    return _POINTS * merging.sum(axis=-1) ** 2 - hhi(merging)


def nocke_whinston(shares: ArrayLike, parties: Sequence[int], elasticity: ArrayLike) -> Array:
    """The fall in marginal cost that keeps a Cournot merger from raising the price.

    It is a fraction of the parties' output-weighted cost, ``dH / (s (e - s) + dH)`` for combined
    share ``s`` and demand elasticity ``e`` (Nocke and Whinston 2022). The sign of ``elasticity``
    is ignored. A value above one means that no saving is enough.
    """
    combined = jnp.asarray(shares)[..., jnp.asarray(parties)].sum(axis=-1)
    increase = hhi_increase(shares, parties) / _POINTS
    return increase / (combined * (jnp.abs(elasticity) - combined) + increase)


def farrell_shapiro(shares: ArrayLike, parties: Sequence[int], curvature: ArrayLike) -> tuple[Array, Array]:
    """The parties' combined share, and the bound on it of Farrell and Shapiro (1990).

    Below the bound, a small, profitable, price-raising Cournot merger raises total surplus. The
    bound is ``-sum(s_j dq_j/dQ)`` over outsiders, where constant marginal costs give
    ``-dq_j/dQ = 1 - s_j * curvature``. The ``curvature`` of inverse demand, ``-Q P''/P'``, is 0
    if it is linear and ``1 + 1/e`` at a constant elasticity ``e``.
    """
    shares = jnp.asarray(shares)
    merging = jnp.zeros(shares.shape[-1], dtype=bool).at[jnp.asarray(parties)].set(True)
    response = 1.0 - shares * jnp.asarray(curvature)[..., None]
    return jnp.sum(shares * merging, axis=-1), jnp.sum(shares * response * ~merging, axis=-1)
