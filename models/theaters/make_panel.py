"""Draws the simulated panel: `python models/theaters/make_panel.py`. Its towns are invented."""

from pathlib import Path

import numpy as np
import pandas as pd

import bayesmerge as bm

TOWNS, YEARS = 573, range(2000, 2010)
REGIONS = [
    "new_england", "mid_atlantic", "east_north_central", "west_north_central", "south_atlantic",
    "east_south_central", "west_south_central", "mountain", "pacific",
]  # fmt: skip

rng = np.random.default_rng(1)
towns = pd.DataFrame(
    {
        "market": np.arange(TOWNS) + 1,
        "firms": 0,
        "population": rng.lognormal(np.log(44_000), 0.5, TOWNS),
        "income": rng.lognormal(np.log(34_000), 0.18, TOWNS).round(-1),
        "region": rng.choice(REGIONS, TOWNS),
    }
)
design = towns.merge(pd.DataFrame({"year": YEARS}), how="cross")
design["population"] *= rng.lognormal(0, 0.012, len(design))
# A market effect of no size draws each town's first year from the long run, and changes nothing else.
panel = bm.load("theaters", design, {"market_effect": True, "market_spread": 0}).simulate(seed=1)
panel.round().astype({"population": int, "income": int}).to_csv(
    Path(__file__).with_name("panel_simulated.csv"), index=False
)
