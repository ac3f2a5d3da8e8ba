"""The search for other modes of the posterior, from dispersed starts. It can find one, but never rule one out."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, softmax

from bayesmerge.errors import SolveError
from bayesmerge.inference.mode import Mode, anchored_at, find_mode
from bayesmerge.inference.optimize import Enough, curvature, minimize, rescale
from bayesmerge.inference.posterior import Posterior
from bayesmerge.tasks.runner import side_by_side

LEAST_MASS = 0.003  # A lighter mode moves no interval's end by more than its Monte Carlo error.
_HOME = 3.0  # In standard deviations. A climb that comes this near to a known mode is on its way there.
_BARRIER = 2.0  # A dip in log density that is shallower than this, NUTS crosses by itself.
_SOLVES, _FAILURES = (16, 30), 2  # For each climb. A search from few starts, as for a slow game, has short climbs.
_REACH = 4.0  # In normal scores of the priors. Further out, solves are slow and there is no mass to find.
_SPREAD = 1.25  # The starts are this much wider than the priors.


class Peaks(NamedTuple):
    """The Laplace approximation at each mode, the heaviest first.

    Attributes:
        points, scales: As in `Mode`: (modes, parameters) and (modes, parameters, parameters).
        weights: The share of the posterior that each holds, by that approximation.
    """

    points: np.ndarray
    scales: np.ndarray
    weights: np.ndarray

    @classmethod
    def only(cls, mode: Mode) -> "Peaks":
        return cls(mode.point[None], mode.scale[None], np.ones(1))

    def owner(self, point: np.ndarray) -> int:
        """The mode whose approximation is the densest at `point`."""
        whitened = np.linalg.solve(self.scales, (point - self.points)[..., None])[..., 0]
        return int(np.argmax(np.log(self.weights) - np.linalg.slogdet(self.scales)[1] - np.sum(whitened**2, 1) / 2))


class _Peak(NamedTuple):
    point: np.ndarray
    scale: np.ndarray
    potential: float

    def distance(self, point: np.ndarray) -> float:
        return float(np.linalg.norm(np.linalg.solve(self.scale, point - self.point)))


def find_peaks(posterior: Posterior, start: np.ndarray, starts: int) -> Peaks:
    """Climb from `start` (parameter values) and from `starts` dispersed points, anchored at the heaviest mode."""
    mode = find_mode(posterior, start)
    if not starts:
        return Peaks.only(mode)
    peaks = _others(posterior, mode, _dispersed(posterior, mode, starts))
    if np.array_equal(peaks.points[0], mode.point):
        return peaks
    with suppress(SolveError):
        heavier = find_mode(posterior, posterior.priors.constrain(peaks.points[0]))
        peaks = _others(posterior, heavier, np.vstack([peaks.points, _dispersed(posterior, heavier, starts)]))
    return peaks


def _dispersed(posterior: Posterior, mode: Mode, count: int) -> np.ndarray:
    """A Latin hypercube over the priors, and any change of one sign that fits about as well as the mode."""
    priors, size = posterior.priors, len(mode.point)
    scores = np.tile(_SPREAD * ndtri((np.arange(count) + 0.5) / count)[:, None], size)
    values = priors.at_scores(np.random.default_rng(0).permuted(scores, axis=0))
    flipped = priors.unconstrain(mode.theta * (1 - 2 * np.eye(size)))
    plausible = priors.terms(mode.point).log_density - 10
    finite = flipped[np.isfinite(flipped).all(axis=1)]
    mirrored = [point for point in finite if priors.terms(point).log_density > plausible]
    anchored = anchored_at(posterior, mode.theta)
    lowest, *heights = side_by_side(lambda p: anchored.potential(p, gradient=False).value, [mode.point, *mirrored])
    spread = priors.unconstrain(values)
    spread = np.where(np.isfinite(spread), spread, mode.point)  # A very vague prior's quantiles underflow.
    return np.array([*spread, *(p for p, h in zip(mirrored, heights, strict=True) if h < lowest + 20)])


def _others(posterior: Posterior, mode: Mode, starts: np.ndarray) -> Peaks:
    posterior = anchored_at(posterior, mode.theta)
    peaks = [_Peak(mode.point, mode.scale, posterior.potential(mode.point).value)]
    edges = posterior.priors.unconstrain(
        posterior.priors.at_scores(np.outer([-_REACH, _REACH], np.ones(starts.shape[1])))
    )
    corners = np.vstack([np.nan_to_num(edges, posinf=30, neginf=-30), starts, mode.point])
    box, solves = (corners.min(axis=0), corners.max(axis=0)), int(np.clip(3 * len(starts), *_SOLVES))
    hasty = replace(posterior, likelihood=posterior.likelihood.hasty())
    ends = side_by_side(lambda start: _climb(hasty, peaks[0], start, box, solves), list(starts))
    # A wide mode can be much lower than a narrow one and hold as much.
    hopeful = [end for end in ends if end.potential < peaks[0].potential + 12 + len(mode.point)]
    for end in sorted(hopeful, key=lambda end: end.potential):
        if all(known.distance(end.point) > _HOME for known in peaks) and (peak := _summit(posterior, end, peaks)):
            peaks.append(peak)
    weights = softmax([np.linalg.slogdet(peak.scale)[1] - peak.potential for peak in peaks])
    kept = [index for index in np.argsort(-weights) if weights[index] >= LEAST_MASS]
    points, scales, _ = map(np.array, zip(*(peaks[index] for index in kept), strict=True))
    return Peaks(points, scales, weights[kept] / weights[kept].sum())


def _climb(posterior: Posterior, home: _Peak, start: np.ndarray, box: Sequence[np.ndarray], solves: int) -> _Peak:
    """The best point of a short climb, which ends early if it is heading for `home`."""
    best, values = _Peak(start, home.scale, np.inf), []

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        value, gradient = posterior.potential_and_gradient(point)
        values.append(value)
        best = _Peak(point, home.scale, value) if value < best.potential else best
        spent = len(values) >= solves or np.isnan(values).sum() >= _FAILURES or np.isinf(best.potential)
        if spent or home.distance(best.point) < _HOME:
            raise Enough
        return value, gradient

    with suppress(Enough):
        minimize(objective, start, home.scale, box, tolerance=1e-3)
    return best


def _summit(posterior: Posterior, end: _Peak, known: list[_Peak]) -> _Peak | None:
    """The mode that a climb was heading for, if it is a new one and a dip parts it from each known one."""
    objective, (point, scale, potential) = posterior.potential_and_gradient, end
    for _ in range(3):
        if not all(_parted(posterior, peak, _Peak(point, scale, potential)) for peak in known):
            return None
        scale = rescale(scale, curvature(objective, point, scale).hessian, widest=30.0)
        previous, point = point, minimize(objective, point, scale, tolerance=1e-5)
        potential = objective(point)[0]
        if np.linalg.norm(np.linalg.solve(scale, point - previous)) < 0.1:
            break
    found = _Peak(point, scale, potential)
    return found if all(_parted(posterior, peak, found) for peak in known) else None


def _parted(posterior: Posterior, first: _Peak, second: _Peak) -> bool:
    if first.distance(second.point) < 1:
        return False
    ceiling = max(first.potential, second.potential) + _BARRIER
    between = (first.point + share * (second.point - first.point) for share in (0.5, 0.25, 0.75, 0.1, 0.9))
    return any(not posterior.potential(point, gradient=False).value < ceiling for point in between)
