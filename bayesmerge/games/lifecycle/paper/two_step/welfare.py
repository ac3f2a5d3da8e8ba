"""Section 6.3: surplus when firms keep the policies of the first stage, whatever the regulation."""

import numpy as np
import pandas as pd
from scipy.special import ndtr
from scipy.stats import norm

from bayesmerge.games.lifecycle.paper.two_step.first_stage import FirstStage
from bayesmerge.games.lifecycle.paper.two_step.forward import Industries, price
from bayesmerge.games.lifecycle.paper.two_step.second_stage import Baseline, Design, cost_terms, elapsed_quarters
from bayesmerge.games.lifecycle.settings import QUARTERS_A_YEAR


def fixed_policy_welfare(
    policies: FirstStage,
    structural: pd.Series,
    typical: Baseline,
    design: Design,
    protection_quarters: float,
    entry_multiplier: float,
    constant_entry_cost: bool,
    learning: bool,
) -> pd.Series:
    """Present values at launch, as means over the simulated industries."""
    settings, elasticity, scrap = design.settings, -policies.demand["log_price"], structural["scrap_value"]
    industries = Industries(policies, settings.pool, design.industries, design.seed)
    industries.given_experience = None if learning else typical.experience
    slope = 0.0 if constant_entry_cost else structural["entry_cost_slope"]
    flows = []
    for time, entry_cost in enumerate(structural["entry_cost"] - slope * elapsed_quarters(settings)):
        access = float(np.clip(time + 1 - protection_quarters / QUARTERS_A_YEAR, 0, 1))
        year = industries.advance(access, entry_multiplier)
        total = year.output.sum(-1, keepdims=True)
        prices = price(policies, total, year.regressors)
        terms = cost_terms(year.regressors, typical, design.matched)
        profit = year.output * (prices - sum(structural[name] * term for name, term in terms.items()))
        profit += scrap * (year.exited + settings.discount * industries.active * (time == settings.horizon - 1))
        threshold = norm.ppf(np.minimum(entry_multiplier * ndtr(year.entry_score), 1))
        entry_gain = structural["entry_shock"] * np.sum(access * year.could_enter * norm.pdf(threshold))
        exit_gain = structural.get("exit_shock", 0.0) * np.sum(year.could_exit * norm.pdf(year.exit_score))
        flows.append(
            {
                "consumer_surplus": np.sum(prices * total) / (elasticity - 1),
                "protected_firm_profit": profit[:, 0].sum(),
                "other_firms_profit": profit[:, 1:].sum() + exit_gain,
                "entry_cost_savings": entry_gain - entry_cost * year.entered.sum(),
                "shocks": entry_gain + exit_gain,
            }
        )
    values = settings.discount ** np.arange(settings.horizon) @ pd.DataFrame(flows) / design.industries
    values["producer_surplus"] = values[["protected_firm_profit", "other_firms_profit", "entry_cost_savings"]].sum()
    values["total_surplus"] = values["consumer_surplus"] + values["producer_surplus"]
    values["total_surplus_without_shocks"] = values["total_surplus"] - values["shocks"]
    values["entrants"] = np.sum(~industries.waiting) / design.industries
    return values.drop("shocks")
