"""How the time and memory of loading a study grow with its rows: `python benchmarks/reading.py`."""

import tempfile
import time
import tracemalloc
from pathlib import Path

import pandas as pd

import bayesmerge as bm


def cost(study: str, path: Path) -> tuple[float, float]:
    """CPU seconds, and peak megabytes in a second pass, since tracing memory is slow."""
    started = time.process_time()
    bm.load(study, path)
    seconds = time.process_time() - started
    tracemalloc.start()
    bm.load(study, path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


def growth(study: str) -> pd.DataFrame:
    usual = bm.load(study).table
    with tempfile.TemporaryDirectory() as folder:
        costs = {}
        for copies in (1, 10):
            table = pd.concat(usual.assign(market=usual["market"] + f"-{copy}") for copy in range(copies))
            table.to_csv(path := Path(folder, "panel_simulated.csv"), index=False)
            costs[f"{len(table):,} simulated rows"] = cost(study, path)
    result = pd.DataFrame(costs, ["seconds", "megabytes"]).T
    result.loc["ratio"] = result.iloc[1] / result.iloc[0]
    return result.round(2)


if __name__ == "__main__":
    print(pd.concat({study: growth(study) for study in ("clubs", "duopoly", "buyouts")}))
