"""Speed, accuracy and recovery of the game `investment`. Times are CPU seconds within this one run.

Run `python benchmarks/investment.py [speed] [accuracy] [random] [ten] [path] [replan] [cases] [recovery]`;
by default, all.
"""

import os
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from random_industries import random_case, random_industry
from timing import timed

import bayesmerge as bm
from bayesmerge.games.investment import MergerPolicy, boxes
from bayesmerge.games.investment.deviation import deviation_gain
from bayesmerge.games.investment.equilibrium import backward_induction
from bayesmerge.games.investment.industry import Industry
from bayesmerge.games.investment.paper import steel
from bayesmerge.games.investment.paper.spectral import spectral_iteration
from bayesmerge.games.investment.path import search, traced
from bayesmerge.games.investment.path.audit import Audit, exact_profits
from bayesmerge.games.investment.path.challenge import TOLERATED_GAIN, Challenge
from bayesmerge.games.investment.path.primitives import primitives
from bayesmerge.games.investment.path.reply import replies
from bayesmerge.games.investment.policies import industry_under
from bayesmerge.games.investment.solver import refine
from bayesmerge.games.investment.welfare import totals, yearly
from bayesmerge.inference.mode import find_mode

REPLICATIONS = 40
SEED = 31415  # The solver was tuned on seeds 0, 2718 and 16180.


def seconds(function, *arguments, repeats=10):
    """The least CPU time of a compiled call, and its result."""
    results, times = zip(*(timed(function, *arguments) for _ in range(repeats + 1)), strict=True)
    return min(times), results[-1]


def industries():
    panel = steel.calibration()
    return {merger: industry_under(steel.PUBLISHED, panel, MergerPolicy(merger=merger)) for merger in (True, False)}


def speed():
    """Against the paper's iteration, compiled alike, on the same level 3 grid and to the same tolerance."""
    rows = []
    for industry in industries().values():
        solution = boxes.solve(industry)
        whole = min(_host_seconds(boxes.solve, industry)[0] for _ in range(10))
        grid = (industry, 3, solution.value.values.centre, solution.value.values.radius)
        ours, values = seconds(jax.jit(backward_induction, static_argnums=1), *grid)
        for damping in (0.1, 1.0):
            theirs, (found, steps) = seconds(spectral_iteration, *grid, damping, repeats=1)
            rows.append(
                {
                    "firms": len(industry.capital),
                    "damping": damping,
                    "spectral steps": int(steps),
                    "spectral s": theirs,
                    "newton s": ours,
                    "ratio": theirs / ours,
                    "ratio with boxes and path": theirs / whole,
                    "largest difference": float(np.abs(found.value.coefficients - values.value.coefficients).max()),
                }
            )
    return pd.DataFrame(rows)


def grid_accuracy():
    """Each level against level 4 on the steel calibration, with the gain from deviating."""
    rows, cases = [], industries()
    solved = {level: {key: boxes.solve(each, level).value for key, each in cases.items()} for level in (2, 3, 4)}
    for level, found in solved.items():
        after, before = (totals(cases[key], yearly(cases[key], found[key].capital, 2 - key)) for key in cases)
        row = {"level": level} | {
            name: float(after[name] - before[name]) for name in ("consumer_surplus", "total_surplus")
        }
        for key, industry in cases.items():
            firms = len(industry.capital)
            row[f"path error, {firms} firms"] = float(np.abs(np.log(found[key].capital / solved[4][key].capital)).max())
            if level == 3:
                row[f"deviation gain, {firms} firms"] = deviation_gain(industry, level, found[key])
        rows.append(row)
    return pd.DataFrame(rows)


def _host_seconds(function, *arguments):
    """With nothing remembered from an earlier solve."""
    search._from_present_industry.cache_clear()
    result, took = timed(function, *arguments)
    return took, result


def industries_at_random():
    """200 ordinary industries in which firms may quit. Gains are those of the check apart from the solver."""
    rng, rows = np.random.default_rng(SEED), []
    for _ in range(200):
        game = primitives(random_industry(rng))
        took, found = _host_seconds(search.search, game, True)
        kind = found.cause or ("kept out by reply" if found.firms else "solved")
        row = {"outcome": kind, "s": took, "with a quitter": not search.stayers(game, found.path).all()}
        rows.append(row if found.cause else row | _audited(game, found.path))
    summary = {"s": ["count", "median", "max"], "with a quitter": "sum", "gain / industry's value": ["median", "max"]}
    others = {"against plans": "max", "gain / firm's size": "max", "above tolerance": "sum", "below floor": "max"}
    return pd.DataFrame(rows).groupby("outcome").agg(summary | others).T


def _audited(game, path):
    values = game.present_value(exact_profits(game, path) - game.spending(path))
    floors = -game.present_value(game.spending(game.run_down()))
    audits = [Audit(game, path, firm) for firm in range(len(values))]
    against_plans = np.array([audit.distant(True, reply=False) for audit in audits])
    pairs = zip(audits, against_plans, strict=True)
    gains = np.array([max(audit.nearby(), audit.distant(True) if gain else 0.0) for audit, gain in pairs])
    relative = (gains / (np.abs(values) + game.price * np.exp(game.start))).max()
    return {
        "gain / industry's value": gains.max() / values.sum(),
        "against plans": against_plans.max() / values.sum(),
        "gain / firm's size": relative,
        "above tolerance": int(relative > TOLERATED_GAIN),
        "below floor": (1 - values / floors).max(),
    }


def ten_firms():
    """A solve, and a gradient in four parameters, at ten firms that may quit."""
    rng, rows = np.random.default_rng(SEED), []

    @jax.jit
    @jax.grad
    def gradient(scales, industry):
        def build(by):
            technology, demand = industry.technology, industry.demand
            return industry._replace(
                technology=technology._replace(
                    price=by[0] * technology.price, adjustment=by[1] * technology.adjustment
                ),
                scale_economy=by[2] * industry.scale_economy,
                demand=demand._replace(substitution=by[3] * demand.substitution),
            )

        return traced.capital(build, list(scales), True).value.sum()

    for years in (20, 60):
        for industry in (random_industry(rng, 10, years) for _ in range(11)):
            solving, differentiating = (search.search, primitives(industry), True), (gradient, np.ones(4), industry)
            rows.append([years, _host_seconds(*solving)[0], _host_seconds(*differentiating)[0]])
    table = pd.DataFrame(rows, columns=["years", "solve s", "gradient s"])
    return table.groupby("years").tail(10).groupby("years").agg(["median", "max"])


def path_accuracy():
    """The solution along the path against the level 3 grid, on random industries in which every firm stays."""
    rng, rows = np.random.default_rng(SEED), []
    for firms in (3, 6):
        for industry in (random_industry(rng, firms, 21) for _ in range(40)):
            found = search.search(primitives(industry), False)
            if not found.cause and (grid := refine(industry, 3, 0.1, found.path)).converged:
                paths = (np.exp(found.path.T), np.asarray(grid.value.capital))
                prices = [jax.jit(Industry.market)(industry, path).value.price for path in paths]
                rows.append([firms, *(float(100 * np.abs(a / b - 1).max()) for a, b in (paths, prices))])
    return (
        pd.DataFrame(rows, columns=["firms", "capital %", "price %"]).groupby("firms").agg(["count", "median", "max"])
    )


def replanning():
    """The most that a firm gains, over its size, by holding 2% more or less while rivals plan again each year."""
    rng, gains = np.random.default_rng(SEED), []
    for _ in range(40):
        game = primitives(random_industry(rng, rng.integers(3, 7), 21))
        if (found := search.search(game, True)).cause:
            continue
        ramp, selling, best = 1 - np.exp(-np.arange(21) / 3), game.run_down(), 0.0
        for firm, move in product(range(len(game.start)), (-0.02, 0.02)):
            now = Challenge(game, found.path, firm, selling)
            for path in replies(game, found.path, firm, now.own + move * ramp):
                best = max(best, (Challenge(game, path, firm, selling).value - now.value) / now.size)
        gains.append(best)
    return pd.Series(gains).agg(["count", "median", "max"])


def cases():
    """`bayesmerge run case` on random tables, each in a process of its own. Failures are among the welfare draws."""
    rng, rows = np.random.default_rng(SEED), []
    for _ in range(20):
        table, merging = random_case(rng)
        with tempfile.TemporaryDirectory() as folder:
            rows.append({"firms": len(table)} | _run_case(table, merging, Path(folder)))
        print(rows[-1], file=sys.stderr, flush=True)
    return pd.DataFrame(rows)


def _run_case(table, merging, folder):
    table.to_csv(folder / "firms.csv", index=False)
    parties = 'merging=["{}", "{}"]'.format(*merging)
    command = [
        sys.executable,
        "-m",
        "bayesmerge",
        "run",
        "case",
        "--data",
        "firms.csv",
        "--set",
        parties,
        "--out",
        "run",
    ]
    with subprocess.Popen(command, cwd=folder, stdout=sys.stderr) as process:
        _, status, usage = os.wait4(process.pid, 0)
    row = {
        "status": os.waitstatus_to_exitcode(status),
        "s": usage.ru_utime + usage.ru_stime,
        "GB": usage.ru_maxrss / 1e6,
    }
    if not (folder / "run/posterior.nc").exists():
        return row
    welfare = bm.open_fit(folder / "run").welfare()
    return row | {"healthy": not welfare.warnings, "failed solves": sum(welfare.failed_solves.values())}


def recovery():
    """Errors in standard errors over simulated panels: the posterior's normal approximation, and GMM."""
    study, errors = bm.load("steel"), {"posterior": [], "gmm": []}
    for seed in range(1, REPLICATIONS + 1):
        drawn = bm.load("steel", data=study.simulate(seed))
        resolved = drawn._resolved
        mode, gmm = find_mode(resolved.posterior(), resolved.start), drawn.estimate().table()
        truth = pd.Series(study.values)[list(resolved.free)]
        errors["posterior"].append((mode.theta - truth) / np.linalg.norm(mode.theta_scale, axis=1))
        errors["gmm"].append((gmm.estimate - truth) / gmm.standard_error)
    scores = {method: pd.DataFrame(rows) for method, rows in errors.items()}
    return pd.concat(
        {
            key: pd.DataFrame({"mean": z.mean(), "sd": z.std(), "covered": (z.abs() < 1.96).mean()})
            for key, z in scores.items()
        },
        axis=1,
    )


if __name__ == "__main__":
    parts = {
        "speed": speed,
        "accuracy": grid_accuracy,
        "random": industries_at_random,
        "ten": ten_firms,
        "path": path_accuracy,
        "replan": replanning,
        "cases": cases,
        "recovery": recovery,
    }
    for name in sys.argv[1:] or parts:
        print(f"\n{name}: {parts[name].__doc__}\n{parts[name]().to_string(float_format='{:.4g}'.format)}", flush=True)
