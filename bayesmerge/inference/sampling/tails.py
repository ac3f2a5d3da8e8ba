"""The tails of a posterior that is sampled through a surrogate. Weights cannot show a tail that is never visited."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp

from bayesmerge.inference.mode import Mode
from bayesmerge.inference.sampling.gaussian_process import Surrogate
from bayesmerge.tasks.runner import Arrays

MAX_LOST_MASS, MAX_LOST_VARIANCE = 0.008, 0.05
_RAY_STRIDES, _WIDEST_BEND = (4.0, 2.0, 2.5, 3.0, 4.0, 5.0), 5.0  # In standard deviations of the Laplace approximation.
_TAIL_HEIGHT = 6.0  # A ray ends where the log density has fallen by this much. A normal one does so at 3.5.
_STRETCH, _PROBES = 1.5, 48
_potentials = jax.jit(jax.vmap(Surrogate.__call__, (None, 0)))


class Lost(NamedTuple):
    """The share of the posterior's mass that a surrogate misses, and the largest share of a parameter's variance."""

    mass: float
    variance: float
    points: np.ndarray  # Where the game was solved, the worst first.

    @property
    def negligible(self) -> bool:
        return self.mass <= MAX_LOST_MASS and self.variance <= MAX_LOST_VARIANCE


def walk_rays(solved: Callable[[str, np.ndarray], Arrays], mode: Mode, lowest: float) -> list[Arrays]:
    """Walk out from the mode, up and down each parameter, until the density is negligible: an entry a step."""
    # In whitened coordinates, along which the other parameters follow their regressions on the one that leads.
    axes = mode.scale / np.linalg.norm(mode.scale, axis=1, keepdims=True)
    axes = np.vstack([axes, -axes])
    ridge, headings, steps = np.zeros_like(axes), axes, []
    for stride in _RAY_STRIDES:
        tried = ridge + stride * headings
        steps.append(solved("Probing the tails", mode.point + tried @ mode.scale.T))
        # A tail can bend, so a Newton step across the ray returns to its ridge, and says how high that is.
        slope = steps[-1]["gradient"] @ mode.scale
        across = slope - axes * np.sum(slope * axes, axis=1, keepdims=True)
        distance = np.linalg.norm(across, axis=1)
        height = steps[-1]["potential"] - lowest - distance**2 / 2
        going = (height < _TAIL_HEIGHT) & (distance < _WIDEST_BEND)
        if not going.any():
            break
        axes, ridge, headings = axes[going], (tried - across)[going], (tried - across - ridge)[going] / stride
    return steps


def lost_tails(
    exact: Callable[[np.ndarray], np.ndarray],
    surrogate: Surrogate,
    points: np.ndarray,
    potentials: np.ndarray,
    rng: np.random.Generator,
) -> Lost:
    """Measure what lies just beyond the surrogate's draws `points`, whose `potentials` it gave.

    Stretched away from their centre, the draws are a sample from a wider density that is known. Importance weights on
    a few of them give the mass where the `exact` potential (zero at the mode) is much lower than the surrogate's.
    """
    centre, size = points.mean(axis=0), points.shape[1]
    wider = centre + _STRETCH * (points - centre)
    unseen = np.asarray(_potentials(surrogate, wider))
    # Only where the surrogate seldom goes can mass be lost.
    (far,) = np.nonzero(unseen > np.quantile(potentials, 0.995))
    chosen = rng.choice(far, min(_PROBES, len(far)), replace=False)
    if not len(chosen):
        return Lost(0.0, 0.0, wider[:0])
    heights = np.nan_to_num(exact(wider[chosen]), nan=np.inf)
    log_total = logsumexp(potentials * (1 - surrogate.temperature))
    log_mass = size * np.log(_STRETCH) + potentials[chosen] - heights - log_total + np.log(len(far) / len(chosen))
    mass = np.exp(np.minimum(log_mass, 0)) * (heights < unseen[chosen] - np.log(5))
    variance = mass @ ((wider[chosen] - centre) / points.std(axis=0)) ** 2
    return Lost(float(mass.sum()), float(variance.max()), wider[chosen][np.argsort(-mass)])
