"""The measured figures of docs/games/scale.md. Times are CPU seconds, and leave out compilation.

python benchmarks/scale.py monte-carlo       speed and accuracy against the paper's algorithm
python benchmarks/scale.py paper-error       the `error` column of the study's published.csv
python benchmarks/scale.py growth            a solve as the grid grows
"""

import argparse
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from timing import timed

import bayesmerge as bm
from bayesmerge.games.scale import ScaleGame, ScaleSettings, compiled
from bayesmerge.games.scale.chain import Conduct, unordered_states
from bayesmerge.games.scale.equilibrium import merger_stage
from bayesmerge.games.scale.industry import make_industry
from bayesmerge.games.scale.paper.monte_carlo import iterate_by_simulation
from bayesmerge.games.scale.paper.replicate import MARKETS, POLICIES, printed_statistics


def simulated_statistics(settings, industry, policy, run):
    """What the paper would print of the strategies at which its algorithm stopped."""
    own, rival, _ = unordered_states(industry.grid)
    investment, mergers = run.equilibrium.investment, merger_stage(industry, policy, run.equilibrium)
    joint = investment[own, rival, :, None] * investment[rival, own, None, :]
    conduct = Conduct(mergers, joint, (run.outlay + run.outlay.T)[own, rival])
    return printed_statistics(settings, industry.parameters, conduct, run.equilibrium, False)


def paper_error(study, _):
    """Each statistic's root mean square error under the paper's algorithm, over its three markets and three regimes.

    The paper raises its draws from 3,000 to at most 192,000, without saying how far: 24,000 is their geometric mean.
    """
    settings, errors = study.game.settings, []
    for seed, (market, name) in enumerate(
        product(("small", "intermediate", "large"), ("none", "all", "markov_aggregate"))
    ):
        industry, policy = compiled.industry_at(settings, study.values | MARKETS[market]), POLICIES[name]
        run = iterate_by_simulation(industry, policy, samples=24_000, seed=seed)
        if not run.converged:
            raise SystemExit(f"the paper's algorithm did not converge under {name}")
        found = compiled.solve(settings, industry, policy, None).value
        conduct = compiled.conduct(settings, industry, policy, found)
        exact = printed_statistics(settings, industry.parameters, conduct, found, False)
        means, effects = jax.tree.map(np.subtract, simulated_statistics(settings, industry, policy, run), exact)
        if name == "none":  # Figure 14 is drawn under the ban, which has no time to a merger.
            means |= {f"Figure 14: {k}": np.sqrt(np.mean(gap[1:11, 1:11] ** 2)) for k, gap in effects.items()}
            del means["periods_to_merger"]
        errors.append(means)
    return np.sqrt((pd.DataFrame(errors, dtype=float) ** 2).mean())


def monte_carlo(study, name):
    """Both methods start cold. Errors are from the paper's algorithm continued with 4 times as many fresh draws."""
    game, values, policy = study.game, study.values, study.policies[name]
    industry, exact = make_industry(values, game.settings), study.solve(name)
    seconds = np.median([timed(game.equilibrium, values, None, policy)[1] for _ in range(9)])
    iterate_by_simulation(industry, policy, max_steps=1)
    paper, paper_seconds = timed(iterate_by_simulation, industry, policy)
    reference = iterate_by_simulation(industry, policy, samples=2**16, seed=1, start=paper.equilibrium, tolerance=1e-4)
    if not (paper.converged and reference.converged):
        raise SystemExit(f"the paper's algorithm did not converge under {name}")
    target, reached = (
        float(simulated_statistics(game.settings, industry, policy, run).means["total_surplus"])
        for run in (reference, paper)
    )
    return pd.Series(
        {
            "seconds": seconds,
            "paper_seconds": paper_seconds,
            "speed_up": paper_seconds / seconds,
            "value_error": float(jnp.abs(exact.solution().value.value - reference.equilibrium.value).max()),
            "paper_value_error": float(jnp.abs(paper.equilibrium.value - reference.equilibrium.value).max()),
            "aggregate_error": exact.outcomes["total_surplus"] - target,
            "paper_aggregate_error": reached - target,
            "deviation_gain": exact.deviation_gain(),
        }
    )


def growth(study, name):
    """A cold solve as the grid grows."""
    seconds = {}
    for top in (20, 40):
        arguments = (ScaleGame(ScaleSettings(max_capital=top)).equilibrium, study.values, None, study.policies[name])
        seconds[f"{(top + 1) ** 2} states"] = np.median([timed(*arguments)[1] for _ in range(6)][1:])
    return pd.Series(seconds)


if __name__ == "__main__":
    jobs = {"monte-carlo": monte_carlo, "paper-error": paper_error, "growth": growth}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("policy", nargs="?", default="all", help="a policy of the study duopoly")
    asked = parser.parse_args()
    print(jobs[asked.job](bm.load("duopoly"), asked.policy).to_string(float_format="{:.4g}".format))
