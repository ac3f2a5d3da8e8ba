"""How much of the posterior is the prior: power-scaling, and the contraction from prior to posterior."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpyro.distributions import Distribution
from scipy.special import ndtri

from bayesmerge.formatting import number
from bayesmerge.inference.priors import scipy_twin, support
from bayesmerge.numerics.intervals import autocorrelation_time

SENSITIVE = 0.15
LOOSE = 0.5
_FEWEST_DRAWS = 10
_CONFLICT, _LEAST_REMOVED = 3.0, 0.25  # The second keeps noise from passing for a conflict where the data say nothing.


def prior_sensitivity(
    parameters: pd.DataFrame, changes: pd.DataFrame, log_prior: pd.Series, log_likelihood: pd.Series
) -> dict[str, Any]:
    """How far each column moves when the prior, or the likelihood, is raised to a power. Rows are draws.

    The derivative of E[f] in the log of the power is cov(f, log density). We take it for the mean and for the log
    standard deviation, both in standard deviations, and report their norm for a doubling. For a normal posterior
    centred on its prior, the threshold is passed when the prior holds 43% of the precision. The alarm needs it to be
    passed by two Monte Carlo errors.
    """

    def rows(table: pd.DataFrame) -> dict[str, dict[str, float]]:
        found = {}
        for name, draws in table.items():
            if draws.count() > _FEWEST_DRAWS and draws.std() > 1e-9 * draws.abs().max():
                prior, error = _movement(draws, log_prior)
                found[str(name)] = {
                    "prior": prior,
                    "prior_error": error,
                    "likelihood": _movement(draws, log_likelihood)[0],
                }
        return found

    found = {"parameters": rows(parameters), "welfare": rows(changes)}
    everything = found["parameters"] | found["welfare"]
    above = sorted(
        (n for n, row in everything.items() if row["prior"] > SENSITIVE), key=lambda n: -everything[n]["prior"]
    )
    sensitive = [name for name in above if everything[name]["prior"] > SENSITIVE + 2 * everything[name]["prior_error"]]
    sentence = (
        f"Doubling the weight of the priors moves no parameter or welfare change by {SENSITIVE} standard deviations"
    )
    sentence += f", though there are too few draws to be sure of {', '.join(above[:5])}." if above else "."
    if sensitive:
        more = f" and {len(sensitive) - 5} more" if len(sensitive) > 5 else ""
        sentence = (
            f"The priors matter for {', '.join(sensitive[:5])}{more}: doubling their weight moves the posterior by up "
            f"to {everything[sensitive[0]]['prior']:.2f} standard deviations. Defend those priors, or show others too."
        )
    return {"alarm": bool(sensitive), "sentence": sentence, "threshold": SENSITIVE, **found}


def prior_conflicts(
    priors: Mapping[str, Distribution], draws: np.ndarray, bounds: tuple[np.ndarray, np.ndarray]
) -> list[str]:
    """A caution if the data pull a parameter where its prior all but rules it out, as one for another industry may.

    In the prior's normal scores, the posterior mean varies over data sets by the variance that the data remove. A prior
    that peaks at one of the game's own `bounds` is in no conflict with `draws` (draws, parameters) that pile up there.
    """
    found = []
    for (name, prior), values, *limits in zip(priors.items(), draws.T, *bounds, strict=True):
        twin, median = scipy_twin(prior), np.median(values)
        scores = ndtri(twin.cdf(values).clip(1e-15, 1 - 1e-15))
        surprise = scores.mean() / np.sqrt(max(1 - scores.var(), _LEAST_REMOVED))
        side = int(surprise > 0)
        expected = support(prior)[side] == limits[side] and twin.pdf(median) >= twin.pdf(twin.median())
        if abs(surprise) > _CONFLICT and not expected:
            found.append(f"{name} {('down', 'up')[side]} to {number(median, 3)}")
    caution = (
        f"The data contradict the priors: they pull {', '.join(found)}, and the prior holds the result back. "
        "Check the data's units, or widen that prior and fit again."
    )
    return [caution] if found else []


def identification(posterior: pd.DataFrame, prior: pd.DataFrame) -> dict[str, Any]:
    """What the data added, from draws on the sampler's unbounded scale.

    A combination, in prior standard deviations, is loose when it keeps over half of its prior variance.
    """
    standard = (posterior - prior.mean()) / prior.std()
    parameters = {
        str(name): {"contraction": 1 - float(draws.var()), "shift": float(draws.mean())}
        for name, draws in standard.items()
    }
    variances, vectors = np.linalg.eigh(standard.cov())
    loose: list[dict[str, Any]] = []
    for variance, vector in zip(variances[::-1], vectors.T[::-1], strict=True):
        if variance > LOOSE:
            weights = pd.Series(vector * np.sign(vector[np.abs(vector).argmax()]), standard.columns)
            weights = weights[weights.abs().sort_values(ascending=False).index]
            loose.append({"variance_kept": float(variance), "weights": weights[weights.abs() >= 0.25].to_dict()})
    removed = np.floor(100 - 100 * variances[-1])
    sentence = f"The data remove at least {removed:.0f}% of the prior variance of every combination of parameters."
    if loose:
        names = "; ".join(" ".join(f"{w:+.1f} {name}" for name, w in entry["weights"].items()) for entry in loose)
        sentence = f"These combinations keep over half of their prior variance, so they rest on the priors: {names}."
    return {"alarm": bool(loose), "sentence": sentence, "parameters": parameters, "loose_combinations": loose}


def _movement(draws: pd.Series, log_density: pd.Series) -> tuple[float, float]:
    """The movement and its Monte Carlo error.

    On normal scores the two covariances are regression coefficients, which are far less noisy than sample covariances.
    """
    draws = draws.dropna()
    scores = ndtri((draws.rank().to_numpy() - 0.5) / len(draws))
    terms = np.column_stack([np.ones(len(scores)), scores, scores**2])
    solver, density = np.linalg.pinv(terms), log_density.loc[draws.index].to_numpy()
    coefficients = solver @ density
    size = np.hypot(*coefficients[1:])
    influence = (coefficients[1:] / (size or 1)) @ solver[1:] * (density - terms @ coefficients)
    # Scores have unit variance by construction, which hides the error in the draws' own spread.
    influence += (coefficients[1:] ** 2 @ [0.5, 1]) / (size or 1) * (scores**2 - 1) / len(scores)
    return float(np.log(2) * size), float(np.log(2) * np.sqrt(influence @ influence * autocorrelation_time(influence)))
