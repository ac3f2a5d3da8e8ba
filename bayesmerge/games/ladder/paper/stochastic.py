"""The paper's stochastic algorithm (Appendix A): firms learn the unsmoothed game by playing it.

It shares only the product market with the deterministic solver: costs are drawn afresh, no choice has a logit
shock, synergy is rounded, and states are indexed in their own way. So it is an independent check.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from bayesmerge.games.ladder.bellman import play
from bayesmerge.games.ladder.equilibrium import priced
from bayesmerge.games.ladder.paper import learning
from bayesmerge.games.ladder.policies import MergerPolicy
from bayesmerge.games.ladder.settings import LadderSettings
from bayesmerge.games.protocol import Parameters

BIAS_LIMIT = 1e-3
_EXPLORATION_BLOCK = 200_000
_MEMORY_BLOCK = 1_000_000
_play = jax.jit(play, static_argnums=0)


class LearnedEquilibrium(NamedTuple):
    """Long-run means a period under the learned strategies, and the equilibrium test of Fershtman and Pakes (2012)."""

    outcomes: dict[str, float]
    bias: float
    """The largest, over the tables of values, of the squared bias on the path of play relative to squared value."""
    passed: bool


@dataclass(frozen=True)
class Schedule:
    """How long firms learn, and from what. The rates are those of Appendix A.1.

    Attributes:
        periods: The periods of learning.
        test_periods: The periods, with values frozen, for the test and the outcomes.
        exploration: The first chance of a random action. It shrinks by `decay` every 200,000 periods.
        memory: The first cap on the visits that a value averages. It doubles every million periods.
        every_action: Whether a firm also learns what the actions that it did not take would have paid. The paper
            updates only the action taken, so a value that was unlucky early on may never be corrected.
    """

    periods: int = 20_000_000
    test_periods: int = 1_000_000
    exploration: float = 0.1
    decay: float = 0.9
    memory: int = 100
    every_action: bool = False


def learn_equilibrium(
    settings: LadderSettings,
    parameters: Parameters,
    policy: MergerPolicy,
    schedule: Schedule = Schedule(),
    *,
    start: Array | None = None,
    seed: int = 0,
) -> LearnedEquilibrium:
    """Learn, then freeze the values and test them.

    Learning starts from optimistic values (equation 14), or from `start`, a solution of the smoothed game that counts
    as `schedule.memory` visits.
    """
    ladder, size = settings.ladder, float(parameters["market_size"])
    digits = np.indices((settings.levels + 1,) * settings.max_firms).reshape(settings.max_firms, -1).T
    own, state = digits[:, 0], ladder.index(digits)
    slot = (ladder.quality[state] == own[:, None]).argmax(axis=1)
    primitives = priced(settings, parameters, policy)
    profit, consumer_surplus = np.asarray(primitives.market.profit), np.asarray(primitives.market.consumer_surplus)
    market = learning.Market(size * profit[state, slot], size * consumer_surplus[state])
    rules = _rules(settings, parameters, policy, schedule)

    if start is None:
        hope = 1.1 * market.profit.reshape(settings.levels + 1, -1) / (1 - rules.discount)
        climbs = [*range(settings.levels + 1), 0, 0]
        values = np.stack([hope[np.minimum(np.arange(len(hope)) + x, settings.levels)].ravel() for x in climbs], axis=1)
    else:
        choice, stage = jax.device_get(_play(ladder, primitives, start))
        view = ladder.view[state, slot]
        values = np.column_stack([np.asarray(start)[view, 1:], stage.value[slot, state], choice.value[view]])
    record = np.zeros((*values.shape, 3))
    record[..., 0] = 0 if start is None else schedule.memory
    quality = ladder.quality[ladder.monopoly].copy()
    rng = np.random.default_rng(seed)

    for done in range(0, schedule.periods, _EXPLORATION_BLOCK):
        exploration = schedule.exploration * schedule.decay ** (done // _EXPLORATION_BLOCK)
        memory = schedule.memory * 2.0 ** min(done // _MEMORY_BLOCK, 60)
        periods = min(_EXPLORATION_BLOCK, schedule.periods - done)
        learning.play(rules, market, values, record, quality, rng, periods, exploration, memory)

    record[:] = 0
    totals = learning.play(rules, market, values, record, quality, rng, schedule.test_periods, 0.0, 0.0)
    means = dict(zip(learning.TALLIES, (totals / schedule.test_periods).tolist(), strict=True))
    means["mean_quality"] /= max(sum(means[f"share_with_{count}_firms"] for count in range(1, 5)), 1e-300)
    means["entrant_quality"] = means.pop("entrant_steps") / max(means["entry_rate"], 1e-300)
    step_value = size * float(parameters["quality_step"]) / (1 - rules.discount)
    means["mean_consumer_surplus"] += step_value * means["innovation_rate"]

    tables = (np.s_[own > 0, :-2], np.s_[own == 0, :-2], np.s_[:, learning.MERGING], np.s_[:, learning.OPENING])
    bias = max(relative_bias(values[table], record[table]) for table in tables)
    return LearnedEquilibrium(means, bias, bias <= BIAS_LIMIT)


def relative_bias(values: np.ndarray, record: np.ndarray) -> float:
    """Squared bias over squared value, weighted by visits; `record` holds counts, sums and sums of squares."""
    seen = record[..., 0] > 1
    visits, total, squares = record[seen].T
    mean = total / visits
    sampling_variance = (squares / visits - mean**2) / (visits - 1)
    return float(visits @ ((mean - values[seen]) ** 2 - sampling_variance) / max(visits @ mean**2, 1e-300))


def _rules(
    settings: LadderSettings, parameters: Parameters, policy: MergerPolicy, schedule: Schedule
) -> learning.Rules:
    numbers = {name: float(parameters[name]) for name in learning.Rules._fields if name in parameters}
    return learning.Rules(
        levels=settings.levels,
        frontier_first=settings.frontier_first,
        fixed_cost_on_staying=settings.fixed_cost_on_staying,
        cap_binds_entrants=settings.cap_binds_entrants,
        every_action=schedule.every_action,
        min_firms=int(policy.min_firms) if policy.allow_mergers else settings.max_firms,
        protected_quality=int(policy.protected_quality),
        **numbers,
    )
