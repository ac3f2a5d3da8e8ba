"""How the time and memory of reading a table grow with its rows: `python benchmarks/reading.py`."""

import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import bayesmerge as bm

WRITERS: dict[str, Callable[[pd.DataFrame, Path], Any]] = {
    "csv": partial(pd.DataFrame.to_csv, index=False),
    "csv.gz": partial(pd.DataFrame.to_csv, index=False),
    "feather": pd.DataFrame.to_feather,
    "dta": pd.DataFrame.to_stata,
    "xlsx": lambda table, path: table.set_index(["market", "period"]).to_excel(path),  # With merged cells.
}
CASES = [("clubs", "csv"), ("buyouts", "csv"), *(("duopoly", suffix) for suffix in WRITERS)]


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


def growth(study: str, suffix: str) -> dict[str, float]:
    """The cost of a study's simulated panel, and how many times that ten copies of it cost."""
    usual, costs = bm.load(study).table, []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"panel_simulated.{suffix}")
        for copies in (1, 10):
            parts = (usual.assign(market=usual["market"] + f"-{copy}") for copy in range(copies))
            WRITERS[suffix](pd.concat(parts, ignore_index=True), path)
            if copies == 1:
                bm.load(study, path)  # The format's library is imported.
            costs.append(cost(study, path))
    (seconds, megabytes), tenfold = costs
    ratios = {"time at ten times": tenfold[0] / seconds, "memory at ten times": tenfold[1] / megabytes}
    return {"rows": len(usual), "seconds": seconds, "megabytes": megabytes, **ratios}


if __name__ == "__main__":
    print(pd.DataFrame({case: growth(*case) for case in CASES}).T.round(2).to_string())
