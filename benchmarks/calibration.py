"""Calibration of a small version of each game: `python benchmarks/calibration.py STUDY ...`.

`calibration/STUDY.toml` says how the study is made small, and the summary is written beside it. With no study named,
the summaries on disk are printed as the table of docs/calibration.md.
"""

import argparse
import tomllib
from pathlib import Path

import pandas as pd

import bayesmerge as bm

FOLDER = Path(__file__).with_suffix("")


def calibrate(name: str, replications: int, seed: int) -> None:
    """`set` changes the `study`, by default the plan's namesake; the query `rows` cuts its table, or `data` is one."""
    plan = tomllib.loads((FOLDER / f"{name}.toml").read_text(encoding="utf-8"))
    source = plan.get("study", name)
    data = FOLDER / plan["data"] if "data" in plan else None
    if "rows" in plan:
        data = bm.load(source).table.query(plan["rows"])
    study = bm.load(source, data, plan["set"])
    # Every replication stays in this folder, and an interrupted run resumes from it.
    out = Path("runs", "calibration", f"{name}-{seed}")
    result = study.calibrate(replications, policies=plan["policies"], seed=seed, out=out)
    print(result)
    result.summary().to_csv(FOLDER / f"{name}.csv", float_format="%.4g")


def print_table() -> None:
    print("| Study | Quantity | Fits | Rank p | Coverage | Classical | RMSE | Classical | Bias | Classical |")
    print("|---|---|" + "--:|" * 8)
    for path in sorted(plan for plan in FOLDER.glob("*.toml") if plan.with_suffix(".csv").is_file()):
        for row in pd.read_csv(path.with_suffix(".csv")).itertuples():
            missing = f" ({row.classical_missing} none)" if row.classical_missing else ""
            print(
                f"| {path.stem} | {row.quantity} | {row.fits} | {row.rank_p_value:.2f} | {row.coverage:.2f} | "
                f"{row.classical_coverage:.2f}{missing} | {row.rmse:.3g} | {row.classical_rmse:.3g} | "
                f"{row.bias:.2g} | {row.classical_bias:.2g} |"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*")
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    for study_name in arguments.studies:
        calibrate(study_name, arguments.replications, arguments.seed)
    if not arguments.studies:
        print_table()
