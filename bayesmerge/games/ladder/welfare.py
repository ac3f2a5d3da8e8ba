"""What an equilibrium leads to, by exact propagation of the state distribution.

The chain is watched where a panel sees it: after investment, as the merger stage opens. From there a period runs
through mergers and the product market to the next round of entry, exit and investment.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmerge.games.ladder.bellman import Primitives, bargain, slot_probabilities
from bayesmerge.games.ladder.investment import Choice, choose
from bayesmerge.games.ladder.mergers import MergerStage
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
_PATHS = ("innovation_rate", "entry_rate", "firms", "mean_consumer_surplus")


class Industry(NamedTuple):
    """The equilibrium as a Markov chain."""

    transition: Array
    """(S, S)."""
    flows: dict[str, Array]
    """(S,) each: expectations over the period that opens in a state."""
    strategy: Array
    """(S, N, L + 2)."""
    mergers: MergerStage


class Measured(NamedTuple):
    """All that is reported of one equilibrium."""

    outcomes: dict[str, Any]
    paths: dict[str, Any]
    means: dict[str, Any]
    """The long-run mean of every flow; NaN if the distribution behind it is not verified."""
    mass: Any
    """(S,): that distribution. Where history matters for ever, it is the one from a monopoly at the frontier."""
    chain: Industry


def measure(
    settings: LadderSettings,
    parameters: Parameters,
    primitives: Primitives,
    action_value: Any,
    last_state: Any = None,
) -> Measured:
    """The equilibrium's results, with present values and paths from the markets' `last_state` or else a monopoly.

    Every use shares one compiled program, whatever the data and the number of cost types.
    """
    states = np.array([settings.ladder.monopoly]) if last_state is None else last_state
    arrays = states.__array_namespace__()
    start = (states[:, None] == arrays.arange(len(settings.ladder.quality))).mean(axis=0, dtype=float)
    used = {name: parameters[name] * np.ones(()) for name in ("market_size", "quality_step", "fixed_cost")}
    choice = _choose(primitives.menu, action_value)
    return _measure(settings, used, primitives._replace(menu=None), choice, start)  # type: ignore[arg-type]


_choose = jax.jit(choose)


@partial(jax.jit, static_argnums=0)
def _measure(
    settings: LadderSettings, parameters: Parameters, primitives: Primitives, choice: Choice, start: Array
) -> Measured:
    chain = _industry(settings, parameters, primitives, choice)
    means, mass = _long_run(chain, settings.ladder.monopoly)
    # Consumer surplus is in utility, as in the paper; the total counts a unit of it as a unit of money.
    flow = jnp.stack([chain.flows["consumer_surplus"], chain.flows["producer_surplus"]], axis=1)
    consumers, producers = start @ present_value(chain.transition, flow, primitives.discount)
    values = {"consumer_surplus": consumers, "producer_surplus": producers, "total_surplus": consumers + producers}
    outcomes = values | {name: means[name] for name in MEASURES if name not in values}
    spread = propagate(chain.transition, start, settings.horizon)
    return Measured(outcomes, {name: spread @ chain.flows[name] for name in _PATHS}, means, mass, chain)


def _industry(settings: LadderSettings, parameters: Parameters, primitives: Primitives, choice: Choice) -> Industry:
    """The transitions and flows. The logit shocks count in nobody's surplus."""
    ladder = settings.ladder
    stage = bargain(ladder, primitives, choice)
    strategy = slot_probabilities(ladder, choice.probability)
    invested, invested_advance = _investment_transition(ladder, strategy, primitives.depreciation)

    chance = stage.probability[:, None] * primitives.rules.carried
    merged = jnp.diag(stage.no_merger).at[np.arange(len(ladder.quality)), ladder.after_merger.state].add(chance)
    merged_advance = (chance * ladder.after_merger.advance).sum(axis=(0, 1))

    market, active = primitives.market, ladder.quality > 0
    firms = active.sum(axis=1)
    steps = strategy[..., 1:] @ np.arange(ladder.levels + 1)
    entry = (strategy[..., 1:].sum(axis=-1) * ~active).sum(axis=1)
    by_state = {
        "firms": firms,
        "mean_quality": ladder.quality.sum(axis=1) / np.maximum(firms, 1),
        "entry_rate": entry,
        "exit_rate": 1 - jnp.where(active, 1 - strategy[..., 0], 1.0).prod(axis=1),
        "investment": steps.sum(axis=1),
        "leader_investment": steps[:, 0] * active[:, 0],
        "entrant_steps": (steps * ~active).sum(axis=1),
        "innovation_rate": invested_advance,
        "static_consumer_surplus": parameters["market_size"] * market.consumer_surplus,
        "profit": parameters["market_size"] * market.profit.sum(axis=1),
        "outlay": (choice.outlay[ladder.view] * ladder.acts).sum(axis=1),
        **{f"share_with_{count}_firms": firms == count for count in range(1, 5)},
        **{f"entry_with_{count}_firms": entry * (firms == count) for count in range(1, 4)},
    }
    flows = dict(zip(by_state, jnp.stack(list(by_state.values())) @ merged.T, strict=True))

    # A step of the frontier lifts the outside good too, so consumers keep it for ever (section 2.2).
    discount = primitives.discount
    step_value = parameters["market_size"] * parameters["quality_step"] / (1 - discount)
    static, advance, outlay = flows.pop("static_consumer_surplus"), flows["innovation_rate"], flows.pop("outlay")
    fixed_cost = 0.0 if settings.fixed_cost_on_staying else parameters["fixed_cost"]  # Otherwise part of the outlay.
    operating = flows["profit"] - fixed_cost * flows["firms"] - stage.cost
    flows |= {
        "merger_rate": stage.probability.sum(axis=0),
        "innovation_rate": merged_advance + advance,
        "mean_consumer_surplus": static + step_value * (merged_advance + advance),
        # Investment belongs to the next period, which matters once flows are discounted.
        "consumer_surplus": static + step_value * (merged_advance + discount * advance),
        "producer_surplus": operating - discount * outlay,
    }
    return Industry(merged @ invested, flows, strategy, stage)


def _long_run(chain: Industry, start: int) -> tuple[dict[str, Array], Array]:
    stationary = stationary_distribution(chain.transition, start)
    mass = jnp.where(stationary.converged, stationary.value, jnp.nan)
    means = {name: mass @ flow for name, flow in chain.flows.items() if name != "consumer_surplus"}
    means["mean_producer_surplus"] = means.pop("producer_surplus")
    means["mean_quality"] /= jnp.maximum(sum(means[f"share_with_{count}_firms"] for count in range(1, 5)), 1e-300)
    for count in range(1, 4):
        means[f"entry_with_{count}_firms"] /= jnp.maximum(means[f"share_with_{count}_firms"], 1e-300)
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
