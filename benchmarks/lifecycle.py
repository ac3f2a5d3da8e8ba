"""The measured figures of docs/games/lifecycle.md. Times are CPU seconds, and leave out compilation.

python benchmarks/lifecycle.py convergence   the prior draws that are solved, with static and dynamic production
python benchmarks/lifecycle.py assumptions   the mode and two policies under other assumed values
python benchmarks/lifecycle.py methods       the two-step estimator and the full solution on the same simulated panels
python benchmarks/lifecycle.py growth        the time of a solve from cold, by horizon and number of firms
"""

import argparse
import time

import numpy as np
import pandas as pd

import bayesmerge as bm
from bayesmerge.errors import BayesmergeError
from bayesmerge.games.lifecycle.paper.two_step import two_step
from bayesmerge.inference.mode import find_mode


def convergence(draws=100):
    for production in ("static", "dynamic"):
        study = bm.load("sram", set={"production": production})
        resolved, game, policy = study._resolved, study.game, study.policies["free_entry"]
        anchor = game.anchor(resolved.values, study.data, policy)
        seconds, failures = [], 0
        for theta in resolved.posterior().priors.sample(1, draws):
            started = time.process_time()
            values = resolved.values | dict(zip(resolved.free, theta, strict=True))
            failures += not game.evaluate(values, study.data, policy, anchor).converged
            seconds.append(time.process_time() - started)
        print(f"{production}: {failures} of {draws} failed; median {1000 * np.median(seconds):.1f} ms", flush=True)
        print("  total surplus under protect_24, at the point values:", change(study, "protect_24", {}), flush=True)


def assumptions():
    for changes in [{}, {"cost_shock": 0.025}, {"cost_shock": 0.1}, {"elasticity": 2.516}]:
        study = bm.load("sram", set=changes)
        mode = posterior_mode(study)
        hhi = study.solve(**mode).paths["hhi"][1990]
        effects = ", ".join(f"{policy} {change(study, policy, mode)}" for policy in ("protect_24", "tax_25"))
        print(f"{changes}: decline {mode['entry_cost_decline']:.4f}, HHI {hhi:.2f}, {effects}", flush=True)


def methods(panels=5):
    settings = {"firm_panel": True}
    world, shown = bm.load("sram", set=settings), ["entry_cost", "entry_cost_decline", "entry_shock", "scrap_value"]
    rows = {("truth", 0): in_money(world, world.values)}
    for seed in range(panels):
        study = bm.load("sram", world.simulate(seed), settings)
        rows["posterior mode", seed] = in_money(study, posterior_mode(study))
        for variant in ("matched", "paper"):
            try:
                result = two_step(study.data, study.game.settings, variant=variant, industries=10, alternatives=900)
                rows[variant, seed] = result.estimates.to_dict()
            except BayesmergeError as error:
                print(f"{variant}, panel {seed}: {error}")
    print("Simulated data", pd.DataFrame(rows).T[shown].sort_index().to_string(float_format="{:.3g}".format), sep="\n")


def growth():
    for horizon, pool in [(30, 65), (30, 2000), (60, 65)]:
        study = bm.load("sram", set={"horizon": horizon, "pool": pool})
        seconds = []
        for _ in range(10):
            started = time.process_time()
            converged = bool(
                study.game.compiled_solve(study.values, study.data, study.policies["free_entry"]).converged
            )
            seconds.append(time.process_time() - started)
        print(f"horizon {horizon}, pool {pool}: {1000 * np.median(seconds):.1f} ms, converged {converged}", flush=True)


def posterior_mode(study):
    resolved = study._resolved
    return dict(zip(resolved.free, find_mode(resolved.posterior(), resolved.start).theta.tolist(), strict=True))


def in_money(study, values):
    return values | {"entry_cost": values["entry_cost"] * values["unit_cost"] * study.game.settings.output_scale}


def change(study, policy, values):
    after, before = (study.solve(name, **values).outcomes["total_surplus"] for name in (policy, "free_entry"))
    return f"{after / before - 1:+.1%}"


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (convergence, assumptions, methods, growth)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("jobs", nargs="+", choices=jobs)
    arguments = parser.parse_args()
    for name in arguments.jobs:
        jobs[name]()
