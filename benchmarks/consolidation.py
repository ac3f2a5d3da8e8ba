"""Speed and accuracy of the study `hdd`. Times are CPU seconds, and ratios are within one run.

python benchmarks/consolidation.py speed [RUN]     # against the paper's algorithm, a plain full solve
python benchmarks/consolidation.py growth          # how the cost grows with firms and months
python benchmarks/consolidation.py accuracy RUN    # the reduction against the full solve, across a posterior
python benchmarks/consolidation.py samplers [RUN]  # the surrogate's posterior against NUTS on the solver
python benchmarks/consolidation.py readings        # what each reading of the paper does to Tables 6 and 7

RUN is a folder from `bayesmerge run hdd`.
"""

import json
import resource
import sys
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from consolidation_plain import plain_solver
from timing import timed

import bayesmerge as bm
from bayesmerge.games.consolidation import MergerPolicy
from bayesmerge.games.consolidation.compiled import CompiledSolve
from bayesmerge.games.consolidation.lattice import space_of
from bayesmerge.games.consolidation.paper.replicate import summary
from bayesmerge.games.consolidation.primitives import pose
from bayesmerge.inference.arviz_compat import ess_bulk
from bayesmerge.inference.mode import Mode
from bayesmerge.inference.posterior import log_likelihood_and_gradient, pointwise_log_likelihood
from bayesmerge.inference.sampling.nuts import SamplerOptions, sample_nuts
from bayesmerge.inference.sampling.surrogate import sample_surrogate
from bayesmerge.runs.fit import anchored_mode
from bayesmerge.tasks.runner import Runner

STUDY = bm.load("hdd")
RESOLVED, POLICY = STUDY._resolved, STUDY.policies["threshold_3"]


def posterior_draws(run):
    posterior = bm.open_fit(run).idata.posterior
    return np.stack([posterior[name].to_numpy() for name in RESOLVED.free], -1)


def speed(run=None):
    likelihood, (game, data) = RESOLVED.likelihood(), STUDY.game.unreduced(STUDY.data)
    jobs = {
        "value and gradient": lambda: log_likelihood_and_gradient(likelihood, RESOLVED.start),
        "value": lambda: pointwise_log_likelihood(likelihood, RESOLVED.start),
        "one policy's welfare": lambda: float(STUDY.game.evaluate(STUDY.values, STUDY.data, POLICY).residual),
    }
    solver = plain_solver(STUDY, POLICY)
    for job in jobs.values():
        job()
    before = {name: [timed(job)[1] for _ in range(5)] for name, job in jobs.items()}
    values, plain = timed(solver)
    print(f"plain full solve: {plain:.1f} s")
    for name, job in jobs.items():
        seconds = np.median(before[name] + [timed(job)[1] for _ in range(5)])
        print(f"{name}: {seconds:.3f} s, {plain / seconds:.0f} times faster")
    counts = np.bincount(STUDY.table.query("event == 'start'")["level"].astype(int) - 1)
    ours = game.evaluate(STUDY.values, data, POLICY).outcomes["firm_value"]
    print(f"mean firm value, plain less the unreduced kernel: {counts @ values / counts.sum() - ours:.1e}")
    print(f"peak memory, with the unreduced solve: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB")
    if run:
        seconds = json.loads((Path(run) / "run.json").read_text())["seconds"]
        print(f"the saved run: {seconds:.0f} s by the clock, or {seconds / plain:.1f} plain solves")


def growth():
    """The kernel on every state, as the firms and the horizon grow."""
    starts = STUDY.table.query("event == 'start'").head(4)
    history = pd.concat([starts, starts.head(1).assign(event="end")])
    for firms, last_year in ((7, 2025), (13, 2025), (19, 2025), (13, 2055)):
        study = bm.load("hdd", history, {"max_firms": firms, "end_month": f"{last_year}-12"})
        settings, data = study.game.settings, study.data
        problem = jax.jit(pose, static_argnums=0)(settings, study.values, data.market, POLICY, data.reduction.wide)

        def both(settings=settings, problem=problem):
            solved = CompiledSolve(space_of(settings), problem)
            return solved.gradient(np.ones_like(solved.gains))

        seconds, states = min(timed(both)[1] for _ in range(2)), len(space_of(settings).position)
        print(f"{firms} firms, {states} counts by level, {len(data.states)} months: {seconds:.2f} s with the gradient")


def accuracy(run):
    """At the draws that are lowest and highest in each parameter, and six more."""
    draws, reduced = np.concatenate(posterior_draws(run)), RESOLVED.likelihood()
    game, data = STUDY.game.unreduced(STUDY.data)
    full = replace(reduced, game=game, data=data)
    chosen = np.unique([*draws.argmin(0), *draws.argmax(0), *np.linspace(0, len(draws) - 1, 6).astype(int)])
    errors = [
        abs(np.sum(pointwise_log_likelihood(reduced, theta)["move"] - pointwise_log_likelihood(full, theta)["move"]))
        for theta in draws[chosen]
    ]
    print(f"log-likelihood error at {len(errors)} draws: median {np.median(errors):.1e}, largest {max(errors):.1e}")
    changes = {}
    for label, (one, own) in {"interpolated": (STUDY.game, STUDY.data), "full": (game, data)}.items():
        found = {n: one.evaluate(STUDY.values, own, MergerPolicy(n)).outcomes for n in (1, 3, 6)}
        changes[label] = {
            (name, n): float(found[n][name] - found[3][name]) for name in ("total_surplus", "mergers") for n in (1, 6)
        }
    print("changes from threshold 3 at the point values", pd.DataFrame(changes), sep="\n")


def samplers(run=None):
    """Against a saved run at full size; without one, on a game of five firms and five years."""
    if run:
        posterior, surrogate = RESOLVED.posterior(), posterior_draws(run)
        points = np.asarray(posterior.priors.unconstrain(np.concatenate(surrogate)))
        mode = Mode(points.mean(0), np.linalg.cholesky(np.cov(points.T)), None, None)  # tunes NUTS, and no more
        options = SamplerOptions(chains=1, warmup=15, draws=125, extend=0, target_accept=0.75)
    else:
        small = {"max_firms": 5, "baseline": "threshold_1", "revenue": 0.4, "decline_month": "2025-01"}
        start = bm.load("hdd", Path(__file__).parent / "calibration" / "hdd_start_simulated.csv", small)
        posterior, mode = anchored_mode(bm.load("hdd", start.simulate(seed=0), small)._resolved, Runner())
        options = SamplerOptions(chains=1, warmup=100, draws=2500, extend=0)
        corrected = sample_surrogate(posterior, mode, options, 0, Runner())
        surrogate = corrected.theta
        print(corrected.record)
    direct, seconds = timed(sample_nuts, posterior, mode, options, 1, Runner())
    print(f"NUTS on the solver: {seconds:.0f} s, {direct.record['gradients']} gradients")
    table = {}
    for name, *pair in zip(RESOLVED.free, *(np.moveaxis(d, -1, 0) for d in (surrogate, direct.theta)), strict=True):
        squares = [(draws - draws.mean()) ** 2 for draws in pair]
        row = {
            f"{moment} {sampler}": getattr(draws, moment)()
            for moment in ("mean", "std")
            for sampler, draws in zip(("surrogate", "nuts"), pair, strict=True)
        }
        for moment, (one, other) in {"mean": pair, "variance": squares}.items():
            error = np.sqrt(one.var() / ess_bulk(one) + other.var() / ess_bulk(other))
            row[f"{moment} gap / Monte Carlo error"] = (one.mean() - other.mean()) / error
        table[name] = row
    print(pd.DataFrame(table).T.round(3).to_string())


def readings():
    fitting = {"merger_shocks": "level", "synergy_moves_frontier": False}
    variants = {
        "as written": ({}, {}),
        "shocks by level": ({"merger_shocks": "level"}, {}),
        "synergy stops at frontier": ({"synergy_moves_frontier": False}, {}),
        "entrant does not wait": ({"entrant_waits": False}, {}),
        "entry cost 3": ({}, {"entry_cost": 3.0}),
        "level, stops, cost 3": (fitting, {"entry_cost": 3.0}),
    }
    shown = (
        "mergers",
        "innovations",
        "exits",
        "entries",
        "firms_at_split",
        "frontier_at_end",
        "consumer_surplus",
        "producer_surplus",
    )
    table = {}
    for label, (settings, values) in variants.items():
        changed = STUDY.game.settings.model_copy(update=settings)
        found = {n: summary(changed, STUDY.values | values, STUDY.data, MergerPolicy(n)) for n in (1, 3, 6)}
        table[label] = {name: found[3][name] for name in shown}
        for n in (1, 6):
            table[label] |= {
                f"{name} %, threshold {n}": 100 * (found[n][name] / found[3][name] - 1)
                for name in ("total_surplus", "producer_surplus")
            }
            table[label] |= {
                f"{name} change, threshold {n}": found[n][name] - found[3][name]
                for name in ("firms_mean", "frontier_at_end")
            }
    print(pd.DataFrame(table).round(2).to_string())


if __name__ == "__main__":
    commands = {command.__name__: command for command in (speed, growth, accuracy, samplers, readings)}
    if len(sys.argv) < 2 or sys.argv[1] not in commands:
        sys.exit(__doc__)
    commands[sys.argv[1]](*sys.argv[2:])
