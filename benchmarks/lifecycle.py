"""The measured figures of docs/games/lifecycle.md. Times are CPU seconds, and leave out compilation.

python benchmarks/lifecycle.py convergence   the prior draws that are solved, and whether their roots are equilibria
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
        study = bm.load("sram", specification=None if production == "static" else production)
        resolved, game, policy = study._resolved, study.game, study.policies["free_entry"]
        anchor = game.anchor(resolved.values, study.data, policy)
        seconds, roots, equilibria = [], 0, 0
        for theta in resolved.posterior().priors.sample(2, draws):
            arguments = resolved.values_at(theta), study.data, policy, anchor
            started = time.process_time()
            roots += bool(game.evaluate(*arguments).converged)
            seconds.append(time.process_time() - started)
            equilibria += bool(game.compiled_solve(*arguments).converged)
        print(
            f"{production}: of {draws} prior draws, {roots} have a root and {equilibria} pass the check of output; "
            f"median {1000 * np.median(seconds):.1f} ms",
            flush=True,
        )


def methods(panels=5):
    settings = {"firm_panel": True}
    world = bm.load("sram", set=settings)
    shown = ["entry_cost", "entry_cost_decline", "entry_shock", "scrap_value"]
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


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (convergence, methods, growth)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("jobs", nargs="+", choices=jobs)
    arguments = parser.parse_args()
    for name in arguments.jobs:
        jobs[name]()
