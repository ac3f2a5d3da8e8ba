"""A first run with empty caches, against a release beside it: `python benchmarks/first_run.py STUDY ...`.

Both run the release's own study file, one after the other, so use an idle machine. It needs the git history.
"""

import argparse
import compileall
import io
import json
import os
import re
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).resolve().parents[1]
STAGES = {
    "mode": "mode$(?<!policy at the mode)",
    "classical": "Maximum likelihood|Likelihood-ratio|GMM",
    "sampling": "Sampling|Surrogate|tails|Exact solves|Log-likelihood",
    "approximations": "Recording|approximations",
    "welfare": "policy|Welfare|jumps|branches",
    "game's tables": "own tables",
}


def first_run(package: Path, study: Path, folder: Path) -> pd.Series:
    """Seconds by the clock for each stage, as the run reports them, and for the whole; and the peak memory."""
    folder.mkdir(parents=True)
    compileall.compile_dir(package / "bayesmerge", quiet=1)  # As an installation does.
    caches = {name: str(folder / "cache") for name in ("JAX_COMPILATION_CACHE_DIR", "NUMBA_CACHE_DIR")}
    command = [sys.executable, "-m", "bayesmerge", "run", str(study), "--out", str(folder / "run")]
    started = time.perf_counter()
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(command, cwd=package, env=os.environ | caches, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
    whole, text = time.perf_counter() - started, (folder / "log").read_text("utf-8")
    if status:
        raise SystemExit(text)
    done = re.findall(r"(?m)^(.*): done in (\d+) s$", text)
    stages = {stage: sum(int(s) for name, s in done if re.search(pattern, name)) for stage, pattern in STAGES.items()}
    totals = {"whole run": whole, "CPU seconds": usage.ru_utime + usage.ru_stime, "peak MB": usage.ru_maxrss / 1e3}
    return pd.Series(stages | {"the rest": whole - sum(stages.values())} | totals)


def agreement(release: Path, today: Path) -> str:
    """The evidence in each run, and the largest gaps between their summaries in Monte Carlo errors."""
    old, new = (pd.read_csv(run / "parameters.csv", index_col=0) for run in (release, today))
    error = (new["upper"] - new["lower"]) / 3.92 * (1 / old["ess_bulk"] + 1 / new["ess_bulk"]) ** 0.5
    runs = [json.loads((run / "run.json").read_text("utf-8")) for run in (release, today)]
    before, after = (pd.read_csv(run / "welfare.csv", index_col=[0, 1]) for run in (release, today))
    width = (after["upper"] - after["lower"]).where(lambda width: width > 1e-6 * after["mean"].abs())
    noise = width / 3.92 * sum(1 / run["welfare_draws"] for run in runs) ** 0.5
    surplus = ((after["median"] - before["median"]).abs() / (1.25 * noise)).filter(like="surplus")
    return (
        f"Healthy: {runs[0]['healthy']} and {runs[1]['healthy']}. Least bulk ESS: {old['ess_bulk'].min():.0f} and "
        f"{new['ess_bulk'].min():.0f}. Welfare draws: {runs[0]['welfare_draws']} and {runs[1]['welfare_draws']}.\n"
        f"Largest gap in Monte Carlo errors: {((new['mean'] - old['mean']).abs() / error).max():.1f} among "
        f"{len(new)} posterior means, {surplus.max():.1f} among {surplus.count()} median changes in surplus."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+")
    parser.add_argument("--release", default="ef6fea6", help="the commit to compare with")
    arguments = parser.parse_args()
    archive = subprocess.check_output(["git", "archive", arguments.release, "bayesmerge", "models"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        release = Path(scratch, "release")
        files.extractall(release, filter="data")
        for name in arguments.studies:
            folders = {side: Path(scratch, name, side) for side in ("release", "today")}
            packages = {"release": release, "today": ROOT}
            table = pd.DataFrame({s: first_run(packages[s], release / "models" / name, f) for s, f in folders.items()})
            table["ratio"] = table["release"] / table["today"].where(table["today"] > 0)
            print(f"{name}\n{table.round(1).to_string(na_rep='')}")
            print(agreement(*(folder / "run" for folder in folders.values())), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
