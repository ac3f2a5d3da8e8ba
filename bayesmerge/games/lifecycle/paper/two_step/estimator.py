"""Liu and Siebert's two-step estimator, on the firm panel of a life-cycle study."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from bayesmerge.errors import InputError, SolveError, unknown
from bayesmerge.games.lifecycle.data import LifecycleData
from bayesmerge.games.lifecycle.paper.two_step import second_stage
from bayesmerge.games.lifecycle.paper.two_step.first_stage import FirstStage, extended_shifters, first_stage
from bayesmerge.games.lifecycle.paper.two_step.second_stage import Baseline, Design
from bayesmerge.games.lifecycle.paper.two_step.welfare import fixed_policy_welfare
from bayesmerge.games.lifecycle.settings import LifecycleSettings
from bayesmerge.games.protocol import OwnEstimate

_SHIFTERS = ("silicon_price", "substitute_price")
_BOOTSTRAP_SAMPLES = 20
_NORMAL_QUARTILE_RANGE = 1.349


@dataclass(frozen=True)
class TwoStep:
    """The result of `two_step`.

    Attributes:
        policies: The coefficients of `demand`, `production`, `entry` and `exit`.
        structural: The cost parameters, the scrap value and the entry cost (its slope a quarter), in money.
    """

    policies: FirstStage
    structural: pd.Series
    _typical: Baseline
    _design: Design
    _data: LifecycleData

    @property
    def estimates(self) -> pd.Series:
        """What the life-cycle game also has, under its names; but `entry_cost` is in money."""
        shares = self.structural.filter(["entry_cost_slope", "entry_shock", "scrap_value", "exit_shock"])
        shares = shares.rename({"entry_cost_slope": "entry_cost_decline"}) / self.structural["entry_cost"]
        elasticity = -self.policies.demand["log_price"]
        return pd.Series({"entry_cost": self.structural["entry_cost"], **shares, "elasticity": elasticity})

    def bootstrap(self, samples: int = 100, seed: int = 0) -> pd.DataFrame:
        """`estimates` on firms drawn with replacement, their states kept. A failed sample is a row of NaN."""
        rng, rows = np.random.default_rng(seed), []
        for _ in range(samples):
            try:
                rows.append(_estimate(self._data, self.policies.shifters, self._design, rng).estimates)
            except (InputError, SolveError):
                rows.append(self.estimates * np.nan)
        return pd.DataFrame(rows)

    def welfare(
        self,
        protection_quarters: float = 0.0,
        entry_multiplier: float = 1.0,
        constant_entry_cost: bool = False,
        learning: bool = True,
    ) -> pd.Series:
        """Present values with the policies held fixed. Every call uses the same shocks, so differences are paired.

        Args:
            entry_multiplier: Scales the probability of entry: below one stands for a tax, above one for a subsidy.
            constant_entry_cost: Changes what entrants pay; with fixed policies it cannot change what they do.
            learning: If false, every firm has the mean experience of that year under free entry.
        """
        if protection_quarters < 0 or entry_multiplier < 0:
            raise InputError("protection_quarters and entry_multiplier cannot be negative. Free entry is 0 and 1.")
        options = protection_quarters, entry_multiplier, constant_entry_cost, learning
        return fixed_policy_welfare(self.policies, self.structural, self._typical, self._design, *options)


def two_step(
    data: LifecycleData,
    settings: LifecycleSettings,
    *,
    variant: Literal["matched", "paper"] = "matched",
    shifters: pd.DataFrame | None = None,
    industries: int = 100,
    alternatives: int = 2000,
    seed: int = 0,
) -> TwoStep:
    """Estimate by sections 5.1 and 5.2, without solving the game: `two_step(study.data, study.game.settings)`.

    Args:
        variant: "paper" keeps the paper's equations. "matched" fits them to the life-cycle game: policies in
            age and own experience, a curved demand trend, a cost for each year, and a shock to the scrap value.
        shifters: Optional columns `silicon_price` and `substitute_price`, indexed by year.
        industries: Forward simulations behind each value.
        alternatives: About how many other strategies the policies are compared with.
    """
    if data.panel is None or data.price is None:
        raise InputError(
            "the two-step estimator needs a firm panel with prices: give columns year, firm, q and price. "
            "`bayesmerge simulate sram --set firm_panel=true` makes one to try it on."
        )
    if variant not in ("matched", "paper"):
        raise unknown("variant", variant, ["matched", "paper"])
    if industries < 1 or alternatives < 10 * settings.horizon:
        raise InputError(f"too few simulations: use at least 1 industry and {10 * settings.horizon} alternatives.")
    given = pd.DataFrame(index=data.year) if shifters is None else shifters.reindex(data.year)
    for name, series in given.items():
        if name not in _SHIFTERS:
            raise unknown("column", str(name), _SHIFTERS, "shifters")
        if not (series > 0).all():
            raise InputError(f"shifters: {name} has no positive value for {(series > 0).idxmin()}. Index it by year.")
    design = Design(settings, variant == "matched", len(data.year), industries, alternatives, seed)
    elapsed = second_stage.elapsed_quarters(settings)
    yearly = extended_shifters(given, settings.horizon)
    yearly = yearly.assign(entry_cost_fallen=elapsed, entry_cost_falling=np.diff(elapsed, append=elapsed[-1]))
    return _estimate(data, yearly, design)


def with_standard_errors(data: LifecycleData, settings: LifecycleSettings) -> OwnEstimate:
    """The matched variant with a bootstrap over firms, at a size of simulation that suits the command line."""
    result = two_step(data, settings, industries=10, alternatives=30 * settings.horizon)
    estimates, samples = result.estimates, result.bootstrap(_BOOTSTRAP_SAMPLES).dropna()
    # A few samples run away, and would be all of a standard deviation.
    spread = (samples.quantile(0.75) - samples.quantile(0.25)) / _NORMAL_QUARTILE_RANGE
    covariance = samples.corr("spearman", min_periods=_BOOTSTRAP_SAMPLES // 2) * np.outer(spread, spread)
    notes = [
        f"Standard errors come from the quartiles of {len(samples)} bootstrap samples, of {_BOOTSTRAP_SAMPLES} tried. "
        "They leave out the estimator's bias, which is large in one short history."
    ]
    if sensible := bool(estimates["entry_cost"] > 0):
        notes.append("entry_cost_in_money is in price times output, and the next four are shares of it.")
    else:
        notes.append("The entry cost came out negative, so the shares of it mean nothing. Use --method mle.")
    named = estimates.rename({"entry_cost": "entry_cost_in_money"})
    return OwnEstimate(
        {str(name): value for name, value in named.items()}, covariance.to_numpy(), sensible, tuple(notes)
    )


def _estimate(
    data: LifecycleData, shifters: pd.DataFrame, design: Design, rng: np.random.Generator | None = None
) -> TwoStep:
    policies = first_stage(data, design.settings.pool, shifters, design.matched, rng)
    return from_policies(policies, design, data)


def from_policies(policies: FirstStage, design: Design, data: LifecycleData) -> TwoStep:
    """The second stage."""
    with np.errstate(all="ignore"):
        typical = second_stage.baseline(policies, design)
        terms = [second_stage.value_terms(policies, design, typical, year) for year in range(design.settings.horizon)]
    if not all(np.isfinite(table.to_numpy()).all() and table["revenue"].iloc[0] > 0 for table in terms):
        raise SolveError("the estimated policies make output explode or vanish. Shorten the setting `horizon`.")
    incumbent = second_stage.incumbent_parameters(terms)
    values = np.array([table.iloc[0].mul(incumbent).sum() + table["revenue"].iloc[0] for table in terms])
    entrant = second_stage.entry_parameters(values, typical, design.settings, len(data.year))
    return TwoStep(policies, pd.concat([incumbent, entrant]), typical, design, data)
