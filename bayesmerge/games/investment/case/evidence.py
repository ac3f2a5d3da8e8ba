"""What the facts say about the elasticity: margins are noisy readings of share over elasticity."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro.distributions import LogNormal, Normal

from bayesmerge.errors import InputError
from bayesmerge.games.investment.case.facts import Facts
from bayesmerge.games.protocol import Evidence, Parameters, Site

_HIGHEST_MARGIN, _HIGHEST_MARGIN_SPREAD = 0.8, 0.035
_FURTHEST_TOGETHER = (1 / 3.5, 5.0)
_FURTHEST_ALONE = 10.0
_SURPRISE = 3.0


def observe(parameters: Parameters, facts: Facts) -> Evidence:
    """The known margins, and the fact that costs are positive: margins far above 80% are all but ruled out."""
    elasticity, known = parameters["market_elasticity"], jnp.isfinite(facts.margins)
    margins = LogNormal(jnp.log(facts.shares / elasticity), parameters["margin_noise"])
    excess = jnp.maximum(_least_elasticity(facts) / elasticity - _HIGHEST_MARGIN, 0.0)
    sites = {
        "margin": Site(margins, jnp.where(known, facts.margins, 1.0), known.astype(float)),
        "positive_costs": Site(Normal(excess[None], _HIGHEST_MARGIN_SPREAD), jnp.zeros(1)),
    }
    return Evidence(sites, jnp.array(True))


def _least_elasticity(facts: Facts) -> Any:
    """Below it the largest firm's cost would be negative, or no price would clear the merged market."""
    largest, mean = facts.shares.max(), facts.shares.sum() / (len(facts.shares) - 1)
    return (largest + mean + abs(largest - mean)) / 2  # The greater, for NumPy and JAX alike.


def implied_elasticities(facts: Facts) -> pd.Series:
    """By firm with a known margin."""
    return pd.Series(facts.shares / facts.margins, facts.firms).dropna()


def check_elasticity(parameters: Parameters, facts: Facts) -> None:
    """Refuse an elasticity that cannot go with the shares."""
    elasticity, least = parameters["market_elasticity"], float(_least_elasticity(facts))
    if elasticity <= least:
        raise InputError(
            f"market_elasticity is {elasticity:g}, which cannot go with these shares: a Cournot margin is share over "
            f"elasticity, and would reach 100%. Raise its value and its prior to above {least:.2f}."
        )


def check_margins(parameters: Parameters, facts: Facts) -> None:
    """Refuse margins that no error of measurement could reconcile with the elasticity."""
    implied, elasticity = implied_elasticities(facts), parameters["market_elasticity"]
    if implied.empty:
        return
    gaps, together = np.log(implied / elasticity), float(np.exp(np.log(implied).mean()))
    low, high = _FURTHEST_TOGETHER
    possible = max(low * elasticity, facts.shares.max()) < together < high * elasticity
    if possible and gaps.abs().max() < np.log(_FURTHEST_ALONE):
        return
    firm = facts.firms.index(gaps.abs().idxmax())
    share, margin = facts.shares[firm], facts.margins[firm]
    other = f" Or move the value and the prior of market_elasticity towards {together:.2g}."
    raise InputError(
        f"the margin of {facts.firms[firm]}, {margin:.1%}, cannot go with a market elasticity near {elasticity:g}. A "
        f"Cournot margin is share over elasticity, so with a share of {share:.1%} it implies an elasticity of "
        f"{share / margin:.2g}, and about {share / elasticity:.1%} would be expected. Check that it is (price - "
        "variable cost) / price, in the same unit as the other margins, or leave the cell empty."
        + (other if together > facts.shares.max() and not possible else "")
    )


def surprising_margins(parameters: Parameters, facts: Facts) -> list[str]:
    """A caution for each margin that is more than three standard deviations from the model's."""
    gaps = np.log(implied_elasticities(facts) / parameters["market_elasticity"])
    return [
        f"The margin of {firm} is {np.exp(-gap):.2g} times what its share implies at the estimated elasticity. Check "
        "the figure, or raise margin_noise; if it is right, this market may not be one of quantity competition."
        for firm, gap in gaps[gaps.abs() > _SURPRISE * parameters["margin_noise"]].items()
    ]
