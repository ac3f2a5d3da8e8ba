"""The entry game on simulated data: `python benchmarks/entry.py growth types`. Its horizon is infinite."""

import sys

import jax
import jax.numpy as jnp
import pandas as pd
from timing import timed

import bayesmerge as bm
from bayesmerge.games.entry import EntryPolicy
from bayesmerge.games.entry.equilibrium import Payoffs
from bayesmerge.games.entry.model import observe
from bayesmerge.numerics.anderson import fixed_point
from bayesmerge.numerics.markov import present_value


def with_dense_matrix(study: bm.Study, values: dict, anchor) -> jax.Array:
    """The usual method: best replies to strategies that are valued by factoring the transition matrix."""
    payoffs = Payoffs.of(values, study.data, EntryPolicy(), study.game.settings)

    def best_reply(log_odds):
        low, high, sizes = payoffs.chain(log_odds)
        transition = jnp.einsum("st,sph,spl->spthl", sizes, high, low).reshape(len(log_odds), -1)
        worth = present_value(transition, payoffs.flows(log_odds), payoffs.discount)
        return payoffs.step(jnp.stack([log_odds, worth]))[0]

    return observe(fixed_point(best_reply, anchor.point[0], mixing=1.0), values, study.data).pointwise()["active"].sum()


def without(study: bm.Study, values: dict, anchor) -> jax.Array:
    return study.game.observe(values, study.data, EntryPolicy(), anchor).pointwise()["active"].sum()


def growth(counts: tuple[int, ...] = (3, 5, 7, 10)) -> None:
    """CPU time of a gradient, 1% away from the anchor."""
    clubs = bm.load("clubs")
    for firms in counts:
        absent = {f"{column}{firm}": 0 for column in ("active", "lactive") for firm in range(4, firms + 1)}
        study = bm.load("clubs", clubs.table.assign(**absent))
        anchor = study.game.anchor(study.values, study.data, EntryPolicy())
        moved, line = {name: 1.01 * value for name, value in study.values.items()}, f"{firms} firms:"
        for method in (without, with_dense_matrix)[: 1 + (firms < 10)]:
            gradient = jax.jit(jax.grad(method, 1), static_argnums=0).lower(study, moved, anchor).compile()
            seconds = min(timed(gradient, moved, anchor)[1] for _ in range(2 if firms == 10 else 5))
            line += f" {1000 * seconds:.1f} ms {method.__name__.replace('_', ' ')};"
        print(line, flush=True)


def types() -> None:
    """Estimates with and without the market types that made the data."""
    values = {"competition": 0.3, "entry_cost": 4, "type_spread": 0.4, "type_on_first_firms": 1, "size_effect": 0.05}
    truth = bm.load("clubs", set=values | {"market_types": 3})
    panel, columns = truth.simulate(seed=0), {"truth": truth.values}
    for count in (1, 3):
        estimate = bm.load("clubs", panel, {"market_types": count}).estimate(likelihood_ratio=False)
        columns |= {f"{count} types": estimate.estimates, f"s.e. {count}": estimate.standard_errors}
    print("Simulated data", pd.DataFrame(columns).round(3).to_string(), sep="\n")


if __name__ == "__main__":
    for name in sys.argv[1:] or ["growth"]:
        {"growth": growth, "types": types}[name]()
