"""A panel drawn from the equilibrium, and a panel's summary series."""

from itertools import count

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
    synergy, depreciation = float(parameters["synergy"]), float(parameters["depreciation"])
    rows = []
    for market, (state, first, periods) in enumerate(
        zip(data.first_state, data.first_period, data.periods, strict=True)
    ):
        quality, names = ladder.quality[state], count(1)
        firms = np.array([next(names) if level else 0 for level in quality])
        for period in range(first, first + periods):
            state, bought_by = ladder.index(quality), {}
            pair = rng.choice(merger.shape[1], p=merger[state])
            merged = quality
            if pair < len(ladder.pairs):
                # Slots put the older of two equal firms first, and that one buys.
                buyer, seller = ladder.pairs[pair]
                bought_by[seller] = str(firms[buyer])
                merged = ladder.after_merger.quality[pair, rng.binomial(quality[seller], synergy), state]
            rows += [(market + 1, period, firms[i], quality[i], bought_by.get(i, "")) for i in np.flatnonzero(quality)]

            firms, state = firms[np.lexsort((firms, -merged))], ladder.index(merged)
            actions = [rng.choice(len(chances), p=chances) for chances in strategy[state]]
            reached = ladder.reached[state, np.arange(ladder.firms), actions]
            firms[(ladder.quality[state] == 0) & (reached > 0)] = 0
            firms = np.array(
                [firm or (next(names) if level else 0) for firm, level in zip(firms, reached, strict=True)]
            )
            quality, _ = ladder.settle(reached, np.array(int(rng.random() < depreciation)))
            order = np.lexsort((firms, -quality))
            quality, firms = quality[order], firms[order]
    return pd.DataFrame(rows, columns=[column.name for column in PANEL.columns])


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
