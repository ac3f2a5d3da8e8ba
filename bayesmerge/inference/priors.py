"""Priors written as text, such as `Normal(8, 3)`. The text is parsed and never evaluated."""

import ast
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpyro import distributions
from numpyro.distributions import Distribution
from scipy import stats

from bayesmerge.errors import InputError, unknown


class _Family(NamedTuple):
    build: Callable[..., Distribution]
    arguments: tuple[str, ...]
    positive: tuple[str, ...]
    optional: tuple[str, ...] = ()


_FAMILIES = {
    "Normal": _Family(distributions.Normal, ("loc", "scale"), ("scale",)),
    "LogNormal": _Family(distributions.LogNormal, ("loc", "scale"), ("scale",)),
    "HalfNormal": _Family(distributions.HalfNormal, ("scale",), ("scale",)),
    "TruncatedNormal": _Family(distributions.TruncatedNormal, ("loc", "scale"), ("scale",), ("low", "high")),
    "StudentT": _Family(distributions.StudentT, ("df", "loc", "scale"), ("df", "scale")),
    "Uniform": _Family(distributions.Uniform, ("low", "high"), ()),
    "Beta": _Family(distributions.Beta, ("concentration1", "concentration0"), ("concentration1", "concentration0")),
    "Gamma": _Family(distributions.Gamma, ("concentration", "rate"), ("concentration", "rate")),
    "InverseGamma": _Family(distributions.InverseGamma, ("concentration", "rate"), ("concentration", "rate")),
    "Exponential": _Family(distributions.Exponential, ("rate",), ("rate",)),
}


def parse_prior(text: str, place: str = "prior") -> Distribution:
    """The NumPyro distribution that `text` names, with NumPyro's own argument names and order."""
    malformed = InputError(
        f"{place}: cannot read the prior {text!r}. Write a name and plain numbers with decimal points, "
        'as in "Normal(0, 1.5)" or "TruncatedNormal(1, 0.5, low=0)".'
    )
    try:
        call = ast.parse(text.strip().replace("\N{MINUS SIGN}", "-"), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise malformed from None
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
        raise malformed
    spelt = call.func.id.replace("_", "").lower()
    name = next((name for name in _FAMILIES if name.lower() == spelt), None)
    if name is None:
        raise unknown("prior", call.func.id, _FAMILIES, place)
    family = _FAMILIES[name]
    allowed = family.arguments + family.optional
    nodes = dict(zip(allowed, call.args, strict=False)) | {str(word.arg): word.value for word in call.keywords}
    if len(nodes) != len(call.args) + len(call.keywords) or not set(family.arguments) <= set(nodes) <= set(allowed):
        raise InputError(f"{place}: {text!r} has the wrong arguments. Write {name}({', '.join(allowed)}).")
    try:
        values = {argument: float(ast.literal_eval(node)) for argument, node in nodes.items()}
    except (ValueError, TypeError, OverflowError):
        raise malformed from None
    for argument, value in values.items():
        if not math.isfinite(value) or (argument in family.positive and value <= 0):
            wanted = "positive" if argument in family.positive else "finite"
            raise InputError(f"{place}: in {text!r}, {argument} is {value:g}. Make it {wanted}.")
    if values.get("low", -math.inf) >= values.get("high", math.inf):
        raise InputError(f"{place}: in {text!r}, low is not below high. Swap them or widen the range.")
    return family.build(**{argument: np.float64(value) for argument, value in values.items()}, validate_args=False)


def support(prior: Distribution) -> tuple[float, float]:
    """The lowest and highest value that a prior allows."""
    return (
        float(getattr(prior.support, "lower_bound", -math.inf)),
        float(getattr(prior.support, "upper_bound", math.inf)),
    )


def scipy_twin(prior: Any) -> Any:
    """The same distribution in SciPy, for quantiles and plots: NumPyro would compile a small program for each."""
    match prior:
        case distributions.Normal():
            return stats.norm(prior.loc, prior.scale)
        case distributions.LogNormal():
            return stats.lognorm(prior.scale, scale=np.exp(prior.loc))
        case distributions.HalfNormal():
            return stats.halfnorm(scale=prior.scale)
        case distributions.StudentT():
            return stats.t(float(prior.df), prior.loc, prior.scale)
        case distributions.Uniform():
            return stats.uniform(prior.low, float(prior.high) - float(prior.low))
        case distributions.Beta():
            return stats.beta(prior.concentration1, prior.concentration0)
        case distributions.Gamma():
            return stats.gamma(prior.concentration, scale=1 / float(prior.rate))
        case distributions.InverseGamma():
            return stats.invgamma(prior.concentration, scale=prior.rate)
        case distributions.Exponential():
            return stats.expon(scale=1 / float(prior.rate))
    loc, scale = float(prior.base_dist.loc), float(prior.base_dist.scale)  # A truncated normal.
    return stats.truncnorm(*((np.array(support(prior)) - loc) / scale), loc, scale)
