"""The measured figures of docs/games/ladder.md. Times are CPU seconds, and leave out compilation.

python benchmarks/ladder.py sweeps        section 5's five sweeps, drawn beside the paper's values, in --out
python benchmarks/ladder.py entry_cost    one of them; or synergy, entrant_quality_cap, innovation_cap, differentiation
python benchmarks/ladder.py calibrate     the range of scrap values, from Table 3's no-merger column alone
python benchmarks/ladder.py readings      Table 3 under other readings of the paper, and with less smoothing
python benchmarks/ladder.py stochastic    the paper's algorithm on the unsmoothed game
python benchmarks/ladder.py convergence   the share of prior draws that are solved
python benchmarks/ladder.py branches      the reference fit's welfare, against solves from each draw's own baseline
python benchmarks/ladder.py four_firms    Table 3 and Figure 5 with room for a fourth firm
"""

import argparse
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from timing import timed

import bayesmerge as bm
from bayesmerge.games.ladder import Schedule, learn_equilibrium, sweep
from bayesmerge.games.ladder.paper.sweeps import REGIMES, SECTION_5, steady_state
from bayesmerge.report import canvas
from bayesmerge.studies.bundled import locate

SHOWN = {
    "innovation_rate": "Innovation",
    "mean_consumer_surplus": "Consumer surplus",
    "entry_rate": "Entry",
    "merger_rate": "Mergers",
    "exit_rate": "Exit",
    "firms": "Firms",
    "entrant_quality": "Entrants",
    "share_with_1_firms": "Monopoly",
}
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
SWEPT = {
    "entry_cost": "Mean entry cost (Figure 6)",
    "synergy": "Synergy (Figure 7)",
    "entrant_quality_cap": "Highest rung at entry (Figure 8)",
    "innovation_cap": "Most steps a period (Table 4)",
    "differentiation": "Differentiation (Table 5)",
}
PUBLISHED = pd.read_csv(locate("buyouts").with_name("published.csv")).set_index("cell")["published"]


@cache
def show_heading_once():
    print(f"{'':<50}", *(f"{label[:8]:>8}" for label in SHOWN.values()))


def show(label, outcomes, extra=""):
    show_heading_once()
    print(f"{label:<50}", *(f"{outcomes.get(name, np.nan):8.3f}" for name in SHOWN), extra, flush=True)


def misfit(outcomes):
    gaps = [(outcomes.get(name, np.inf) - PUBLISHED[f"{name} no_mergers"]) / scale for name, scale in SCALES.items()]
    return float(np.sum(np.square(gaps)))


def both_columns(label, settings, values):
    without, allowed = (steady_state(settings, values, policy)[1] for policy in REGIMES.values())
    show(f"{label}, no mergers", without, f"misfit {misfit(without):.1f}")
    show(f"{label}, mergers", allowed)


def calibrate(study, settings, values):
    def scrap(highest):
        return values | {"scrap_value": highest / 2, "scrap_value_spread": highest / 2}

    def objective(highest):
        return misfit(steady_state(settings, scrap(highest), REGIMES["no_mergers"])[1])

    highest = minimize_scalar(objective, bounds=(0.2, 2.4), options={"xatol": 0.02}).x
    both_columns(f"scrap values U(0, {highest:.2f})", settings, scrap(highest))


def readings(study, settings, values):
    others = {
        "the study": {},
        "logit_scale 0.07": {"logit_scale": 0.07},
        "mean entry cost 4": {"entry_cost": 4.0},
        "two discounts a period": {"discount": values["discount"] ** 2},
        "merger cost U(0, 1)": {"merger_cost": 0.5},
    }
    for label, changes in others.items():
        both_columns(label, settings, values | changes)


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


def convergence(study, settings, values, draws=100, seed=2):
    """Each solve starts from the anchor at the point values, as in a fit. The solver was tuned on other draws."""
    starts = {regime: study.game.anchor(study.values, study.data, policy) for regime, policy in REGIMES.items()}
    resolved, results = study._resolved, []
    steady_state(settings, study.values, REGIMES["mergers"], starts["mergers"])
    for theta in resolved.posterior().priors.sample(seed, draws):
        point = values | dict(zip(resolved.free, theta.tolist(), strict=True))
        for regime, policy in REGIMES.items():
            (solution, outcomes), seconds = timed(steady_state, settings, point, policy, starts[regime])
            results.append({"policy": regime, "solved": bool(solution.converged), "seconds": seconds, **outcomes})
            print(len(results), regime, theta.round(3), bool(solution.converged), f"{seconds:.1f} s", flush=True)
    by_policy = pd.DataFrame(results).groupby("policy")
    print(by_policy.agg({"solved": ["sum", "size"], "seconds": ["median", "mean", "max"]}))
    for name in ("innovation_rate", "mean_consumer_surplus"):
        change = by_policy.get_group("mergers")[name].to_numpy() - by_policy.get_group("no_mergers")[name].to_numpy()
        print(f"mergers raise {name} in {np.sum(change > 0)} of {np.isfinite(change).sum()} prior draws")


def branches(study, *_):
    fit, game, data = bm.open_fit(Path(__file__).parents[1] / "posteriors" / "buyouts.nc"), study.game, study.data
    welfare, gaps = fit.welfare(), []
    baseline, *others = welfare.rivals(welfare.baseline)
    anchor = game.anchor(study._resolved.values_at(fit._saved.record.mode), data, study.policies[baseline])
    for sample, values in welfare.draws["parameter_value"].to_pandas()[::13].to_dict("index").items():
        start = game.equilibrium(values, data, study.policies[baseline], anchor).value
        reached = (game.evaluate(values, data, study.policies[name], start) for name in others)
        fitted = welfare.draws["outcome"].sel(sample=sample, policy=others, measure="total_surplus").to_numpy()
        gaps += list(abs(fitted - [one.outcomes["total_surplus"] if one.converged else np.nan for one in reached]))
    print(f"{np.sum(np.less(gaps, 1e-3))} of {len(gaps)} agree in total surplus; the largest gap is {np.max(gaps):.2g}")


def four_firms(study, settings, values):
    larger = settings.model_copy(update={"max_firms": 4})
    for regime, policy in REGIMES.items():
        (_, outcomes), seconds = timed(steady_state, larger, values, policy)
        entry = [round(outcomes.get(f"entry_with_{count}_firms", np.nan), 3) for count in (1, 2, 3)]
        four = outcomes.get("share_with_4_firms", np.nan)
        show(f"four firms, {regime}", outcomes, f"{seconds:.0f} s with compilation; four in {four:.1%}; entry {entry}")


def sweeps(study, settings, values, names, out):
    tables = {name: sweep(settings, values, name) for name in names}
    out.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        table.to_csv(out / f"{name}.csv", index=False)
        for row in table.to_dict("records"):
            show(f"{name} {row[name]:g}, {row['policy']}", row)
    path = out / f"{names[0] if len(names) == 1 else 'sweeps'}.png"
    path.write_bytes(canvas.png(sweep_figure(tables, values), dpi=90))
    print(f"Drawn in {path}.")


def sweep_figure(tables, values):
    """A row of panels for each sweep. Table 3 gives the paper's value at the benchmark of every one."""
    measures = list(SHOWN)[:3]
    stamp = (
        "Long-run means a period. Those of Figures 7 and 8 were read by a model; Figures 6 to 8 are not held in full."
    )
    figure, panels = canvas.panels(len(tables) * len(measures), stamp, size=(3.3, 2.1))
    for panel, (name, measure) in zip(panels, [(name, each) for name in tables for each in measures], strict=True):
        for regime, colour in zip(REGIMES, (canvas.INK, canvas.POSTERIOR), strict=True):
            rows, label = tables[name].query("policy == @regime"), regime.replace("_", " ").capitalize()
            panel.plot(rows[name], rows[measure], ".-", color=colour, label=label)
            varied = PUBLISHED[PUBLISHED.index.str.startswith(f"{measure} {regime} {name}=")]
            x = [values[name], *(float(cell.partition("=")[2]) for cell in varied.index)]
            y = [PUBLISHED[f"{measure} {regime}"], *varied]
            panel.plot(x, y, "D", color=colour, fillstyle="none", label=f"{label}, the paper")
        panel.set_xlabel(SWEPT[name], fontsize=8.5)
        canvas.title(panel, SHOWN[measure])
    canvas.legend(figure)
    return figure


def main():
    jobs = {job.__name__: job for job in (calibrate, readings, stochastic, convergence, branches, four_firms)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("jobs", nargs="+", choices=[*jobs, "sweeps", *SECTION_5])
    parser.add_argument("--out", type=Path, default=Path("runs/sweeps"), help="the folder for the sweeps' results")
    arguments = parser.parse_args()
    jobs["sweeps"] = partial(sweeps, names=list(SECTION_5), out=arguments.out)
    jobs |= {name: partial(sweeps, names=[name], out=arguments.out) for name in SECTION_5}
    study = bm.load("buyouts")
    for name in arguments.jobs:
        jobs[name](study, study.game.settings, {**study.values, "synergy": 0.0})


if __name__ == "__main__":
    main()
