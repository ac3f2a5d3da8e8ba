"""Ordinary industries drawn at random, for the benchmark and the tests of the game `investment`."""

import numpy as np
import pandas as pd

from bayesmerge.games.investment.industry import Industry, Technology
from bayesmerge.markets.ces_cournot import CesDemand

DISCOUNT = 0.9


def random_shares(rng, firms):
    """Each from 2% to 50%."""
    while True:
        shares = 0.02 + (1 - 0.02 * firms) * rng.dirichlet(np.full(firms, 2.0))
        if shares.max() <= 0.5:
            return np.sort(shares)[::-1]


def random_industry(rng, firms=None, years=None):
    """3 to 10 firms over 5 to 60 years, whose capital has a direct return of 0.6 to 1.3 times its user cost."""
    firms, years = firms or rng.integers(3, 11), years or rng.integers(5, 61)
    shares, elasticity, spending_share = random_shares(rng, firms), rng.uniform(0.7, 4), rng.uniform(0.2, 0.6)
    scale, depreciation, growth, adjustment = rng.uniform([0, 0, 0, 0.5], [0.2, 0.1, 0.03, 5])
    user_cost = (1 / DISCOUNT - 1 + depreciation) * (1 + 2 * adjustment * depreciation) - adjustment * depreciation**2
    costs = 1 - shares / elasticity
    capital = scale * costs * 1000 * shares / (user_cost * rng.uniform(0.6, 1.3, firms))
    substitution = (elasticity - spending_share) / (1 - spending_share)
    demand = CesDemand(
        np.ones(years), 1000 * (1 + growth) ** np.arange(years), np.full(years, spending_share), substitution
    )
    technology = Technology(1.0, adjustment, 0.0, depreciation, DISCOUNT)
    return Industry(capital, np.log(costs * capital**scale), np.zeros(years), scale, demand, technology, 1.0)


def random_case(rng):
    """A case handler's table, and the parties. It may have a fringe, capital and noisy margins."""
    firms = rng.integers(3, 11)
    shares = (0.01 + (1 - 0.01 * firms) * rng.dirichlet(np.full(firms, 1.5))) * rng.choice([1, rng.uniform(0.7, 1)])
    table = pd.DataFrame(
        {"firm": [f"Firm {number}" for number in range(firms)], "share": shares * rng.choice([1, 100])}
    )
    if rng.random() < 0.5:
        table["capital"] = 10 ** rng.uniform(0, 6) * shares * rng.lognormal(0, 0.4, firms)
    if rng.random() < 0.7:
        margins = np.minimum(shares / rng.uniform(0.9, 3.5) * rng.lognormal(0, 0.2, firms), 0.8)
        table["margin"] = np.where(rng.random(firms) < 0.5, margins, np.nan)
    return table, list(rng.choice(table.firm, 2, replace=False))
