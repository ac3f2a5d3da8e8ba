"""The check of an equilibrium: each firm's own dynamic programme, in plain loops that share nothing with the solver."""

from itertools import product

import numpy as np
from scipy.special import entr

from bayesmerge.games.entry.data import EntryData
from bayesmerge.games.entry.policies import EntryPolicy
from bayesmerge.games.protocol import Parameters


def deviation_gain(
    active: np.ndarray, parameters: Parameters, data: EntryData, policy: EntryPolicy, discount: float
) -> float:
    """The largest value that a firm gains, in any state, by its best reply to the probabilities `active`."""
    states, firms = active.shape
    gains = [0.0]
    for firm in set(range(firms)) - {policy.removed_firm - 1}:
        payoff, moves = np.zeros((2, states)), np.zeros((2, states, states))
        for state, pattern in product(range(states), range(2**firms)):
            size, before = divmod(state, 2**firms)
            chance = np.prod(
                [p if pattern >> rival & 1 else 1 - p for rival, p in enumerate(active[state]) if rival != firm]
            )
            choice = pattern >> firm & 1
            moves[choice, state, pattern :: 2**firms] += chance * data.size_transition[size]
            if choice:
                payoff[1, state] += chance * (
                    parameters[f"fixed_effect_{firm + 1}"]
                    + parameters["size_effect"] * (size + 1)
                    - parameters["competition"] * np.log(pattern.bit_count())
                    - parameters["entry_cost"] * (1 - policy.entry_subsidy) * (1 - (before >> firm & 1))
                )
        mix = np.stack([1 - active[:, firm], active[:, firm]])
        own_moves = np.einsum("cs,cst->st", mix, moves)
        value = np.linalg.solve(np.eye(states) - discount * own_moves, (mix * payoff + entr(mix)).sum(0))
        best, change = value, np.inf
        while change > 1e-11:
            improved = np.logaddexp(*(payoff + discount * moves @ best))
            best, change = improved, np.abs(improved - best).max() / (1 + np.abs(best).max())
        gains.append(np.max(best - value))
    return float(np.max(gains))
