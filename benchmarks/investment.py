"""Speed, accuracy and recovery of the game `investment`. Times are CPU seconds within this one run.

Run `python benchmarks/investment.py [speed] [accuracy] [firms] [years] [recovery]`; with no argument, all.
"""

import sys

import jax
import numpy as np
import pandas as pd
from timing import timed

import bayesmerge as bm
from bayesmerge.games.investment import MergerPolicy, boxes
from bayesmerge.games.investment.deviation import deviation_gain
from bayesmerge.games.investment.equilibrium import backward_induction
from bayesmerge.games.investment.paper import steel
from bayesmerge.games.investment.paper.spectral import spectral_iteration
from bayesmerge.games.investment.policies import industry_under
from bayesmerge.games.investment.welfare import totals, yearly
from bayesmerge.inference.mode import find_mode
from bayesmerge.numerics.smolyak import smolyak_size

REPLICATIONS = 40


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
        whole, solution = seconds(boxes.solve, industry)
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


def firms():
    """A whole level 3 solve as the industry grows."""
    rows, steel_industry = [], industries()[False]
    for count in (4, 8, 10):
        industry = steel_industry._replace(capital=np.linspace(0.6, 0.3, count), firm_costs=np.full(count, 0.25))
        took, solution = seconds(boxes.solve, industry, repeats=1)
        rows.append({"firms": count, "nodes": smolyak_size(count, 3), "s": took, "converged": bool(solution.converged)})
    return pd.DataFrame(rows)


def years():
    """A whole level 3 solve with the merger as the horizon grows."""
    rows = []
    for final_year in (1990, 2010, 2050):
        study = bm.load("steel", set={"final_year": final_year})
        industry = industry_under(study.values, study.data, study.policies["merger"])
        took, solution = seconds(boxes.solve, industry, repeats=1)
        rows.append({"years": industry.years, "s": took, "converged": bool(solution.converged)})
    return pd.DataFrame(rows)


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
    parts = {"speed": speed, "accuracy": grid_accuracy, "firms": firms, "years": years, "recovery": recovery}
    for name in sys.argv[1:] or parts:
        print(f"\n{name}: {parts[name].__doc__}\n{parts[name]().to_string(float_format='{:.4g}'.format)}", flush=True)
