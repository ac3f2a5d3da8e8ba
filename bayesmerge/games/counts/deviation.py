"""The check of an equilibrium: what its strategies really pay, and what departing from them once would add.

It shares the grid and the primitives with the solver. It takes nobody's indifference on trust: the range of costs is
cut into pieces in which everyone's play is known, and a firm's value is found from that play.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr
from scipy.stats import binom

from bayesmerge.games import Parameters
from bayesmerge.games.counts.equilibrium import Equilibrium, entry_cost, industry_profit, licensed
from bayesmerge.games.counts.policies import CountsPolicy
from bayesmerge.games.counts.settings import CountsSettings

_MIXING_PIECES = 50


class _Pieces(NamedTuple):
    """The ranges of cost that one of n firms may meet, from cheap years to dear."""

    edges: np.ndarray  # (pieces + 1, points)
    mass: np.ndarray  # (pieces, points): the chance of each
    cost: np.ndarray  # (pieces, points): the expected cost over it
    stays: np.ndarray  # (pieces, 1): the firm's chance of staying
    company: np.ndarray  # (2, pieces, firms): how many firms it would then be one of, at each edge
    shares: np.ndarray  # (2, pieces, points): the weight of each edge


def deviation_gain(
    equilibrium: Equilibrium, parameters: Parameters, policy: CountsPolicy, settings: CountsSettings
) -> float:
    """The most that an incumbent or a potential entrant expects to gain in a year, in any state.

    It is a share of the firm's value, or of a year's fixed cost if that is more. A firm that never gains by
    deviating once never gains at all.
    """
    believed, ahead = np.asarray(equilibrium.values), settings.discount * np.asarray(equilibrium.grid.transition)
    most, shock, outlay = len(believed), float(parameters["cost_shock"]), 1 + float(entry_cost(parameters, policy))
    may_enter = np.asarray(licensed(policy, most))[:, None]
    enter_below = np.vstack([may_enter * believed / outlay, np.zeros_like(believed[0])])

    def below(cost: np.ndarray) -> np.ndarray:
        """The chance of a lower cost, and the expected cost over that range."""
        score = np.log(np.maximum(cost, 1e-300)) / shock
        return ndtr(np.array([score + shock / 2, score - shock / 2]))

    def pieces(firms: int) -> _Pieces:
        chance = np.linspace(1, 0, _MIXING_PIECES + 1)
        mixed, pure = binom.pmf(np.arange(most), firms - 1, chance[:, None]), np.eye(most)[firms - 1 :][::-1]
        edges = np.vstack([enter_below[firms:][::-1], mixed @ believed, np.full_like(believed[0], np.inf)])
        stays = np.concatenate([np.ones(len(pure)), (chance[1:] + chance[:-1]) / 2, [0.0]])[:, None]
        mass, cost = np.diff(below(edges), axis=1)
        # Where firms mix, rivals' play is that of the piece's mean cost, which lies between that of its two edges.
        along = np.clip((cost / (mass + 1e-300) - edges[:-1]) / (np.diff(edges, axis=0) + 1e-300), 0, 1)
        company = np.array([np.vstack([pure, end, mixed[-1]]) for end in (mixed[:-1], mixed[1:])])
        return _Pieces(edges, mass, cost, stays, company, np.array([1 - along, along]))

    plays = [pieces(firms) for firms in range(1, most + 1)]
    profit = np.asarray(industry_profit(parameters, policy, settings)) / np.arange(1, most + 1)
    flow = np.outer(profit, equilibrium.grid.demand) - [(play.stays * play.cost).sum(axis=0) for play in plays]
    moves = np.array([np.einsum("ecj,ecp->jp", play.company, play.shares * play.stays * play.mass) for play in plays])
    values = believed
    for _ in range(int(np.log(1e-12) / np.log(settings.discount)) + 1):
        values = (flow + np.einsum("njp,jp->np", moves, values)) @ ahead.T

    gains = []
    for edges, mass, cost, stays, company, shares in plays:
        worth = (shares * (company @ values)).sum(axis=0)
        best_mass, best_cost = below(np.clip(worth, edges[:-1], edges[1:])) - below(edges[:-1])
        payoff = worth * mass - cost
        best = np.where((stays > 0) & (stays < 1), np.maximum(payoff, 0), worth * best_mass - best_cost)
        gains.append((best - stays * payoff).sum(axis=0))
    chance, cost = below(may_enter * values / outlay) - below(enter_below[:-1])
    return float(np.max(np.maximum(gains, values * chance - outlay * cost) / np.maximum(values, 1)))
