"""What an equilibrium leads to, by exact propagation of the state distribution.

The chain is watched where a panel sees it: after investment, as the merger stage opens. From there a period runs
through mergers and the product market to the next round of entry, exit and investment.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmerge.games.ladder.bellman import play, primitives_of, product_market, slot_probabilities
from bayesmerge.games.ladder.investment import expected_outlay
from bayesmerge.games.ladder.mergers import MergerStage
from bayesmerge.games.ladder.policies import MergerPolicy
from bayesmerge.games.ladder.settings import LadderSettings
from bayesmerge.games.ladder.states import Ladder
from bayesmerge.games.protocol import Parameters
from bayesmerge.numerics.markov import present_value, propagate, stationary_distribution

MEASURES = {
    "consumer_surplus": "Consumer surplus (present value a market)",
    "producer_surplus": "Producer surplus (present value a market)",
    "total_surplus": "Total surplus (present value a market)",
    "innovation_rate": "Innovation (steps of the frontier a period)",
    "entry_rate": "Entry (share of periods)",
    "merger_rate": "Mergers (share of periods)",
    "firms": "Firms in the product market",
    "mean_consumer_surplus": "Consumer surplus a period",
    "entrant_quality": "Entrants' mean quality (steps)",
}


class Industry(NamedTuple):
    """The equilibrium as a Markov chain."""

    transition: Array
    """(S, S)."""
    flows: dict[str, Array]
    """(S,) each: expectations over the period that opens in a state."""
    mergers: MergerStage
    monopoly: int
    """The state with one firm, at the frontier. Where history matters for ever, the long run is that from here."""


def industry(settings: LadderSettings, parameters: Parameters, policy: MergerPolicy, action_value: Array) -> Industry:
    """The transitions and flows of the equilibrium `action_value`. The logit shocks count in nobody's surplus."""
    ladder = settings.ladder
    primitives = primitives_of(settings, parameters, policy)
    choice, stage = play(ladder, primitives, action_value)
    strategy = slot_probabilities(ladder, choice.probability)
    invested, invested_advance = _investment_transition(ladder, strategy, primitives.depreciation)

    chance = stage.probability[:, None] * primitives.rules.carried
    merged = jnp.diag(stage.no_merger).at[np.arange(len(ladder.quality)), ladder.after_merger.state].add(chance)
    merged_advance = (chance * ladder.after_merger.advance).sum(axis=(0, 1))

    market = product_market(ladder, parameters).value
    active = ladder.quality > 0
    firms = active.sum(axis=1)
    steps = strategy[..., 1:] @ np.arange(ladder.levels + 1)
    by_state = {
        "firms": firms,
        "total_quality": ladder.quality.sum(axis=1),
        "entry_rate": (strategy[..., 1:].sum(axis=-1) * ~active).sum(axis=1),
        "exit_rate": 1 - jnp.where(active, 1 - strategy[..., 0], 1.0).prod(axis=1),
        "investment": steps.sum(axis=1),
        "leader_investment": steps[:, 0] * active[:, 0],
        "entrant_steps": (steps * ~active).sum(axis=1),
        "innovation_rate": invested_advance,
        "static_consumer_surplus": parameters["market_size"] * market.consumer_surplus,
        "profit": parameters["market_size"] * market.profit.sum(axis=1),
        "outlay": (expected_outlay(primitives.menu, action_value)[ladder.view] * ladder.acts).sum(axis=1),
        **{f"share_with_{count}_firms": firms == count for count in range(1, 5)},
    }
    flows = {name: merged @ value for name, value in by_state.items()}

    # A step of the frontier lifts the outside good too, so consumers keep it for ever (section 2.2).
    discount = primitives.discount
    step_value = parameters["market_size"] * parameters["quality_step"] / (1 - discount)
    static, advance, outlay = flows.pop("static_consumer_surplus"), flows["innovation_rate"], flows.pop("outlay")
    operating = flows["profit"] - parameters["fixed_cost"] * flows["firms"] - stage.cost
    flows |= {
        "merger_rate": stage.probability.sum(axis=0),
        "innovation_rate": merged_advance + advance,
        "mean_consumer_surplus": static + step_value * (merged_advance + advance),
        # Investment belongs to the next period, which matters once flows are discounted.
        "consumer_surplus": static + step_value * (merged_advance + discount * advance),
        "producer_surplus": operating - discount * outlay,
    }
    return Industry(merged @ invested, flows, stage, ladder.monopoly)


def outcomes(chain: Industry, last_state: Array | np.ndarray, discount: Array) -> dict[str, Array]:
    """Present values from the markets' last observed states, then long-run means.

    Consumer surplus is in utility, as in the paper; the total counts a unit of it as a unit of money.
    """
    flow = jnp.stack([chain.flows["consumer_surplus"], chain.flows["producer_surplus"]], axis=1)
    consumers, producers = present_value(chain.transition, flow, discount)[last_state].mean(axis=0)
    values = {"consumer_surplus": consumers, "producer_surplus": producers, "total_surplus": consumers + producers}
    means, _ = long_run(chain)
    return values | {name: means[name] for name in MEASURES if name not in values}


def paths(chain: Industry, last_state: Array | np.ndarray, horizon: int) -> dict[str, Array]:
    """Expected series from the markets' last observed states."""
    start = jnp.zeros(len(chain.transition)).at[last_state].add(1 / len(last_state))
    mass = propagate(chain.transition, start, horizon)
    return {
        name: mass @ chain.flows[name] for name in ("innovation_rate", "entry_rate", "firms", "mean_consumer_surplus")
    }


def long_run(chain: Industry) -> tuple[dict[str, Array], Array]:
    """The long-run mean of every flow, and the state distribution behind it; NaN if that is not verified."""
    stationary = stationary_distribution(chain.transition, chain.monopoly)
    mass = jnp.where(stationary.converged, stationary.value, jnp.nan)
    means = {name: mass @ flow for name, flow in chain.flows.items() if name != "consumer_surplus"}
    means["mean_producer_surplus"] = means.pop("producer_surplus")
    means["mean_quality"] = means.pop("total_quality") / means["firms"]
    means["entrant_quality"] = means.pop("entrant_steps") / jnp.maximum(means["entry_rate"], 1e-300)
    return means, mass


def _investment_transition(ladder: Ladder, strategy: Array, depreciation: Array) -> tuple[Array, Array]:
    """The transition (S, S) through entry, exit, investment and depreciation, and the frontier's mean advance."""
    landing = ladder.after_investment
    shock = jnp.stack([1 - depreciation, depreciation])[:, None]
    state, advance = (jnp.asarray(table.reshape(2, -1)) for table in (landing.state, landing.advance))

    def one_state(slots: tuple[Array, Array]) -> tuple[Array, Array]:
        chance, cell = jnp.ones(1), jnp.zeros(1, int)
        for probability, reached in zip(*slots, strict=True):
            chance = jnp.outer(chance, probability).ravel()
            cell = (cell[:, None] * (2 * ladder.levels + 1) + reached).ravel()
        row = jnp.zeros(len(ladder.quality)).at[state[:, cell]].add(shock * chance)
        return row, (shock * chance * advance[:, cell]).sum()

    return jax.lax.map(one_state, (strategy, jnp.asarray(ladder.reached)))
