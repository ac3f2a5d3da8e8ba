"""The check of an equilibrium: each firm's own dynamic programme, in NumPy that shares nothing with the solver."""

import numpy as np
from scipy.special import entr

from bayesmerge.games.entry.data import EntryData, activity_patterns
from bayesmerge.games.entry.policies import EntryPolicy
from bayesmerge.games.protocol import Parameters


def deviation_gain(
    active: np.ndarray, parameters: Parameters, data: EntryData, policy: EntryPolicy, discount: float, effect: float
) -> float:
    """The largest value that a firm gains, in any state, by its best reply to the probabilities `active`.

    They are those of one market type, which adds `effect` to profit.
    """
    firms, sizes, patterns = data.firms, len(data.size_transition), activity_patterns(data.firms)
    active, gains = active.reshape(sizes, len(patterns), firms), [0.0]
    for firm in set(range(firms)) - {policy.removed_firm - 1}:
        inside = patterns[:, firm] == 1
        rivals = np.ones((sizes, len(patterns), inside.sum()))  # The chance of each pattern of the others.
        for rival in set(range(firms)) - {firm}:
            rivals *= np.where(patterns[inside, rival], active[..., rival, None], 1 - active[..., rival, None])
        profit = (
            parameters[f"fixed_effect_{firm + 1}"]
            + effect
            + parameters["size_effect"] * np.arange(1, sizes + 1)[:, None]
            - parameters["competition"] * rivals @ np.log(patterns[inside].sum(axis=1))
            - parameters["entry_cost"] * (1 - policy.entry_subsidy) * ~inside
        )
        own = active[..., firm]
        values, change = np.zeros((sizes, len(patterns), 2)), np.inf  # Of its strategy, and of its best reply.
        while change > 1e-13:
            ahead = discount * np.tensordot(data.size_transition, values, 1)
            out, stay = rivals @ ahead[:, ~inside], rivals @ ahead[:, inside] + profit[..., None]
            played = (1 - own) * out[..., 0] + own * stay[..., 0] + entr(own) + entr(1 - own)
            improved = np.stack([played, np.logaddexp(out[..., 1], stay[..., 1])], -1)
            values, change = improved, np.abs(improved - values).max() / (1 + np.abs(values).max())
        gains.append(np.max(values[..., 1] - values[..., 0]))
    return float(np.max(gains))
