"""The Markov chain that the industry follows, on unordered pairs of levels: symmetry halves the states."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmerge.games.scale.equilibrium import Equilibrium, Mergers, best_response, ex_ante, merger_stage
from bayesmerge.games.scale.industry import VACANT, Grid, Industry
from bayesmerge.games.scale.policies import Policy
from bayesmerge.numerics.markov import present_value, stationary_distribution
from bayesmerge.numerics.solution import Solution


class Conduct(NamedTuple):
    """What the firms do, in equilibrium or at the planner's command."""

    mergers: Mergers
    investment: Array
    """(states, M + 1, M + 1): the chance of each pair of additions, in each unordered interim state."""
    outlay: Array
    """(states,): the two firms' expected spending."""


def unordered_states(grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lower and higher level of each state, and the position (N, N) of every ordered pair among them."""
    levels = len(grid.capital)
    own, rival = (index[:-1] for index in np.triu_indices(levels))  # both places are never vacant at once
    position = np.zeros((levels, levels), int)
    position[own, rival] = position[rival, own] = np.arange(len(own))
    return own, rival, position


def equilibrium_conduct(industry: Industry, policy: Policy, equilibrium: Equilibrium) -> Conduct:
    """The conduct of firms that invest independently, each knowing only its own costs."""
    own, rival, _ = unordered_states(industry.grid)
    probability, outlay = best_response(industry, policy, equilibrium)[1]
    joint = probability[own, rival, :, None] * probability[rival, own, None, :]
    return Conduct(merger_stage(industry, policy, equilibrium), joint, (outlay + outlay.T)[own, rival])


def flow_surplus(industry: Industry, conduct: Conduct) -> tuple[Array, Array]:
    """Consumer surplus, and profit less investment, in each interim state (N, N)."""
    position = unordered_states(industry.grid)[2]
    return industry.market.consumer_surplus, industry.market.profit.sum(0) - conduct.outlay[position]


class Chain(NamedTuple):
    """A period in two halves. Its methods take and return symmetric arrays (N, N, ...)."""

    industry: Industry
    merge: Array
    """(states, states): from the start of a period to its interim state."""
    grow: Array
    """(states, states): from the interim state to the start of the next period."""
    transition: Array
    """(states, states): both halves in turn."""

    def value(self, interim_flow: Array, opening_flow: Array) -> Array:
        """The start-of-period present value of flows in the interim state and at the merger stage."""
        own, rival, position = unordered_states(self.industry.grid)
        flow = self.merge @ interim_flow[own, rival] + opening_flow[own, rival]
        return present_value(self.transition, flow, self.industry.parameters["discount"])[position]

    def interim_value(self, interim_flow: Array, opening_flow: Array) -> Array:
        """The same present value, once the merger stage is over."""
        own, rival, position = unordered_states(self.industry.grid)
        ahead = self.grow @ self.value(interim_flow, opening_flow)[own, rival]
        return interim_flow + self.industry.parameters["discount"] * ahead[position]

    def steady_state(self) -> Solution:
        """The long-run start-of-period distribution (states,) of an industry that began with no capital."""
        return stationary_distribution(self.transition, start=0)

    def ordered(self, mass: Array) -> Array:
        """A distribution (states,) spread over ordered pairs (N, N), each order as likely as the other."""
        position = unordered_states(self.industry.grid)[2]
        return (mass[position] / (2 - np.eye(len(position)))).at[VACANT, VACANT].set(0.0)


def make_chain(industry: Industry, conduct: Conduct) -> Chain:
    """The transitions that `conduct` induces."""
    own, rival, position = unordered_states(industry.grid)
    ordered = jnp.einsum("ska,skl,slb->sab", industry.landing[own], conduct.investment, industry.landing[rival])
    grow = ordered[:, own, rival] + (own != rival) * ordered[:, rival, own]
    # Picking rows is far cheaper than the product of the two halves.
    merge, transition = (ex_ante(industry, conduct.mergers, x[position])[own, rival] for x in (jnp.eye(len(own)), grow))
    return Chain(industry, merge, grow, transition)
