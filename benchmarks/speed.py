"""The cost of each game, beside default NumPyro NUTS: `python benchmarks/speed.py [STUDY ...] [--direct] [--papers]`.

Times are CPU seconds, and each study runs in a fresh process without JAX's compile cache. Effective draws a second
are the smallest bulk effective sample size over the sampler's gradients, warm-up included, at this run's gradient time.
Ours come from the reference fit. Default NUTS (1,000 + 1,000 transitions, diagonal metric) would take hours on the
slow games, so it samples a normal distribution with the posterior's covariance, unless `--direct` gives it the game.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from timing import timed

HERE = Path(__file__).parent
POSTERIORS = HERE.parent / "posteriors"
# For each study, its game's own comparison with the paper's algorithm, and its growth with firms and horizon.
GAME_BENCHMARKS = {
    "sram": ["lifecycle.py methods", "lifecycle.py growth"],
    "hdd": ["consolidation.py speed", "consolidation.py growth"],
    "duopoly": ["scale.py monte-carlo", "scale.py growth"],
    "steel": ["investment.py speed ten"],
    "buyouts": ["ladder.py stochastic", "ladder.py four_firms"],
    "clubs": ["entry.py"],
    "theaters": ["counts.py methods growth"],
}


def default_nuts_yield(model: Callable[[], None], start: dict[str, Any]) -> float:
    """Effective draws a gradient. It starts at the mode, which spares it NumPyro's random start."""
    import jax
    from numpyro.infer import MCMC, NUTS, init_to_value

    from bayesmerge.inference.sampling.health import mixing

    mcmc = MCMC(
        NUTS(model, init_strategy=init_to_value(values=start)), num_warmup=1000, num_samples=1000, progress_bar=False
    )
    mcmc.warmup(jax.random.key(0), collect_warmup=True, extra_fields=("num_steps",))
    gradients = int(mcmc.get_extra_fields()["num_steps"].sum())
    mcmc.run(mcmc.post_warmup_state.rng_key, extra_fields=("num_steps",))
    gradients += int(mcmc.get_extra_fields()["num_steps"].sum())
    return mixing(np.column_stack(list(mcmc.get_samples().values()))[None])[1].min() / gradients


def measure(name: str, direct: bool) -> dict[str, float]:
    import numpyro

    import bayesmerge as bm
    from bayesmerge.inference.posterior import log_likelihood_and_gradient, pointwise_log_likelihood

    study, fit = bm.load(name), bm.open_fit(POSTERIORS / f"{name}.nc")
    posterior, mode, run = study._resolved.posterior(), np.array(fit._saved.record.mode), fit.run
    draws = fit.draws.to_numpy()
    points, likelihood = draws[:: len(draws) // 10][:10], posterior.likelihood.anchored(mode)
    first = timed(lambda: log_likelihood_and_gradient(likelihood, mode))[1]
    pointwise_log_likelihood(likelihood, mode)
    solve = timed(lambda: [pointwise_log_likelihood(likelihood, theta) for theta in points])[1] / len(points)
    gradient = timed(lambda: [log_likelihood_and_gradient(likelihood, theta) for theta in points])[1] / len(points)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    ours = fit.compare()["ess_bulk"].min() / (run["gradients"] * gradient + run.get("exact_solves", 0) * solve)

    unbounded = np.asarray(posterior.priors.unconstrain(draws))
    normal = numpyro.distributions.MultivariateNormal(unbounded.mean(0), np.cov(unbounded.T))
    if direct:
        default = default_nuts_yield(study.model(), dict(zip(fit.draws, mode, strict=True))) / gradient
    else:
        default = default_nuts_yield(lambda: numpyro.sample("point", normal), {"point": normal.mean}) / gradient
    return {
        "solve, ms": 1e3 * solve,
        "gradient, ms": 1e3 * gradient,
        "compile, s": first - gradient,
        "memory, MB": megabytes,
        "effective draws/s": ours,
        "default NUTS": default,
        "ratio": ours / default,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=sorted(path.stem for path in POSTERIORS.glob("*.nc")))
    parser.add_argument("--direct", action="store_true", help="run default NUTS on the game itself")
    parser.add_argument("--papers", action="store_true", help="also the papers' algorithms, and growth with size")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.here:
        print(json.dumps(measure(arguments.studies[0], arguments.direct)))
        return
    cold = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, __file__, "--here", *["--direct"] * arguments.direct]
    rows = {name: json.loads(subprocess.check_output([*command, name], env=cold)) for name in arguments.studies}
    print(pd.DataFrame(rows).T.to_string(float_format="{:.4g}".format), flush=True)
    for name in arguments.studies if arguments.papers else ():
        for script, *words in map(str.split, GAME_BENCHMARKS[name]):
            print(f"\n{name}: {script} {' '.join(words)}", flush=True)
            subprocess.run([sys.executable, HERE / script, *words], check=True)


if __name__ == "__main__":
    main()
