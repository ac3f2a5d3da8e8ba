"""Welfare in random consolidation games, against a solve at every frontier level, number of firms and month.

`python benchmarks/consolidation_random.py [SEED] [COUNT]`. The inputs are simulated, and far wilder than a posterior.
"""

import sys

import numpy as np
import pandas as pd

import bayesmerge as bm
from bayesmerge.games.consolidation import ConsolidationGame, MergerPolicy, resolution, welfare
from bayesmerge.games.consolidation.data import reduce

MONTHS = np.arange(360)


def random_game(study, rng):
    """Any first state, a seen rise of the frontier of 0 to 18 steps, and revenue that grows or shrinks."""

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    rise, data = rng.choice([0, 5, 10, 18]), study.data
    states, frontier = np.full(len(MONTHS), rng.integers(4, 220)), 1 + np.minimum(MONTHS * rise // 240, rise)
    revenue = between(0.2, 4) * np.exp(rng.normal(0, 0.7) * (MONTHS / 180 - 1))
    reduction = reduce(study.game.settings, states, frontier, data.watched)
    values = {
        "logit_scale": between(0.1, 1.5),
        "elasticity": rng.uniform(0.9, 1.25),
        "fixed_cost": rng.uniform(0, 0.05),
        "innovation_cost": between(0.2, 2),
        "frontier_innovation_cost": between(0.3, 3),
        "merger_cost": between(0.3, 3),
        "entry_cost": between(0.1, 3),
        "trend_rate": rng.uniform(0, 0.12) * float(rise + 3) / 18,
    }
    market = data.market._replace(revenue=revenue)
    data = data._replace(states=states, frontier=frontier, market=market, reduction=reduction)
    return study.values | values, data, MergerPolicy(int(rng.integers(1, 4)))


def exact(game, values, data, policy):
    """With the game's own top, or the highest if the frontier comes near that."""
    for top in (32, 64):
        full, own = ConsolidationGame(game.settings.model_copy(update={"frontier_levels": top})).unreduced(data)
        found = full.evaluate(values, own, policy)
        if found.paths["frontier"][-1] < 23:
            break
    return found


def main(seed=0, count=200):
    first = bm.load("hdd").table.head(2)[["month"]].assign(level1=1, level2=1, level3=1, frontier=1)
    study, rng, rows = bm.load("hdd", first, {"max_firms": 9, "levels": 3}), np.random.default_rng(seed), []
    for _ in range(count):
        problem = random_game(study, rng)
        if not (truth := exact(study.game, *problem)).converged:
            continue
        settings, _, found = resolution.resolve(study.game.settings, *problem)
        size = abs(truth.outcomes["consumer_surplus"]) + truth.outcomes["producer_surplus"]
        errors = [
            float(abs(one.outcomes["total_surplus"] - truth.outcomes["total_surplus"]) / size)
            for one in (welfare.evaluate(study.game.settings, *problem), found)
        ]
        rows.append((settings.node_count if found.converged else "failed", *errors))
    table = pd.DataFrame(rows, columns=["nodes", "unchecked", "checked"])
    print(
        f"{len(table)} of {count} have an exact solve that does not overflow.", table["nodes"].value_counts(), sep="\n"
    )
    print(f"The study's nodes alone are off by over 1% of total surplus in {(~(table['unchecked'] < 0.01)).sum()}.")
    errors = table.query("nodes != 'failed'")["checked"]
    print(f"Checked, {(errors > 0.001).sum()} are off by over 0.1%; the worst by", errors.nlargest(4).tolist())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
