"""The game of counts on simulated data: `python benchmarks/counts.py methods growth bias`."""

import sys

import numpy as np
import pandas as pd
from timing import timed

import bayesmerge as bm
from bayesmerge.games.counts.paper import every_market
from bayesmerge.inference.posterior import log_likelihood_and_gradient


def gradient_cost(study: bm.Study) -> tuple[float, float]:
    """The log-likelihood, and the CPU seconds that it takes with its gradient."""
    likelihood, start = study._resolved.likelihood(), study._resolved.start
    runs = [timed(log_likelihood_and_gradient, likelihood, start) for _ in range(21)]
    return runs[0][0][0], float(np.median([seconds for _, seconds in runs]))


def methods() -> None:
    """One grid for all markets, against the authors' value iteration for each."""
    study = bm.load("theaters")
    ours, seconds = gradient_cost(study)
    theirs, slow = timed(every_market.log_likelihood, study.values, study.data, study.game.settings)
    print(f"One grid: {ours:.5f} in {1000 * seconds:.1f} ms with its gradient")
    print(f"Every market: {theirs:.5f} in {slow:.1f} s without, {slow / seconds:,.0f} times as long")


def growth() -> None:
    """More markets, a higher cap, and the unobserved effect."""
    table = bm.load("theaters").table
    many = pd.concat(table.assign(market=table["market"] + f"-{copy}") for copy in range(10))
    cases = {
        "573 markets": bm.load("theaters"),
        "5,730 markets": bm.load("theaters", many),
        "a cap of 40 firms": bm.load("theaters", set={"max_firms": 40}),
        "a market effect": bm.load("theaters", set={"market_effect": True}),
    }
    seconds = pd.Series({name: gradient_cost(study)[1] for name, study in cases.items()})
    print(pd.DataFrame({"ms a gradient": 1000 * seconds, "ratio": seconds / seconds.iloc[0]}).round(1))


def bias(spreads: tuple[float, ...] = (0.6, 1.0), panels: int = 5) -> None:
    """Estimates with and without the market effect that made the data: their mean and spread over panels."""
    for spread in spreads:
        compare(bm.load("theaters", set={"market_effect": True, "market_spread": spread, "covariates": []}), panels)


def compare(truth: bm.Study, panels: int) -> None:
    quick, rows = {"covariates": [], "sampler.mode_starts": 0}, {("truth", 0): truth.values}
    for seed in range(panels):
        for name, modelled in (("left out", False), ("put in", True)):
            study = bm.load("theaters", truth.simulate(seed), quick | {"market_effect": modelled})
            rows[name, seed] = study.estimate(likelihood_ratio=False).estimates
    table = pd.DataFrame(rows).T
    table = table.assign(**{f"profit_{n} / profit_1": table[f"profit_{n}"] / table["profit_1"] for n in (2, 3, 4)})
    summary = table.groupby(level=0).agg(["mean", "std"]).T.unstack().round(3)
    print(f"{panels} simulated panels", summary.to_string(), sep="\n")


if __name__ == "__main__":
    for name in sys.argv[1:] or ["methods", "growth"]:
        {"methods": methods, "growth": growth, "bias": bias}[name]()
