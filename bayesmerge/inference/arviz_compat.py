"""The one module that knows how ArviZ 0.23 and ArviZ 1.x differ."""

import warnings
from collections.abc import Mapping
from functools import cache
from importlib import import_module
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr


@cache
def _arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 on import.
        try:
            return import_module("arviz")
        except (OSError, RuntimeError):
            # It notes that under the home folder, and fails where it cannot write.
            from unittest.mock import patch

            with TemporaryDirectory() as folder, patch("platformdirs.user_cache_dir", return_value=folder):
                return import_module("arviz")


def _is_legacy() -> bool:
    return _arviz().__version__.startswith("0.")


def container(groups: Mapping[str, xr.Dataset]) -> Any:
    """The installed ArviZ's own container: `InferenceData` or `DataTree`."""
    if not _is_legacy():
        return xr.DataTree.from_dict(dict(groups))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # About groups outside its schema.
        return _arviz().InferenceData(**groups)


def pareto_smooth(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Pareto-smoothed importance weights (draws,) that sum to one, and the tail shape k; above 0.7 they are unsafe."""
    if np.ptp(log_weights) < 1e-9:
        return np.full(len(log_weights), 1 / len(log_weights)), 0.0
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # The caller judges k.
        if _is_legacy():
            smoothed, shape = _arviz().psislw(np.array(log_weights, float))
        else:
            from arviz_stats.base import array_stats

            try:
                smoothed, shape = array_stats.psislw(-np.array(log_weights, float))  # 1.x expects the opposite sign.
            except ValueError:  # A tail that is tied or too short, for which 0.23 gives this.
                smoothed, shape = np.asarray(log_weights, float), np.inf
    weights = np.exp(smoothed - np.max(smoothed))
    return weights / weights.sum(), np.inf if np.isnan(shape) else float(shape)
