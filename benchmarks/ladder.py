"""The measured figures of docs/games/ladder.md. Times are CPU seconds, and leave out compilation.

python benchmarks/ladder.py calibrate     the unprinted parameters, from Table 3's no-merger column alone
python benchmarks/ladder.py readings      the same with the spread of entry costs free, and under the other timing
python benchmarks/ladder.py merger_costs  the merger column under each of the paper's merger costs
python benchmarks/ladder.py smoothing     the effect of the logit scale, and of the closed-form step
python benchmarks/ladder.py stochastic    the paper's algorithm on the unsmoothed game
python benchmarks/ladder.py convergence   the share of prior draws that are solved
python benchmarks/ladder.py sweeps        the comparative statics of section 5
python benchmarks/ladder.py four_firms    the merger column with room for a fourth firm
"""

import argparse

import jax
import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from scipy.stats import qmc
from timing import timed

import bayesmerge as bm
from bayesmerge.games.ladder import Schedule, learn_equilibrium, sweep
from bayesmerge.games.ladder.investment import cost_ranges
from bayesmerge.games.ladder.paper.sweeps import REGIMES, SECTION_5, steady_state
from bayesmerge.markets.unit_investment import invest, invest_by_simulation, simulate_cost_schedules
from bayesmerge.studies.bundled import locate

SHOWN = [
    "innovation_rate",
    "entry_rate",
    "merger_rate",
    "exit_rate",
    "firms",
    "entrant_quality",
    "mean_consumer_surplus",
]
# The gap in each cell of the no-merger column that counts as one unit of misfit.
SCALES = {
    "firms": 0.15,
    "mean_quality": 0.5,
    "entry_rate": 0.03,
    "investment": 0.3,
    "innovation_rate": 0.1,
    "entrant_quality": 1.0,
    "mean_consumer_surplus": 0.75,
    "profit": 0.5,
    "share_with_1_firms": 0.1,
    "share_with_3_firms": 0.05,
}
STARTS = qmc.scale(qmc.Halton(5, seed=0).random(6), [0.5, 0.5, 0, 0.1, 0.25], [5, 3, 2, 2, 0.55])
FITTED = "entry_cost", "entry_cost_spread", "scrap_value", "scrap_value_spread", "quality_step"
PUBLISHED = pd.read_csv(locate("buyouts").with_name("published.csv")).set_index("cell")["published"]


def show(label, outcomes, extra=""):
    print(f"{label:<50}", *(f"{outcomes.get(name, np.nan):7.3f}" for name in SHOWN), extra, flush=True)


def gaps(outcomes):
    return np.array([(outcomes[name] - PUBLISHED[f"{name} no_mergers"]) / scale for name, scale in SCALES.items()])


def benchmarks(settings, values):
    return {regime: steady_state(settings, values, policy)[0].value for regime, policy in REGIMES.items()}


def local_fit(settings, values, start, free):
    """Least squares on the no-merger column. `start` has the lowest scrap value in place of its mean."""
    last = [None]

    def named(moving):
        point = start.copy()
        point[free] = moving
        entry, entry_spread, lowest, spread, step = point.tolist()
        return dict(zip(FITTED, (entry, entry_spread, lowest + spread, spread, step), strict=True))

    def misfit(moving):
        solution, outcomes = steady_state(settings, values | named(moving), REGIMES["no_mergers"], last[0])
        if not solution.converged:
            return np.full(len(SCALES), 100.0)
        last[0] = solution.value
        return gaps(outcomes)

    lower, unit = np.array([[-np.inf, 0, 0, 0, 0.05], [1, 1, 1, 1, 0.05]])[:, free]
    options = {"diff_step": 1e-4, "x_scale": unit, "ftol": 1e-2, "max_nfev": 10}
    return named(least_squares(misfit, start[free], bounds=(lower, np.inf), **options).x)


def both_columns(label, settings, values):
    """The merger column plays no part in any fit, so it tests each of them."""
    without, allowed = (steady_state(settings, values, policy)[1] for policy in REGIMES.values())
    show(f"{label}, no mergers", without, f"misfit {np.sum(gaps(without) ** 2):.1f}" if without else "")
    show(f"{label}, mergers", allowed, [round(values[name], 3) for name in FITTED])


def calibrate(study, settings, values):
    both_columns("the study", settings, values)
    for number, start in enumerate(STARTS.copy(), 1):
        start[1] = values["entry_cost_spread"]
        both_columns(f"start {number}", settings, values | local_fit(settings, values, start, [0, 2, 3, 4]))


def readings(study, settings, values):
    other = settings.model_copy(update={"frontier_first": True})
    for label, chosen, starts in (("free spread", settings, STARTS), ("and frontier_first", other, STARTS[:2])):
        for number, start in enumerate(starts, 1):
            both_columns(f"{label}, start {number}", chosen, values | local_fit(chosen, values, start, slice(None)))


def merger_costs(study, settings, values):
    for cost in (0.5, 5.0, 10.0):
        show(
            f"merger cost U(0, {2 * cost:g})",
            steady_state(settings, values | {"merger_cost": cost}, REGIMES["mergers"])[1],
        )


def smoothing(study, settings, values):
    starts = benchmarks(settings, values)
    for regime, policy in REGIMES.items():
        for scale in (0.5, 0.25, 0.15, 0.07):
            _, outcomes = steady_state(settings, values | {"logit_scale": scale}, policy, starts[regime])
            show(f"logit_scale {scale}, {regime}", outcomes)

    ladder, costs, levels = settings.ladder, cost_ranges(values), settings.levels
    own = ladder.quality[ladder.view_state, ladder.view_slot]
    gross, draws = np.asarray(starts["mergers"])[:, 1:], np.where(own > 0, own, levels)
    schedules = simulate_cost_schedules(jax.random.key(0), costs, samples=4096, max_draws=levels, max_units=levels)
    exact = jax.jit(invest_by_simulation)(gross, draws, levels, schedules)
    ironed = jax.jit(lambda: invest(gross, draws, levels, costs, max_draws=levels))()
    loss = np.sum((exact.probability - ironed.probability) * gross, axis=1) - exact.outlay + ironed.outlay
    apart = np.abs(exact.probability - ironed.probability).sum(axis=1) / 2
    print(f"closed-form step: loses up to {loss.max():.2f}; probabilities off by up to {apart.max():.2f}", end="; ")
    print(f"by over 0.1 in {np.mean(apart > 0.1):.0%} of views")


def stochastic(study, settings, values):
    steady_state(settings, values | {"logit_scale": 2.0}, REGIMES["mergers"])
    learn_equilibrium(settings, values, REGIMES["mergers"], Schedule(periods=10, test_periods=10))
    careful = Schedule(periods=4_000_000, exploration=0.02, memory=2000, every_action=True)
    for regime, policy in REGIMES.items():
        (solution, outcomes), seconds = timed(steady_state, settings, values, policy)
        show(f"deterministic, {regime}", outcomes, f"{seconds:.1f} s")
        runs = {
            "as in Appendix A": {"schedule": Schedule(periods=8_000_000)},
            "from the smoothed solution": {"schedule": careful, "start": solution.value},
        }
        for label, options in runs.items():
            learned, seconds = timed(learn_equilibrium, settings, values, policy, **options)
            show(f"{label}, {regime}", learned.outcomes, f"{seconds:.1f} s, bias {learned.bias:.1g}")


def convergence(study, settings, values, draws=100):
    """Each solve starts from the anchor at the point values, as it does in a fit. The solver was tuned on seed 0."""
    starts = {regime: study.game.anchor(study.values, study.data, policy) for regime, policy in REGIMES.items()}
    resolved, results = study._resolved, []
    for theta in resolved.posterior().priors.sample(1, draws):
        point = values | dict(zip(resolved.free, theta.tolist(), strict=True))
        for regime, policy in REGIMES.items():
            (solution, outcomes), seconds = timed(steady_state, settings, point, policy, starts[regime])
            results.append({"policy": regime, "solved": bool(solution.converged), "seconds": seconds, **outcomes})
            print(len(results), regime, theta.round(2), bool(solution.converged), f"{seconds:.1f} s", flush=True)
    by_policy = pd.DataFrame(results).groupby("policy")
    print(by_policy.agg({"solved": ["sum", "size"], "seconds": ["median", "mean", "max"]}))
    for name in ("innovation_rate", "mean_consumer_surplus"):
        change = by_policy.get_group("mergers")[name].to_numpy() - by_policy.get_group("no_mergers")[name].to_numpy()
        print(f"mergers raise {name} in {np.sum(change > 0)} of {np.isfinite(change).sum()} prior draws")


def sweeps(study, settings, values):
    for name in SECTION_5:
        for row in sweep(settings, values, name).to_dict("records"):
            show(f"{name} {row[name]:g}, {row['policy']}", row)


def four_firms(study, settings, values):
    (_, outcomes), seconds = timed(
        steady_state, settings.model_copy(update={"max_firms": 4}), values, REGIMES["mergers"]
    )
    show("four firms, mergers", outcomes, f"{seconds:.0f} s with compilation; {outcomes.get('share_with_4_firms')}")


def main():
    jobs = {
        job.__name__: job
        for job in (calibrate, readings, merger_costs, smoothing, stochastic, convergence, sweeps, four_firms)
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("jobs", nargs="+", choices=jobs)
    chosen = parser.parse_args().jobs
    study = bm.load("buyouts")
    print(f"{'':<50}", *(f"{name[:7]:>7}" for name in SHOWN))
    for name in chosen:
        jobs[name](study, study.game.settings, {**study.values, "synergy": 0.0})


if __name__ == "__main__":
    main()
