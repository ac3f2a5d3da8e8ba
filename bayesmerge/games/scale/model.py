"""The distribution of a panel given the equilibrium, conditional on each market's first state.

Uniform costs give many moves a probability of exactly zero, so one surprising row would rule a parameter value out.
Each choice therefore slips with probability `error_rate`. Firms do not foresee slips, and welfare leaves them out.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from bayesmerge.games.protocol import Site
from bayesmerge.games.scale.data import Panel
from bayesmerge.games.scale.equilibrium import Equilibrium, merger_stage, permitted
from bayesmerge.games.scale.industry import VACANT, Grid, Industry
from bayesmerge.games.scale.policies import MergerPolicy

_SLIP_DECAY = 0.5


class Choices(NamedTuple):
    """The chances of what is observed, slips included."""

    merger: Array
    """(N, N), by start-of-period state."""
    investment: Array
    """(N, N, M + 1), by interim state."""


def _slips(grid: Grid) -> np.ndarray:
    """(N, M + 1, M + 1): where a slip from each intended investment lands. Each unit further is half as likely."""
    added = np.arange(grid.target.shape[1])
    distance = np.abs(added[:, None] - added)
    room = grid.room[:, None, None]
    weight = _SLIP_DECAY**distance * (added <= room) * ((distance > 0) | (room == 0))
    return weight / weight.sum(-1, keepdims=True)


def observed_choices(industry: Industry, policy: MergerPolicy, equilibrium: Equilibrium) -> Choices:
    """A slip reverses the merger decision, where the policy permits one, or moves investment to a nearby amount."""
    error = industry.parameters["error_rate"]
    merger = merger_stage(industry, policy, equilibrium).probability
    intended = jnp.maximum(equilibrium.investment, 0.0)  # the solver's tolerance can leave a zero just below zero
    return Choices(
        merger + error * permitted(industry, policy) * (1 - 2 * merger),
        (1 - error) * intended + error * jnp.einsum("ork,okl->orl", intended, _slips(industry.grid)),
    )


def sites(industry: Industry, choices: Choices, panel: Panel) -> dict[str, Site]:
    """Three observations a row: merger and entry; both firms' investment; the capital that survives."""
    opening, operating = jnp.asarray(panel.opening), jnp.asarray(panel.operating)
    merger = choices.merger[opening[:, 0], opening[:, 1]]
    entry = industry.parameters["entry_probability"]
    filled = jnp.where((opening == VACANT).any(1), entry, 1.0)
    structure = jnp.stack([(1 - merger) * filled, 1 - filled, merger * entry, merger * (1 - entry)], axis=-1)

    present = operating != VACANT
    built = jnp.where(present, operating + panel.investment, 0)
    seen = panel.continues[:, None] & (built > 0)
    survivors = jnp.where(seen, jnp.roll(opening, -1, axis=0), 0)
    return {
        "merger_and_entry": Site(dist.Categorical(structure), 2 * panel.merger + ~present.all(1)),
        "investment": Site(
            dist.Categorical(choices.investment[operating, operating[:, ::-1]]), panel.investment, present * 1.0
        ),
        "surviving_capital": Site(dist.Binomial(built, 1 - industry.parameters["depreciation"]), survivors, seen * 1.0),
    }
