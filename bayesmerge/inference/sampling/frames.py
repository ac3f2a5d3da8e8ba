"""Where a chain stands between trajectories, and its moves from one mode to another.

A frame is a normal approximation that whitens the sampler. A posterior with one mode has one frame, one with several
has a frame at each, and a cut posterior (`cut.py`) has one for every value of the outside parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from bayesmerge.formatting import number
from bayesmerge.inference.peaks import Peaks
from bayesmerge.inference.sampling.trajectory import Density, Position

_FEWEST_JUMPS = 20


class Frame(NamedTuple):
    """A centre and a root of the covariance, the `label` that names them, and the outside parameters' values there."""

    label: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    outside: np.ndarray = np.zeros(0)

    def whiten(self, point: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.scale, point - self.centre)

    def at(self, density: Density, whitened: np.ndarray) -> Position:
        point = self.centre + self.scale @ whitened
        return Position(point, density.potential(point, self.outside))


class Frames(Protocol):
    """A family of frames, and the move between them that precedes each draw."""

    @property
    def transitions(self) -> int:
        """How many trajectories follow each move."""

    def first(self, chain: int) -> Frame: ...

    def holds(self, frame: Frame, point: np.ndarray) -> bool:
        """Whether a trajectory that was whitened by `frame` may end at `point`."""

    def move(
        self, density: Density, frame: Frame, here: Position, rng: np.random.Generator
    ) -> tuple[Frame, Position] | None:
        """The next frame and position; None if that needed a solve which failed."""


@dataclass(frozen=True)
class Jumps:
    """Metropolis jumps to the like place in another mode, which give each mode its exact weight.

    Trajectories stay within their mode's region, since one that left it would come back under another metric.
    """

    peaks: Peaks
    transitions: int = 1

    def first(self, chain: int) -> Frame:
        return self._frame(chain % len(self.peaks.weights))  # So that chains disagree if they cannot cross.

    def holds(self, frame: Frame, point: np.ndarray) -> bool:
        return len(self.peaks.weights) == 1 or self.peaks.owner(point) == frame.label

    def move(self, density: Density, frame: Frame, here: Position, rng: np.random.Generator) -> tuple[Frame, Position]:
        # Staying put is among the choices, or a chain would alternate between two equal modes.
        other = self._frame(int(rng.integers(len(self.peaks.weights))))
        if other.label == frame.label:
            return frame, here
        there = other.at(density, frame.whiten(here.point))
        stretch = np.linalg.slogdet(other.scale)[1] - np.linalg.slogdet(frame.scale)[1]
        accepted = -rng.exponential() < here.potential.value - there.potential.value + stretch
        return (other, there) if accepted and self.holds(other, there.point) else (frame, here)

    def _frame(self, index: int) -> Frame:
        # Cholesky roots keep the axes of all the frames alike.
        scale = self.peaks.scales[index]
        return Frame(np.array(index), self.peaks.points[index], np.linalg.cholesky(scale @ scale.T))


def jump_warnings(peaks: Peaks, described: str, points: np.ndarray) -> list[str]:
    """A warning if the draws (chains, draws, parameters) crossed between modes too seldom to weigh them."""
    owners = np.apply_along_axis(peaks.owner, -1, points)
    arrivals = owners[:, 1:][np.diff(owners) != 0]
    expected = 0.05 * owners.size * np.minimum(peaks.weights, 1 - peaks.weights)
    if np.all(np.bincount(arrivals, minlength=len(expected)) >= np.minimum(expected, _FEWEST_JUMPS).astype(int)):
        return []
    return [f"{described} The chains seldom crossed between them. Fit each alone, with priors that rule out the other."]


def describe_modes(names: Sequence[str], values: np.ndarray, peaks: Peaks) -> str:
    """The modes' weights, and their `values` (modes, parameters) of the parameters in which they differ most."""
    gaps = np.ptp(peaks.points, axis=0) / np.linalg.norm(peaks.scales[0], axis=1)
    apart = [index for index in np.argsort(-gaps)[:3] if gaps[index] >= min(2, gaps.max())]
    modes = [
        f"{weight:.0%} near " + ", ".join(f"{names[index]} = {number(row[index], 3)}" for index in apart)
        for weight, row in zip(peaks.weights, values, strict=True)
    ]
    return f"The posterior has {len(modes)} modes: about {'; '.join(modes)}."
