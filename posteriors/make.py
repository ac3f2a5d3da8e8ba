"""Make a study's reference fit: `python posteriors/make.py STUDY`.

It is `bayesmerge run STUDY` and `bayesmerge diagnose`, made small enough to commit: the pointwise log-likelihood is
replaced by its total at each draw, welfare is kept in single precision, and its draws are thinned if need be.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import bayesmerge as bm
from bayesmerge.runs.netcdf import write_netcdf

MAX_BYTES = 1_900_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study")
    parser.add_argument("--from", dest="run", type=Path, help="a finished run of the study, in place of a new one")
    parser.add_argument("--no-checks", dest="checks", action="store_false", help="leave out `diagnose`, which is slow")
    parser.add_argument("--with-warnings", action="store_true", help="keep a fit that is not healthy, and say so")
    arguments = parser.parse_args()
    study = bm.load(arguments.study)
    fit = bm.open_fit(arguments.run, study) if arguments.run else study.fit()
    if arguments.checks:
        fit.diagnose()
    if not (fit.healthy or arguments.with_warnings):
        raise SystemExit(f"A reference fit must be healthy: {' '.join(fit.warnings)}")

    groups = dict(fit._saved.groups)
    terms = groups.pop("log_likelihood").values()
    totals = sum(site.sum([dim for dim in site.dims if dim not in ("chain", "draw")]) for site in terms)
    groups["sample_stats"]["total_log_likelihood"] = totals
    for name in ("outcome", "residual"):
        groups["welfare"][name] = groups["welfare"][name].astype("float32")
    path = Path(__file__).with_name(f"{arguments.study.replace('/', '_')}.nc")
    while True:
        write_netcdf(
            replace(fit._saved, groups=groups), path, {"data_kind": fit.data_kind, "warning": " ".join(fit.warnings)}
        )
        if path.stat().st_size <= MAX_BYTES:
            break
        if groups["welfare"].sizes["sample"] < 200:
            raise SystemExit(f"{path} is too large even with few welfare draws.")
        groups["welfare"] = groups["welfare"].isel(sample=slice(None, None, 2))
    print(f"{path}: {path.stat().st_size / 1e6:.2f} MB, {groups['welfare'].sizes['sample']} welfare draws")


if __name__ == "__main__":
    main()
