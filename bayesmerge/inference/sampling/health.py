"""When draws can be trusted, and what to do when they cannot."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesmerge.inference.sampling.convergence import ess_bulk, ess_tail, r_hat

MAX_R_HAT = 1.01
MIN_ESS = 400
MAX_DIVERGENT_SHARE = 0.005


class Mixing(NamedTuple):
    """R-hat, and the effective sample size in the bulk and in the worse 5% tail, of each parameter."""

    r_hat: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray

    @property
    def sufficient(self) -> bool:
        return bool(np.all(self.r_hat <= MAX_R_HAT) and np.all(np.minimum(self.ess_bulk, self.ess_tail) >= MIN_ESS))


def mixing(theta: np.ndarray) -> Mixing:
    """From draws (chains, draws, parameters)."""
    columns = np.moveaxis(theta, -1, 0)
    return Mixing(*(np.array([measure(column) for column in columns]) for measure in (r_hat, ess_bulk, ess_tail)))


def sampling_warnings(names: Sequence[str], theta: np.ndarray, divergences: int, failed_solves: int) -> list[str]:
    """A sentence and a remedy for each way in which the draws cannot be trusted."""
    r_hats, bulk, tail = mixing(theta)
    draws = theta.shape[0] * theta.shape[1]
    found = []
    if not np.all(r_hats <= MAX_R_HAT):
        worst = int(np.argmax(r_hats))
        found.append(
            f"The chains disagree: R-hat is {r_hats[worst]:.3f} for {names[worst]}, above {MAX_R_HAT}. "
            "Raise sampler.warmup and sampler.draws; if it stays high, look for a second mode."
        )
    sizes, where = (tail, " in the tails") if np.all(bulk >= MIN_ESS) else (bulk, "")
    if not np.all(sizes >= MIN_ESS):
        worst = int(np.argmin(sizes))
        found.append(
            f"Too few effective draws{where}: {sizes[worst]:.0f} for {names[worst]}, below {MIN_ESS}. "
            "Raise sampler.draws, and do not use --quick for results that you report."
        )
    if divergences >= MAX_DIVERGENT_SHARE * draws:
        found.append(
            f"{divergences} of {draws} transitions diverged, so part of the posterior may be missing. "
            "Raise sampler.target_accept towards 0.99, or tighten the priors."
        )
    if failed_solves:
        found.append(
            f"The equilibrium was not found in {failed_solves} of {draws} transitions. Those proposals were rejected, "
            "so the posterior leaves them out. Tighten the priors to where the game can be solved."
        )
    return found
