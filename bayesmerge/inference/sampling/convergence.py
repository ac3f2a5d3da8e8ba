"""R-hat and effective sample sizes of (chains, draws), after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

They equal ArviZ's, which a test checks. Importing ArviZ for them would add a tenth to a short run.
"""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata


def r_hat(draws: np.ndarray) -> float:
    """The larger of rank-normalised split R-hat in location and in scale. One chain is compared in quarters."""
    halves = _halves(_halves(draws) if len(draws) == 1 else draws)
    ratios = []
    for scores in map(_normal_scores, (halves, np.abs(halves - np.median(halves)))):
        with np.errstate(all="ignore"):
            ratios.append(scores.mean(axis=1).var(ddof=1) / scores.var(axis=1, ddof=1).mean())
    return float(np.sqrt(1 - 1 / halves.shape[1] + np.max(ratios)))


def ess_bulk(draws: np.ndarray) -> float:
    return _effective_size(_normal_scores(_halves(draws)))


def ess_tail(draws: np.ndarray) -> float:
    """That of the 5% or of the 95% quantile, whichever is smaller."""
    return min(_effective_size(1.0 * _halves(draws <= end)) for end in np.quantile(draws, [0.05, 0.95]))


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    return ndtri((rankdata(draws).reshape(draws.shape) - 3 / 8) / (draws.size + 1 / 4))


def _effective_size(chains: np.ndarray) -> float:
    """By Geyer's initial monotone sequence, with disagreement between the chains counted as correlation."""
    if np.ptp(chains) == 0:
        return float(chains.size)
    length, means = chains.shape[1], chains.mean(axis=1)
    power = np.abs(np.fft.rfft(chains - means[:, None], 2 * length)) ** 2
    covariance = np.fft.irfft(power.mean(axis=0))[:length] / length
    correlation = 1 - (covariance[0] * length / (length - 1) - covariance) / (covariance[0] + means.var(ddof=1))
    correlation[0] = 1
    pairs = correlation[: 2 * max((length - 1) // 2, 1)].reshape(-1, 2).sum(axis=1)
    count = int(np.argmax(np.append(pairs[:-1] <= 0, True)))
    rest = correlation[2 * count] if pairs[count] >= 0 else max(correlation[2 * count], 0)
    time = 2 * np.minimum.accumulate(pairs[:count]).sum() - 1 + rest
    return float(chains.size / np.maximum(time, 1 / np.log10(chains.size)))
