"""The Numba search as seen from traced code."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from bayesmerge.games.lifecycle.economy import Economy
from bayesmerge.games.lifecycle.learning.responses import empty_responses, respond
from bayesmerge.games.lifecycle.learning.selection import select_equilibrium
from bayesmerge.games.lifecycle.learning.sweep import Market, empty_sweep, sweep
from bayesmerge.games.lifecycle.settings import LifecycleSettings

_PATHS = 4


def selected(settings: LifecycleSettings, economy: Economy, start: Array) -> Array:
    """`select_equilibrium`: unverified, and not differentiable."""
    shape = jax.ShapeDtypeStruct(start.shape, float)
    return jax.pure_callback(_select, shape, _packed(settings, economy), start, vmap_method="sequential")


def rough_inverse(settings: LifecycleSettings, economy: Economy, root: Array) -> Partial:
    """The inverse Jacobian but for one block, which costs an iterative linear solve one more step."""
    years = settings.horizon
    shapes = [jax.ShapeDtypeStruct(shape, float) for shape in ((years, years), (years + 1, years, 2 * years + 1))]
    market = _packed(settings, economy)
    return Partial(_eliminate, *jax.pure_callback(_blocks, shapes, market, root, vmap_method="sequential"))


def _packed(settings: LifecycleSettings, economy: Economy) -> Array:
    """A `Market` as one vector, since a callback pays for each array."""
    unlearned = economy.given_cost + economy.learning * np.log(settings.reference_age)
    market = economy._asdict() | {
        "demand": economy.demand - economy.elasticity * unlearned,
        "log_cost": unlearned + economy.trend,
        "entry_cost": economy.entry_cost + economy.entry_tax,
        "discount": settings.discount,
        "pool": settings.pool,
    }
    return jnp.hstack([market[name] for name in Market._fields], dtype=float)


def _unpacked(packed: Array, years: int) -> Market:
    paths, scalars = np.split(np.array(packed), [_PATHS * years])
    return Market(*paths.reshape(_PATHS, years), *scalars.tolist())


def _select(packed: Array, start: Array) -> np.ndarray:
    return select_equilibrium(_unpacked(packed, start.shape[1]), np.asarray(start))


def _blocks(packed: Array, root: Array) -> tuple[np.ndarray, np.ndarray]:
    years = root.shape[1]
    market, at, to = _unpacked(packed, years), empty_sweep(np.asarray(root)), empty_responses(years, years)
    weights = -np.eye(years, 2 * years + 1, years)
    to.rebates[:] = -weights  # Before a cohort enters, its equation is that the rebate is zero.
    sweep(market, at)
    respond(market, at, np.zeros(years + 1), np.ones(root.shape), weights, to)
    try:
        return np.linalg.inv(to.clearing[:, :years]), to.rebates
    except np.linalg.LinAlgError:
        return np.full((years, years), np.nan), to.rebates


def _eliminate(clearing_inverse: Array, rebates: Array, errors: Array) -> Array:
    markup = clearing_inverse @ errors[0]
    columns = jnp.pad(errors[1:], ((0, 0), (len(markup), 1))) + jnp.pad(markup, (0, len(markup) + 1))
    return jnp.concatenate([markup[None], jnp.einsum("ctk,ck->ct", rebates, columns)])
