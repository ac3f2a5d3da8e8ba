"""Each observation drawn again from its own distribution, given the observed state before it."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import numpy as np
from numpyro.distributions import Distribution

from bayesmerge.games.protocol import Site
from bayesmerge.inference.posterior import Likelihood
from bayesmerge.tasks.runner import Arrays

_evidence = jax.jit(Likelihood.evidence)


def predictions(likelihood: Likelihood, theta: np.ndarray, cells: Mapping[str, np.ndarray], seed: int) -> Arrays:
    """By site (chains, draws, values), at `theta` (chains, draws, parameters).

    `cells` has, for each observation of a site, its position among the site's terms; repeats are drawn independently.
    """
    rng, drawn = np.random.default_rng([seed, 3]), []
    for point in np.concatenate(theta):
        sites = _evidence(likelihood, point).sites
        drawn.append({name: _draw(sites[name], cells[name], rng) for name in cells})
    return {name: np.stack([draw[name] for draw in drawn]).reshape(*theta.shape[:2], -1) for name in cells}


def _draw(site: Site, cells: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    value, distribution = np.asarray(site.value), site.distribution
    event = tuple(distribution.event_shape)
    batch = np.broadcast_shapes(distribution.batch_shape, value.shape[: value.ndim - len(event)], np.shape(site.weight))
    dtype = int if value.dtype == bool else value.dtype
    repeat = np.arange(len(cells)) - np.searchsorted(cells, cells)
    if repeat.max() > 0 and not event:
        with suppress(NotImplementedError):
            return _from_table(distribution, batch, cells, rng).astype(dtype)
    rounds = int(repeat.max()) + 1
    sample = np.asarray(_sample(distribution, rng.integers(2**31), batch, rounds))
    return sample.reshape(rounds, -1, *event)[repeat, cells].astype(dtype)


@partial(jax.jit, static_argnums=(2, 3))
def _sample(distribution: Distribution, seed: Any, batch: tuple[int, ...], rounds: int) -> Any:
    return distribution.expand(batch).sample(jax.random.key(seed), (rounds,))


def _from_table(
    distribution: Distribution, batch: tuple[int, ...], cells: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """One cell may stand for thousands of observations, which is too many rounds to draw of every cell."""
    support = np.asarray(distribution.enumerate_support(expand=False)).ravel()
    chances = np.exp(distribution.log_prob(support.reshape(-1, *[1] * len(batch))))
    below = np.broadcast_to(chances, (len(support), *batch)).reshape(len(support), -1).cumsum(axis=0)[:, cells]
    return support[np.sum(below[:-1] < rng.random(len(cells)) * below[-1], axis=0)]
