"""Speed and accuracy of the study `hdd`. Times are CPU seconds, and ratios are within one run.

python benchmarks/consolidation.py speed [RUN]     # against the paper's algorithm, a plain full solve
python benchmarks/consolidation.py growth          # how the cost grows with firms and months
python benchmarks/consolidation.py accuracy RUN    # the reduction against the full solve, across a posterior
python benchmarks/consolidation.py samplers        # the surrogate's posterior against NUTS on the solver
python benchmarks/consolidation.py modes [NAME..]  # each specification and reading at its posterior mode
python benchmarks/consolidation.py recovery [N]    # fits to states simulated at the reference fit's medians
python benchmarks/consolidation.py fitted          # the factors that `replicate` fits to the paper's baseline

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
from scipy.optimize import least_squares
from threadpoolctl import threadpool_limits
from timing import timed

import bayesmerge as bm
from bayesmerge.games.consolidation import ConsolidationGame, MergerPolicy
from bayesmerge.games.consolidation.kernel.solve import CompiledSolve
from bayesmerge.games.consolidation.lattice import space_of
from bayesmerge.games.consolidation.paper.replicate import summary
from bayesmerge.games.consolidation.paper.units import FITTED, Fitted
from bayesmerge.games.consolidation.primitives import pose
from bayesmerge.inference.optimize import minimize
from bayesmerge.inference.posterior import log_likelihood_and_gradient, pointwise_log_likelihood
from bayesmerge.inference.sampling.convergence import ess_bulk
from bayesmerge.inference.sampling.health import mixing
from bayesmerge.inference.sampling.method import sample
from bayesmerge.runs.estimate import locate_posterior
from bayesmerge.tasks.runner import Runner

STUDY, REFERENCE = bm.load("hdd"), Path(__file__).parents[1] / "posteriors" / "hdd.nc"
RESOLVED, POLICY = STUDY._resolved, STUDY.policies["threshold_3"]


def posterior_draws(run):
    posterior = bm.open_fit(run).idata.posterior
    return np.stack([posterior[name].to_numpy() for name in RESOLVED.free], -1)


def speed(run=None):
    threadpool_limits(1)  # As in a run. Idle BLAS threads spin, and would count as work.
    likelihood, (game, data) = RESOLVED.likelihood(), STUDY.game.unreduced(STUDY.data)
    jobs = {
        "value and gradient": lambda: log_likelihood_and_gradient(likelihood, RESOLVED.start),
        "value": lambda: pointwise_log_likelihood(likelihood, RESOLVED.start),
        "one policy's welfare": lambda: float(STUDY.game.evaluate(STUDY.values, STUDY.data, POLICY).residual),
    }
    solver = plain_solver(STUDY, POLICY)
    for job in jobs.values():
        job()
    # A shared machine's speed comes and goes, so each side is a mean over several spells, taken in turn.
    spells, plains = [], []
    for _ in range(3):
        spells += [{name: timed(job)[1] for name, job in jobs.items()} for _ in range(15)]
        values, seconds = timed(solver)
        plains.append(seconds)
        spells += [{name: timed(job)[1] for name, job in jobs.items()} for _ in range(15)]
    plain = np.mean(plains)
    print(f"plain full solve: {plain:.1f} s ({min(plains):.1f} to {max(plains):.1f})")
    for name, seconds in pd.DataFrame(spells).mean().items():
        print(f"{name}: {seconds:.3f} s, {plain / seconds:.0f} times faster")
    counts = space_of(game.settings).lattice.counts[data.states[0], : len(values)]
    ours = game.evaluate(STUDY.values, data, POLICY).outcomes["firm_value"]
    print(f"mean firm value, plain less the unreduced kernel: {counts @ values / counts.sum() - ours:.1e}")
    print(f"peak memory, with the unreduced solve: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB")
    if run:
        seconds = json.loads((Path(run) / "run.json").read_text())["seconds"]
        print(f"the saved run: {seconds:.0f} s by the clock, or {seconds / plain:.1f} plain solves")


def growth():
    """The kernel on every state, as the firms and the horizon grow."""
    history = STUDY.table.head(2).assign(level1=1, level2=1, level3=1, level4=1)
    for firms, last_year in ((7, 2025), (13, 2025), (19, 2025), (13, 2055)):
        study = bm.load("hdd", history, {"max_firms": firms, "end_month": f"{last_year}-12"})
        settings, data = study.game.settings, study.data
        problem = jax.jit(pose, static_argnums=0)(settings, study.values, data.market, POLICY, data.reduction.wide)

        def both(settings=settings, problem=problem, watched=data.watched):
            solved = CompiledSolve(settings, problem, watched)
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
        abs(np.sum(pointwise_log_likelihood(reduced, theta)["state"] - pointwise_log_likelihood(full, theta)["state"]))
        for theta in draws[chosen]
    ]
    print(f"log-likelihood error at {len(errors)} draws: median {np.median(errors):.1e}, largest {max(errors):.1e}")
    # The polynomial has no top, and some draws take the frontier past the study's.
    topless = ConsolidationGame(STUDY.game.settings.model_copy(update={"frontier_levels": 64})).unreduced(STUDY.data)
    rows = []
    for theta in draws[np.linspace(0, len(draws) - 1, 12).astype(int)]:
        ours, full = (
            np.array(
                [one.evaluate(RESOLVED.values_at(theta), own, MergerPolicy(n))[0]["total_surplus"] for n in (3, 1, 6)]
            )
            for one, own in ((STUDY.game, STUDY.data), topless)
        )
        rows.append(100 * np.abs([ours[0] / full[0] - 1, *(ours[1:] / ours[0] - full[1:] / full[0])]))
    errors = pd.DataFrame(rows, columns=["level", "change under threshold 1", "under 6"]).agg(["median", "max"])
    print("errors in total surplus at 12 draws, in percent", errors, sep="\n")


def simulated_study(values, seed=0):
    """Seven firms over the real history's months, with their mergers known. Revenue for each firm is as in `hdd`."""
    small = {"max_firms": 7, "revenue": 0.55, "sampler.mode_starts": 0}
    still = STUDY.table[["month"]].assign(level1=3, level2=2, level3=1, level4=1, frontier=1, event="")
    still.loc[still.index[1:], "level1"], still.loc[still.index[0], "event"] = 2, "merge"
    return bm.load("hdd", bm.load("hdd", still, small).simulate(seed=seed, **values), small)._resolved


def posterior_of(study, seed, **options):
    posterior, _, peaks = locate_posterior(study, Runner())
    return sample(posterior, peaks, study.spec.sampler.model_copy(update=options), seed, Runner())


def recovery(histories=5):
    truth, misses = bm.open_fit(REFERENCE).draws.median(), 0
    for seed in range(int(histories)):
        study = simulated_study(truth.to_dict(), seed)
        theta = posterior_of(study, 0).theta
        draws = pd.DataFrame(np.concatenate(theta), columns=study.free)
        table = draws.quantile([0.025, 0.5, 0.975]).T.assign(truth=truth, share_below=(draws < truth).mean())
        print(table.assign(r_hat=mixing(theta)[0], data_kind="simulated").round(3).to_string(), flush=True)
        misses += (~table["truth"].between(table[0.025], table[0.975])).sum()
    print(f"{misses} of {int(histories) * len(truth)} intervals miss the truth")


def modes(*names):
    points = pd.DataFrame(RESOLVED.posterior().priors.unconstrain(bm.open_fit(REFERENCE).draws.to_numpy()))
    at_modes(names, points.mean().to_numpy(), points.cov().to_numpy())


def at_modes(names, point, covariance):
    """Each climb starts from the study's own posterior. Effects are on total surplus, in percent."""
    as_written = {"merger_shocks": "rival", "innovate_and_merge": True, "synergy_moves_frontier": True}
    # Without a trend, a step of the frontier and another move need two months.
    spread = STUDY.table[~STUDY.table["month"].isin(["1997-07", "2006-07", "2007-10", "2009-10"])]
    studies = {
        "main": STUDY,
        **{name: bm.load("hdd", specification=name) for name in RESOLVED.spec.specifications},
        "as_written": bm.load("hdd", set=as_written),
        "no_trend": bm.load("hdd", spread, {"frontier_trend": False}),
    }
    for name in names or studies:
        study, free = studies[name], studies[name]._resolved.free
        kept, posterior = [RESOLVED.free.index(one) for one in free], study._resolved.posterior()
        scale = np.linalg.cholesky(covariance[np.ix_(kept, kept)])
        theta = posterior.priors.constrain(minimize(posterior.potential_and_gradient, point[kept], scale, None, 2e-3))
        values = study._resolved.values_at(theta)
        surplus = np.array(
            [study.game.evaluate(values, study.data, MergerPolicy(n)).outcomes["total_surplus"] for n in range(1, 7)]
        )
        fit = pointwise_log_likelihood(posterior.likelihood, theta)["state"].sum()
        print(f"{name}: log-likelihood {fit:.1f}", dict(zip(free, theta.round(3).tolist(), strict=True)))
        print("  thresholds 1 to 6:", (100 * (surplus / surplus[2] - 1)).round(2), flush=True)


def samplers():
    study = simulated_study({})
    surrogate = posterior_of(study, 0, draws=1250).theta
    direct = posterior_of(study, 1, draws=1250, method="nuts")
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


def fitted():
    """Least squares in logarithms, at Table 5's estimates, on the cells that published.csv marks as calibration."""
    cells = pd.read_csv(Path(__file__).parents[1] / "models" / "hdd" / "published.csv").query("role == 'calibration'")
    goal = pd.Series(cells["published"].to_numpy(), cells["cell"].str.removesuffix(" threshold_3"))

    def outcomes(ratios):
        return pd.Series(summary(STUDY.game.settings, STUDY.values, STUDY.data, POLICY, Fitted(*ratios * FITTED)))

    ones = np.ones(len(FITTED))
    found = least_squares(lambda x: np.log(outcomes(x)[goal.index] / goal), ones, diff_step=1e-3, max_nfev=6)
    print(pd.Series(found.x * FITTED, Fitted._fields).to_string())
    print(pd.DataFrame({"published": goal, "in use": outcomes(ones), "refitted": outcomes(found.x)}).dropna())


if __name__ == "__main__":
    commands = {command.__name__: command for command in (speed, growth, accuracy, samplers, modes, recovery, fitted)}
    if len(sys.argv) < 2 or sys.argv[1] not in commands:
        sys.exit(__doc__)
    commands[sys.argv[1]](*sys.argv[2:])
