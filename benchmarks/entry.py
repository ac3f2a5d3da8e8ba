"""How the entry game's cost grows with firms: `python benchmarks/entry.py`. Its horizon is infinite."""

import time

import bayesmerge as bm
from bayesmerge.inference.posterior import log_likelihood_and_gradient


def main() -> None:
    rows = bm.load("clubs").table.head(1200)
    for firms in (3, 5, 7):
        absent = {f"{column}{firm}": 0 for column in ("active", "lactive") for firm in range(4, firms + 1)}
        study = bm.load("clubs", rows.assign(**absent))._resolved
        likelihood = study.likelihood().anchored(study.start)
        log_likelihood_and_gradient(likelihood, study.start)
        started = time.process_time()
        for shift in (0.98, 0.99, 1.01):
            log_likelihood_and_gradient(likelihood, shift * study.start)
        print(f"{firms} firms, {5 * 2**firms} states: {(time.process_time() - started) / 3e-3:.1f} ms a gradient")


if __name__ == "__main__":
    main()
