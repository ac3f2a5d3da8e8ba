"""Panels drawn from the likelihood."""

import numpy as np
import pandas as pd

from bayesmerge.games.protocol import Parameters
from bayesmerge.games.scale.data import FIRMS, Panel
from bayesmerge.games.scale.industry import VACANT
from bayesmerge.games.scale.model import Choices


def simulate(choices: Choices, parameters: Parameters, template: Panel, rng: np.random.Generator) -> pd.DataFrame:
    """A history with the template's markets and periods, each unbroken run starting from the template's state."""
    merger_chance, cumulative = np.asarray(choices.merger), np.cumsum(np.asarray(choices.investment), axis=-1)
    entry, survival = float(parameters["entry_probability"]), 1 - float(parameters["depreciation"])
    opening, merger = np.array(template.opening), np.zeros(len(template.period), int)
    operating, investment = np.zeros_like(opening), np.zeros_like(opening)

    rows = np.flatnonzero(~np.roll(template.continues, 1))
    while rows.size:  # all runs advance together, a period at a time
        held = opening[rows]
        merged = rng.random(rows.size) < merger_chance[held[:, 0], held[:, 1]]
        buyer = np.arange(2) == held.argmax(1)[:, None]
        held = np.where(merged[:, None], np.where(buyer, held.sum(1, keepdims=True), VACANT), held)
        held[(held == VACANT) & (rng.random((rows.size, 1)) < entry)] = 0
        thresholds = cumulative[held, held[:, ::-1]]
        added = (rng.random((rows.size, 2, 1)) * thresholds[..., -1:] > thresholds).sum(-1)
        merger[rows], operating[rows], investment[rows] = merged, held, added

        kept = np.where(held == VACANT, VACANT, rng.binomial(np.maximum(held + added, 0), survival))
        continuing = np.asarray(template.continues)[rows]
        rows = rows[continuing] + 1
        opening[rows] = kept[continuing]

    def columns(name: str, values: np.ndarray, levels: np.ndarray) -> dict[str, pd.Series]:
        return {
            f"{name}{i}": pd.Series(values[:, i - 1], dtype="Int64").mask(levels[:, i - 1] == VACANT) for i in FIRMS
        }

    return pd.DataFrame(
        {
            "market": [f"m{number + 1:03d}" for number in np.asarray(template.market)],
            "period": template.period,
            **columns("capital", opening, opening),
            "merger": merger,
            **columns("operating", operating, operating),
            **columns("investment", investment, operating),
        }
    )
