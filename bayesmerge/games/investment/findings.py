"""Sentences that belong beside any answer of this game."""

from typing import Any

import numpy as np

from bayesmerge.games.investment.path.explain import exits, listed, restriction
from bayesmerge.games.investment.path.primitives import primitives
from bayesmerge.games.investment.policies import MergerPolicy, capital_under, industry_under
from bayesmerge.games.investment.remedies import NO_MERGER, Remedy
from bayesmerge.games.protocol import Parameters

_SWING = 1.25


def who_stays(parameters: Parameters, data: Any, policy: MergerPolicy, capital: Any) -> list[str]:
    """Who quits on the path `capital` (firms, years), or who would if firms were not held in the market."""
    industry = industry_under(parameters, data, policy)
    game, path, names = primitives(industry), np.log(capital).T.copy(), data.competitors(policy.merger)
    if data.settings.firms_may_quit:
        return exits(game, path, names, data.merger_year)
    return [restriction(game, path, names, float(industry.capital_unit))]


def stayer_findings(parameters: Parameters, data: Any) -> dict[str, str]:
    """`who_stays` without the merger and with it, by title."""
    found = {}
    for side, policy in {"without": NO_MERGER, "with": MergerPolicy(merger=True)}.items():
        capital, _, converged = capital_under(parameters, data, policy)
        if converged and (sentences := who_stays(parameters, data, policy, capital)):
            lead = f"{side.capitalize()} the merger, at the central values:"
            found[f"Who stays {side} the merger"] = " ".join([lead, *sentences])
    return found


def capital_swing(parameters: Parameters, data: Any) -> list[str]:
    """A warning if, before a proposed merger, capital is so far from a steady path that it moves a long way anyway."""
    capital, _, converged = capital_under(parameters, data, NO_MERGER)
    if getattr(data, "completed", False) or not converged:
        return []
    revenue = primitives(industry_under(parameters, data, NO_MERGER)).revenue
    relative = capital / capital[:, :1] / (revenue / revenue[0])
    furthest = relative[np.arange(len(capital)), np.abs(np.log(relative)).argmax(axis=1)]
    moves = zip(data.competitors(False), furthest, strict=True)
    swings = [f"{name} {ratio - 1:+.0%}" for name, ratio in moves if not 1 / _SWING < ratio < _SWING]
    if not swings:
        return []
    return [
        f"Warning: capital would swing even without the merger. Relative to the size of the market it moves by: "
        f"{listed(swings)}. The merger is measured against that future. If you do not expect it, {data.steadier}."
    ]


def divestiture(remedy: Remedy, probability: float) -> str:
    """What `smallest_remedy` found for the long run."""
    buyers = listed([name for name, part in remedy.divest.items() if part > 5e-4] or ["a rival"])
    safe = f"safe for consumers with probability {probability:.0%}"
    if remedy.probability < probability:
        return (
            f"No divestiture up to {remedy.size:.0%} of the parties' capital is {safe}. At that size, sold to "
            f"{buyers}, consumers are no worse off in {remedy.probability:.0%} of the draws."
        )
    if remedy.size == 0:
        return f"No divestiture is needed: the merger as it stands is {safe}."
    return f"The smallest divestiture that is {safe} is {remedy.size:.1%} of the parties' capital, sold to {buyers}."
