"""When a fit is healthy, and what to do when it is not."""

from collections.abc import Sequence

import numpy as np

from bayesmerge.inference.arviz_compat import ess_bulk, r_hat

MAX_R_HAT = 1.01
MIN_ESS = 400
MAX_DIVERGENT_SHARE = 0.005


def mixing(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and bulk effective sample size of each parameter, from draws (chains, draws, parameters)."""
    columns = np.moveaxis(theta, -1, 0)
    return np.array([r_hat(column) for column in columns]), np.array([ess_bulk(column) for column in columns])


def well_mixed(r_hats: np.ndarray, sizes: np.ndarray) -> bool:
    """Whether every parameter meets both thresholds."""
    return bool(np.all(r_hats <= MAX_R_HAT) and np.all(sizes >= MIN_ESS))


def sampling_warnings(names: Sequence[str], theta: np.ndarray, divergences: int, failed_solves: int) -> list[str]:
    """A sentence and a remedy for each way in which the draws cannot be trusted."""
    r_hats, sizes = mixing(theta)
    draws = theta.shape[0] * theta.shape[1]
    found = []
    if not np.all(r_hats <= MAX_R_HAT):
        worst = int(np.argmax(r_hats))
        found.append(
            f"The chains disagree: R-hat is {r_hats[worst]:.3f} for {names[worst]}, above {MAX_R_HAT}. "
            "Raise sampler.warmup and sampler.draws; if it stays high, look for a second mode."
        )
    if not np.all(sizes >= MIN_ESS):
        worst = int(np.argmin(sizes))
        found.append(
            f"Too few effective draws: {sizes[worst]:.0f} for {names[worst]}, below {MIN_ESS}. "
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
