"""The one rule that turns draws into an interval, and the Monte Carlo error of its ends."""

from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from bayesmerge.errors import InputError

MEDIAN_AND_ENDS = (0.5, 0.025, 0.975)
MAX_END_ERROR = 0.1
"""The largest Monte Carlo error of an end of a headline interval in a healthy fit, as a share of its width."""


def tails(level: float) -> list[float]:
    """The quantiles of an equal-tailed interval."""
    if np.ndim(level) or np.asarray(level).dtype.kind != "f" or not 0 < level < 1:
        raise InputError(f"the interval level is {level!r}. Give a share between 0 and 1, such as 0.95.")
    return [(1 - level) / 2, (1 + level) / 2]


def quantiles(draws: np.ndarray, shares: Sequence[float]) -> np.ndarray:
    """Quantiles (shares, ...) of draws (draws, ...), leaving NaN out.

    The k-th of n draws is the k / (n + 1) quantile, since a further draw falls below it with just that chance. Beyond
    the first and the last, where an interval from few draws must reach, the rule goes on as for a normal sample.
    """
    ordered, count = _ordered(draws)
    share = np.reshape(shares, (-1,) + (1,) * count.ndim)
    inside = np.clip(share, 1 / (count + 1), count / (count + 1))
    position = np.clip(inside * (count + 1) - 1, 0, count - 1)
    below, above = (np.take_along_axis(ordered, step(position).astype(int), 0) for step in (np.floor, np.ceil))
    result = below + position % 1 * (above - below)
    if np.any(inside != share):
        freedom = np.maximum(count - 1, 1)
        spread = np.sqrt(np.nansum((ordered - np.nansum(ordered, 0) / count) ** 2, 0) / freedom * (1 + 1 / count))
        result = result + spread * (stdtrit(freedom, share) - stdtrit(freedom, inside))
    return result


def end_errors(draws: np.ndarray, level: float) -> np.ndarray:
    """The Monte Carlo standard errors (2, ...) of an interval's ends, from draws (draws, ...) in the chains' order.

    A quantile's error is that of the share beyond it, over the density there. The density comes from the gaps between
    neighbouring draws, each times its rank, which are alike throughout an exponential tail.
    """
    share, errors = tails(level)[0], []
    for side in (draws, -draws):
        ordered, count = _ordered(side)
        rank = np.arange(1, len(side)).reshape((-1,) + (1,) * count.ndim)
        reach = np.maximum(3 * np.sqrt(share * count), 7)
        near = (np.abs(rank - share * count) <= reach) & (rank <= count / 2 + share * count)
        scale = np.nansum(near * rank * np.diff(ordered, axis=0), 0) / np.maximum(near.sum(0), 1)
        beyond = side <= quantiles(side, [max(share, 0.05)])[0]
        error = scale * np.sqrt((1 - share) / share * autocorrelation_time(beyond) / count)
        errors.append(np.where(count > 1, error, np.nan))
    return np.array(errors)


def autocorrelation_time(series: np.ndarray) -> np.ndarray:
    """How many successive draws (draws, ...) are worth one independent one: Geyer's initial positive sequence."""
    centred, count = series - series.mean(axis=0), len(series)
    covariance = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * count, axis=0)) ** 2, axis=0)[: count // 2 * 2]
    if not len(covariance):
        return np.ones(series.shape[1:])
    correlation = covariance / np.where(covariance[0] > 0, covariance[0], np.inf)
    pairs = correlation[::2] + correlation[1::2]
    # Past the first pair, one within its own noise of zero ends the sum.
    real = np.cumprod(pairs[1:] > np.sqrt(2 / count), axis=0)
    return np.maximum(2 * (pairs[0] + np.sum(pairs[1:] * real, axis=0)) - 1, 1)


def _ordered(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorted with NaN last, and how many come before those; at least one, so that a column of NaN gives NaN."""
    ordered = np.sort(np.asarray(draws, float), axis=0)
    return ordered, np.asarray(np.maximum(np.sum(~np.isnan(ordered), axis=0), 1))
