"""A fit's groups as ArviZ expects them: an entry for each observation, in one log-likelihood, and predictions.

A game stores repeated observations once, with a count, and ArviZ knows no counts. Spelling them out may take much
memory, and predicting them takes solves, so both wait until the values are read.
"""

import warnings
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesmerge.errors import BayesmergeError, FitWarning, InputError
from bayesmerge.inference.deferred import deferred
from bayesmerge.inference.posterior import Likelihood, pointwise_log_likelihood
from bayesmerge.inference.predictions import predictions
from bayesmerge.runs.netcdf import all_groups
from bayesmerge.runs.saved import SavedFit
from bayesmerge.studies.resolved import ResolvedStudy
from bayesmerge.tasks.runner import Arrays

PREDICTED_DRAWS = 200
_JOINED = "observations"
_SMALL = 2_000_000  # So few stored values are spelt out at once.
_DRAWS = ("chain", "draw")


class _Site(NamedTuple):
    """`cells` has each observation's position among the site's terms, flattened; `dims` and `shape` lay them out."""

    counts: np.ndarray
    cells: np.ndarray
    dims: tuple[Any, ...]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, name: str, weights: xr.DataArray) -> "_Site":
        counts = weights.to_numpy().ravel()
        if np.any(counts % 1 != 0) or np.any(counts < 0):  # Not counts, so each term stays one observation.
            counts = (counts != 0) * 1
        cells = np.repeat(np.arange(counts.size), counts.astype(int))
        if np.all(counts == 1):
            return cls(counts, cells, weights.dims, weights.shape)
        return cls(counts, cells, (f"{name}_observation",), cells.shape)


def arviz_groups(fit: SavedFit, study: Callable[[], ResolvedStudy] | None) -> dict[str, xr.Dataset]:
    """Copies of the groups, which the caller may change. Without `study`, nothing that needs the game is added."""
    groups = {name: group.copy(deep=name != "log_likelihood") for name, group in all_groups(fit).items()}
    observed, chains = groups["observed_data"], groups["posterior"].sizes["chain"]
    stored_weights = {str(name): fit.groups["constant_data"][f"{name}_weight"] for name in observed}
    sites = {name: _Site.of(name, weights) for name, weights in stored_weights.items()}
    sites = {name: site for name, site in sites.items() if site.cells.size}
    values = {name: _observed(observed[name], site, stored_weights[name]) for name, site in sites.items()}
    groups["observed_data"] = xr.Dataset(values)
    theta = fit.full_draws.to_numpy().reshape(chains, -1, fit.full_draws.shape[1])
    coords = {dim: groups["posterior"][dim].to_numpy() for dim in _DRAWS}

    @cache
    def likelihood() -> Likelihood:
        assert study is not None
        mode = np.array(fit.record.mode)
        anchored = study().posterior().likelihood.anchored(mode)
        weights = anchored.observations(mode)[1]
        if not all(np.array_equal(weights.get(name, ()), stored_weights[name]) for name in sites):
            raise InputError("the game now arranges its observations otherwise. Fit the study again.")
        return anchored

    if stored := groups.pop("log_likelihood", None):
        terms = _log_likelihood(lambda: {name: stored[name].to_numpy() for name in sites}, sites, coords)
        small = theta[..., 0].size * sum(site.cells.size for site in sites.values()) <= _SMALL
        groups["log_likelihood"] = terms.load() if small else terms
    elif study:  # A reference fit leaves the terms out to stay small.
        shapes = {name: (*theta.shape[:2], site.counts.size) for name, site in sites.items()}
        solved = _or_blank(lambda: _terms(likelihood(), theta), shapes)
        groups["log_likelihood"] = _log_likelihood(solved, sites, coords)
    if study:
        kept = slice(None, None, max(theta[..., 0].size // PREDICTED_DRAWS, 1))
        cells, some = {name: site.cells for name, site in sites.items()}, theta[:, kept]
        shapes = {name: (*some.shape[:2], value.size) for name, value in values.items()}
        drawn = _or_blank(lambda: predictions(likelihood(), some, cells, fit.record.run.seed), shapes)

        def predicted(name: str) -> xr.Variable:
            shape, value = (*some.shape[:2], *values[name].shape), values[name]
            return deferred((*_DRAWS, *value.dims), shape, value.dtype, lambda: drawn()[name].reshape(shape))

        variables = {name: predicted(name) for name in sites}
        groups["posterior_predictive"] = xr.Dataset(variables, coords | {"draw": coords["draw"][kept]})
    return groups


def _observed(value: xr.DataArray, site: _Site, weights: xr.DataArray) -> xr.Variable:
    event = value.shape[weights.ndim :]
    cells = np.broadcast_to(value.to_numpy(), weights.shape + event).reshape(-1, *event)
    cells = cells.astype(int) if cells.dtype == bool else cells
    return xr.Variable((*site.dims, *value.dims[weights.ndim :]), cells[site.cells].reshape(site.shape + event))


def _log_likelihood(terms: Callable[[], Arrays], sites: Mapping[str, _Site], coords: Mapping[str, Any]) -> xr.Dataset:
    """One variable, as `loo` wants it. Of several sites each is kept as a coordinate, which `var_name` finds too."""
    draws = tuple(len(coords[dim]) for dim in _DRAWS)

    @cache
    def single(name: str) -> np.ndarray:
        return _untied(terms()[name].reshape(*draws, -1) / np.maximum(sites[name].counts, 1))

    def variable(name: str) -> xr.Variable:
        site = sites[name]
        dims, shape = (*_DRAWS, *(site.dims or [f"{name}_observation"])), draws + (site.shape or (1,))
        if len(shape) == 3:
            return deferred(dims, shape, float, partial(single, name), site.cells)
        return deferred(dims, shape, float, lambda: single(name).reshape(shape))

    by_site = {name: variable(name) for name in sites}
    if len(sites) == 1:
        return xr.Dataset(by_site, coords)
    starts = np.cumsum([0, *(site.counts.size for site in sites.values())])
    cells = np.concatenate([start + site.cells for start, site in zip(starts, sites.values(), strict=False)])
    joined = deferred(
        (*_DRAWS, "observation"), draws + cells.shape, float, lambda: np.concatenate([*map(single, sites)], -1), cells
    )
    return xr.Dataset({_JOINED + "_" * (_JOINED in sites): joined}, {**coords, **by_site})


def _untied(terms: np.ndarray) -> np.ndarray:
    """ArviZ cannot fit a tail of equal values, as of a floored or a constant term; the twelfth digit parts them."""
    tied = np.mean(terms == terms.min(axis=(0, 1)), axis=(0, 1)) > 0.02
    noise = 1e-12 * np.random.default_rng(0).random((*terms.shape[:2], 1))
    terms[..., tied] -= noise * (1 + np.abs(terms[..., tied]))
    return terms


def _terms(likelihood: Likelihood, theta: np.ndarray) -> Arrays:
    rows = [pointwise_log_likelihood(likelihood, point) for point in np.concatenate(theta)]
    return {name: np.stack([row[name] for row in rows]) for name in rows[0]}


def _or_blank(compute: Callable[[], Arrays], shapes: Mapping[str, tuple[int, ...]]) -> Callable[[], Arrays]:
    """A fit whose game has changed since must still be readable, and writable by ArviZ, as a whole."""

    @cache
    def attempt() -> Arrays:
        try:
            return compute()
        except (BayesmergeError, NotImplementedError) as error:
            cause = str(error) or "a distribution of the game has no method `sample`."
            warnings.warn(f"these values are left empty: {cause}", FitWarning, stacklevel=2)
            return {name: np.full(shape, np.nan) for name, shape in shapes.items()}

    return attempt
