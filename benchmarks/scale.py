"""The measured figures of docs/games/scale.md. Times are CPU seconds, and leave out compilation.

python benchmarks/scale.py monte-carlo       speed and accuracy against the paper's algorithm
python benchmarks/scale.py growth            a solve as the grid grows
python benchmarks/scale.py divergences       what makes NUTS diverge in this game
"""

import argparse
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from timing import timed

import bayesmerge as bm
from bayesmerge.games.scale import ScaleGame, ScaleSettings
from bayesmerge.games.scale.chain import Conduct, flow_surplus, make_chain, unordered_states
from bayesmerge.games.scale.equilibrium import merger_stage, solve
from bayesmerge.games.scale.industry import make_industry
from bayesmerge.games.scale.model import observed_choices, sites
from bayesmerge.games.scale.paper.monte_carlo import iterate_by_simulation
from bayesmerge.inference.mode import anchored_at, find_mode
from bayesmerge.inference.posterior import Posterior
from bayesmerge.inference.sampling.nuts import SamplerOptions, sample_nuts
from bayesmerge.tasks.runner import Runner


def aggregate_value(industry, policy, run):
    """The steady-state aggregate value of the strategies at which the paper's algorithm stopped."""
    own, rival, _ = unordered_states(industry.grid)
    investment, mergers = run.equilibrium.investment, merger_stage(industry, policy, run.equilibrium)
    joint = investment[own, rival, :, None] * investment[rival, own, None, :]
    conduct = Conduct(mergers, joint, (run.outlay + run.outlay.T)[own, rival])
    chain = make_chain(industry, conduct)
    value = chain.value(sum(flow_surplus(industry, conduct)), -mergers.proposal_cost - mergers.blocking_cost)
    return float(chain.steady_state().value @ value[own, rival])


def monte_carlo(study, name):
    """Both methods start cold. Errors are from the paper's algorithm continued with 4 times as many fresh draws."""
    game, values, policy = study.game, study.values, study.policies[name]
    industry, exact = make_industry(values, game.settings), study.solve(name)
    seconds = np.median([timed(game.equilibrium, values, None, policy)[1] for _ in range(9)])
    iterate_by_simulation(industry, policy, max_steps=1)
    paper, paper_seconds = timed(iterate_by_simulation, industry, policy)
    reference = iterate_by_simulation(industry, policy, samples=2**16, seed=1, start=paper.equilibrium, tolerance=1e-4)
    if not (paper.converged and reference.converged):
        raise SystemExit(f"the paper's algorithm did not converge under {name}")
    target = aggregate_value(industry, policy, reference)
    return pd.Series(
        {
            "seconds": seconds,
            "paper_seconds": paper_seconds,
            "speed_up": paper_seconds / seconds,
            "value_error": float(jnp.abs(exact.solution().value.value - reference.equilibrium.value).max()),
            "paper_value_error": float(jnp.abs(paper.equilibrium.value - reference.equilibrium.value).max()),
            "aggregate_error": exact.outcomes["total_surplus"] - target,
            "paper_aggregate_error": aggregate_value(industry, policy, paper) - target,
            "deviation_gain": exact.deviation_gain(),
        }
    )


def growth(study, name):
    """A cold solve as the grid grows."""
    seconds = {}
    for top in (20, 40):
        arguments = (ScaleGame(ScaleSettings(max_capital=top)).equilibrium, study.values, None, study.policies[name])
        seconds[f"{(top + 1) ** 2} states"] = np.median([timed(*arguments)[1] for _ in range(6)][1:])
    return pd.Series(seconds)


def divergences(_, name):
    """NUTS on a panel without slips, as the likelihood's slips reach ever further. Only that reach differs."""
    changes = {"observed_policy": name, "error_rate.prior": "none"}
    clean = bm.load("duopoly", bm.load("duopoly", set=changes).simulate(error_rate=0.0), changes)._resolved
    posterior = anchored_at(clean.posterior(), clean.start)
    mode = find_mode(posterior, clean.start)
    base, events = posterior.likelihood.anchored(mode.theta), Counter()

    def count(converged, possible):
        events["failed_solves"] += int(not converged)
        events["zero_likelihoods"] += int(converged and not possible)

    def log_likelihood(slips, theta):
        industry = make_industry(base.parameters(theta), clean.game.settings)
        solution = solve(industry, base.policy, base.anchor)
        intended = jnp.where(solution.value.investment > 1e-7, solution.value.investment, 0.0)
        choices = observed_choices(industry, base.policy, solution.value)._replace(investment=intended @ slips)
        observations = sites(industry, choices, base.data)
        chance = jnp.take_along_axis(observations["investment"].distribution.probs, base.data.investment[..., None], -1)
        total = sum((site.weight * site.distribution.log_prob(site.value)).sum() for site in observations.values())
        jax.debug.callback(count, solution.converged, chance.min() > 0)
        return jnp.where(solution.converged & (chance.min() > 0), total, -jnp.inf)

    rows, distance = {}, np.abs(np.subtract(*np.indices((clean.game.settings.max_investment + 1,) * 2)))
    for reach in (0, 1, 10):
        weight = 0.5**distance * (distance <= reach) * ((distance > 0) | (reach == 0))
        slips = 0.98 * (distance == 0) + 0.02 * weight / weight.sum(1, keepdims=True)
        target = Posterior(jax.tree_util.Partial(log_likelihood, slips), posterior.priors)
        start = np.asarray(posterior.priors.unconstrain(clean.start))  # the truth is possible at every reach
        events.clear()
        options = SamplerOptions(chains=1, warmup=50, draws=150, extend=0, target_accept=0.8, max_tree_depth=5)
        draws = sample_nuts(target, mode._replace(point=start), options, 0, Runner())
        rows[f"reach {reach}"] = {"divergences": draws.stats["diverging"].sum(), **events, **draws.record}
    return pd.DataFrame(rows)


if __name__ == "__main__":
    jobs = {"monte-carlo": monte_carlo, "growth": growth, "divergences": divergences}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("policy", nargs="?", default="all", help="a policy of the study duopoly")
    asked = parser.parse_args()
    print(jobs[asked.job](bm.load("duopoly"), asked.policy).to_string(float_format="{:.4g}".format))
