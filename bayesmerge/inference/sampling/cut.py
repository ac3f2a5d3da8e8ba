"""The cut posterior: outside estimates keep their priors, and the free parameters are drawn given each value of them.

Each draw takes fresh outside values, and carries the chain to the like place in the posterior given those. That is
exact where those posteriors differ only in their centre and covariance. Trajectories at the new values remove what is
left, and the more their shapes differ, the more trajectories a draw gets.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations, combinations_with_replacement, product
from math import comb

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.stats import chi

from bayesmerge.errors import SolveError
from bayesmerge.inference.mode import Mode
from bayesmerge.inference.optimize import curvature, minimize, rescale
from bayesmerge.inference.posterior import Posterior
from bayesmerge.inference.sampling.frames import Frame
from bayesmerge.inference.sampling.trajectory import Density, Position
from bayesmerge.inference.unbounded import Priors
from bayesmerge.tasks.runner import Arrays, side_by_side

MAX_MISMATCH = 2.0
_NODES = (1.0, 2.0, 3.0)  # In normal scores of the outside priors, each way along each axis.
_HALFWAY, _MISSED = (0.5, 1.5, 2.5, 3.5), 0.05  # The second in standard deviations.
_CORNER = 1.5
_TRIALS = 12


@dataclass(frozen=True)
class Transport:
    """The frame at any value of the outside parameters, interpolated between those at a few nodes.

    Attributes:
        active: Which outside parameters the likelihood depends on.
        mismatch: The median change in log density when a draw is carried from the middle frame to another.
    """

    priors: Priors
    active: np.ndarray
    trend: np.ndarray
    spline: RBFInterpolator
    size: int
    mismatch: float = 0.0

    @property
    def transitions(self) -> int:
        return 1 if self.mismatch < 0.1 else 3 if self.mismatch < 0.5 else 6

    def first(self, chain: int) -> Frame:
        return self.frame(np.zeros(len(self.active)))

    def holds(self, frame: Frame, point: np.ndarray) -> bool:
        return True

    def frame(self, scores: np.ndarray) -> Frame:
        """The interpolated frame where the outside parameters have these normal scores."""
        outside = self.priors.at_scores(scores)
        row = _regressors(scores, outside, self.active) @ self.trend + self.spline(scores[None, self.active])[0]
        root = np.eye(self.size)
        root[np.tril_indices(self.size, -1)] = row[2 * self.size :]
        return Frame(scores, row[: self.size], root * np.exp(row[self.size : 2 * self.size]), outside)

    def checked_frame(self, density: Density, scores: np.ndarray) -> Frame:
        """The frame, with its centre corrected by solves where the scores are too far out to interpolate."""
        frame = self.frame(scores)
        return _recentred(density, frame)[0] if np.linalg.norm(scores[self.active]) > self._far else frame

    @cached_property
    def _far(self) -> float:
        return float(chi.ppf(0.98, self.active.sum()))

    def move(
        self, density: Density, frame: Frame, here: Position, rng: np.random.Generator
    ) -> tuple[Frame, Position] | None:
        other = _recentred(density, self.frame(rng.standard_normal(len(self.active))))[0]
        for pull in (1.0, 0.0):
            there = other.at(density, pull * frame.whiten(here.point))
            if np.isfinite(there.potential.value):
                return other, there
        return None


def conditional_modes(posterior: Posterior, mode: Mode) -> Arrays:
    """The frames at the nodes, field by field. There is just the middle one if no outside parameter matters."""
    priors, axes = posterior.outside_priors, np.eye(len(posterior.outside_priors))
    probe = mode.point + mode.scale.sum(axis=1) / 2  # Off the mode, where a dependence could vanish.
    middle, *moved = (posterior.potential(probe, priors.at_scores(s)).value for s in (0 * axes[0], *axes, *-axes))
    axes = axes[np.any(np.reshape(moved, (2, -1)) != middle, axis=0)]
    start = _conditional_mode(posterior, np.zeros(len(priors)), Frame(np.zeros(0), mode.point, mode.scale))
    if start is None:
        raise SolveError(
            f"no equilibrium was found with {', '.join(posterior.likelihood.outside)} at the median of its prior. "
            "Centre the prior of an outside estimate on its value."
        )

    def walk(ray: list[np.ndarray]) -> list[Frame]:
        found = [start]
        for scores in ray:
            ahead = found[-1]._replace(centre=2 * found[-1].centre - found[-2].centre) if found[1:] else start
            frame = _conditional_mode(posterior, scores, ahead) or _conditional_mode(posterior, scores, found[-1])
            if frame is None:
                break
            found.append(frame)
        return found[1:]

    rays = [[side * node * axis for node in _NODES] for axis in axes for side in (1, -1)]
    rays += [[_CORNER * (s * a + t * b)] for a, b in combinations(axes, 2) for s, t in product((1, -1), repeat=2)]
    frames = [start, *(frame for found in side_by_side(walk, rays) for frame in found)]

    def refined(coarse: Transport, scores: np.ndarray) -> Frame | None:
        guess = coarse.frame(scores)
        slope = guess.at(posterior, np.zeros(coarse.size)).potential.gradient @ guess.scale
        return _conditional_mode(posterior, scores, guess) if np.linalg.norm(slope) > _MISSED else None

    if len(axes):  # Halfway points become nodes too, where the interpolation misses them.
        halfway = [side * node * axis for axis in axes for side in (1, -1) for node in _HALFWAY]
        frames += filter(None, side_by_side(partial(refined, _through(posterior, frames, axes.sum(0) > 0)), halfway))
    return dict(zip(Frame._fields, map(np.array, zip(*frames, strict=True)), strict=True)) | {"active": axes.sum(0) > 0}


def transport_through(posterior: Posterior, nodes: Arrays) -> Transport | None:
    """Interpolate the result of `conditional_modes`, and measure the mismatch. None if no outside parameter matters."""
    if not (active := nodes["active"]).any():
        return None
    transport = _through(posterior, list(map(Frame, *(nodes[name] for name in Frame._fields))), active)
    size, rng = transport.size, np.random.default_rng(0)
    middle, floor = _recentred(posterior, transport.first(0))

    def change(trial: np.ndarray) -> float:
        frame, lowest = _recentred(posterior, transport.frame(trial[size:]))
        here, there = (each.at(posterior, trial[:size]).potential.value for each in (middle, frame))
        return abs(there - lowest - (here - floor))

    changes = np.array(side_by_side(change, list(rng.standard_normal((_TRIALS, size + len(active))))))
    return replace(transport, mismatch=float(np.median(np.nan_to_num(changes, nan=MAX_MISMATCH))))


def without_trend(values: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """What is left of `values` (draws, ...) after a smooth function of `scores` (draws, outside) is taken out."""
    count, size = scores.shape
    degree = max(order for order in range(11) if order < 2 or comb(size + order, order) <= count / 10)
    padded = np.column_stack([np.ones(count), scores / 3])
    terms = np.column_stack([padded[:, c].prod(1) for c in combinations_with_replacement(range(size + 1), degree)])
    return values - terms @ np.linalg.lstsq(terms, values)[0]


def _through(posterior: Posterior, frames: list[Frame], active: np.ndarray) -> Transport:
    scores, centres, scales, outside = map(np.array, zip(*frames, strict=True))
    if not np.all(np.ptp(scores[:, active], axis=0) > 0):
        raise SolveError(
            "no equilibrium was found one standard deviation to either side in an outside estimate "
            f"({', '.join(posterior.likelihood.outside)}). Narrow its prior."
        )
    size, roots = centres.shape[1], np.linalg.cholesky(scales @ scales.swapaxes(1, 2))
    diagonal = np.diagonal(roots, axis1=1, axis2=2)
    rows = np.hstack([centres, np.log(diagonal), (roots / diagonal[:, None])[:, *np.tril_indices(size, -1)]])
    regressors = _regressors(scores, outside, active)
    # Only the centre has a trend in the values themselves: a long-tailed prior would carry a scale's too far.
    trend = np.linalg.lstsq(regressors, rows, rcond=1e-8)[0] * (np.arange(rows.shape[1]) < size)
    through = partial(RBFInterpolator, scores[:, active], rows - regressors @ trend)
    try:
        spline = through(kernel="quintic")
    except (ValueError, np.linalg.LinAlgError):  # Failed solves have left too few nodes for it.
        spline = through(kernel="cubic")
    return Transport(posterior.outside_priors, active, trend, spline, size)


def _regressors(scores: np.ndarray, outside: np.ndarray, active: np.ndarray) -> np.ndarray:
    return np.concatenate([np.ones((*scores.shape[:-1], 1)), scores[..., active], outside[..., active]], axis=-1)


def _conditional_mode(posterior: Posterior, scores: np.ndarray, near: Frame) -> Frame | None:
    outside = posterior.outside_priors.at_scores(scores)
    objective = partial(posterior.potential_and_gradient, outside=outside)
    if np.isnan(objective(near.centre)[0]):
        return None
    point = minimize(objective, near.centre, near.scale, tolerance=1e-5)
    return Frame(scores, point, rescale(near.scale, curvature(objective, point, near.scale).hessian, 10.0), outside)


def _recentred(density: Density, frame: Frame) -> tuple[Frame, float]:
    """The frame after Newton steps towards its true centre, and the potential there."""
    here = frame.at(density, np.zeros(len(frame.centre)))
    for _ in range(5):
        step = -here.potential.gradient @ frame.scale
        if (
            not np.linalg.norm(step) > 0.2
            or not (there := frame.at(density, step)).potential.value < here.potential.value
        ):
            break
        frame, here = frame._replace(centre=there.point), there
    return frame, here.potential.value
