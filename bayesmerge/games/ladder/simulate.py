"""A panel drawn from the equilibrium, and a panel's summary series."""

import numpy as np
import pandas as pd

from bayesmerge.games.ladder.data import PANEL, LadderData
from bayesmerge.games.ladder.mergers import MergerStage
from bayesmerge.games.ladder.states import Ladder
from bayesmerge.games.protocol import Parameters


def simulate(
    ladder: Ladder,
    parameters: Parameters,
    strategy: np.ndarray,
    stage: MergerStage,
    data: LadderData,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Run each market forward from its first state; `strategy` is (S, N, L + 2)."""
    merger = np.vstack([stage.probability, stage.no_merger]).T
    markets, slots = np.arange(len(data.periods)), np.arange(ladder.firms)
    quality, firms = ladder.quality[data.first_state], np.tile(slots + 1, (len(markets), 1))
    named = np.count_nonzero(quality, axis=1)
    periods = []
    for elapsed in range(data.periods.max()):
        state = ladder.index(quality)
        pair = _draw(merger[state], rng)
        deals = np.flatnonzero(pair < len(ladder.pairs))
        buyer, seller = ladder.pairs[pair[deals]].T
        bought_by = np.zeros_like(firms)
        bought_by[deals, seller] = firms[deals, buyer]
        present = (quality > 0) & (elapsed < data.periods)[:, None]
        columns = markets[:, None] + 1, data.first_period[:, None] + elapsed, firms, quality, bought_by
        periods.append(np.stack(np.broadcast_arrays(*columns), axis=-1)[present])

        carried = rng.binomial(quality[deals, seller], float(parameters["synergy"]))
        quality[deals] = ladder.after_merger.quality[pair[deals], carried, state[deals]]
        quality, firms = _best_first(quality, firms)
        state = ladder.index(quality)
        reached = ladder.reached[state[:, None], slots, _draw(strategy[state], rng)]
        entered = (quality == 0) & (reached > 0)
        named += entered.any(axis=1)
        shock = rng.binomial(1, float(parameters["depreciation"]), len(markets))
        quality, firms = _best_first(ladder.settle(reached, shock)[0], np.where(entered, named[:, None], firms))
    table = pd.DataFrame(np.concatenate(periods), columns=[column.name for column in PANEL.columns])
    table["acquired_by"] = table["acquired_by"].astype(str).replace("0", "")
    return table.sort_values(["market", "period", "firm"], ignore_index=True)


def _draw(probabilities: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return (rng.random((*probabilities.shape[:-1], 1)) >= probabilities.cumsum(axis=-1)[..., :-1]).sum(axis=-1)


def _best_first(quality: np.ndarray, firms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort each market's slots. The older of two equal firms comes first, and so is the buyer if they merge."""
    order = np.lexsort((firms, -quality))
    return np.take_along_axis(quality, order, axis=1), np.take_along_axis(firms, order, axis=1)


def summaries(table: pd.DataFrame) -> dict[str, pd.Series]:
    """Means over markets, by period."""
    first_seen = table.groupby(["market", "firm"])["period"].transform("min")
    opening = table.groupby("market")["period"].transform("min")
    events = table.assign(
        firms=1,
        entries=(table["period"] == first_seen) & (table["period"] > opening),
        acquisitions=table["acquired_by"].fillna("") != "",
    )
    by_market = events.groupby(["period", "market"])[["firms", "entries", "acquisitions"]].sum()
    return {**dict(by_market.groupby("period").mean().items()), "quality": table.groupby("period")["quality"].mean()}
