"""The cells of Igami and Uetake's Tables 5 to 9, 15 and 17, under the fitted factors of `units.py`."""

from collections.abc import Iterator
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import minimize

from bayesmerge.games.consolidation.data import History
from bayesmerge.games.consolidation.model import observe
from bayesmerge.games.consolidation.paper.units import FITTED, Fitted
from bayesmerge.games.consolidation.policies import MergerPolicy
from bayesmerge.games.consolidation.resolution import resolve
from bayesmerge.games.consolidation.settings import MONTHS_A_YEAR, ConsolidationSettings
from bayesmerge.games.consolidation.welfare import COUNTS, SURPLUSES
from bayesmerge.games.protocol import Parameters

THRESHOLDS = range(1, 7)
OBSERVED_THRESHOLD = 3
PRICE_CAPS = (30, 20, 10, 5, 1, 0)  # percent; the third is Table 17's baseline
ESTIMATED = ("fixed_cost", "innovation_cost", "frontier_innovation_cost", "merger_cost", "entry_cost", "logit_scale")
# Tables 15 and 17 have their own estimates. These are the second columns of Tables 5 and 16 less the first.
NASH_SHIFTS, PRICE_CAP_SHIFTS = (0.0, 0.03, 0.06, -0.06, -0.01, 0.05), (0.0, -0.01, 0.0, -0.03, 0.0, 0.0)
Outcomes = dict[str, float]


def replicate(
    settings: ConsolidationSettings, parameters: Parameters, history: History
) -> dict[tuple[str, str], float]:
    """Every cell. A solve or a search that fails leaves its cells out."""
    return dict(_table_5(settings, parameters, history)) | policy_tables(settings, parameters, history)


def policy_tables(
    settings: ConsolidationSettings, parameters: Parameters, history: History
) -> dict[tuple[str, str], float]:
    """Tables 6 to 9, 15 and 17, which need no estimate."""
    nash = settings.model_copy(update={"bargaining_power": 0.5})

    def shifted(shifts: tuple[float, ...]) -> Parameters:
        return {**parameters, **{name: parameters[name] + shift for name, shift in zip(ESTIMATED, shifts, strict=True)}}

    @cache
    def solved(**options: float) -> Outcomes:
        return summary(settings, parameters, history, MergerPolicy(**options))  # type: ignore[arg-type]

    thresholds = {f"threshold_{n}": solved(threshold=n) for n in THRESHOLDS}
    surprises = {f"surprise_{n}": solved(threshold=n, promised_threshold=1) for n in THRESHOLDS}
    bargained = {f"threshold_{n}": summary(nash, shifted(NASH_SHIFTS), history, MergerPolicy(n)) for n in THRESHOLDS}
    capped = {
        f"price_cap_{cap}": summary(settings, shifted(PRICE_CAP_SHIFTS), history, MergerPolicy(price_cap=cap / 100))
        for cap in PRICE_CAPS
    }
    cells = {("7", f"{name} {policy}"): value for policy, found in thresholds.items() for name, value in found.items()}
    cells |= _surpluses("6", thresholds, thresholds["threshold_3"])
    for year in (2016, 2020):
        declining = {f"threshold_{n} to {year}": solved(threshold=n, end_year=year) for n in THRESHOLDS}
        cells |= _surpluses("8", declining, declining[f"threshold_3 to {year}"])
    cells |= _surpluses("9", surprises, thresholds["threshold_3"])
    cells |= _surpluses("15", bargained, bargained["threshold_3"])
    return cells | _surpluses("17", capped, capped["price_cap_10"])


def summary(
    settings: ConsolidationSettings,
    parameters: Parameters,
    history: History,
    policy: MergerPolicy,
    fitted: Fitted = FITTED,
) -> Outcomes:
    """The outcomes and Table 7's readings of the paths; NaN if the solve failed."""
    values = {name: np.float64(value) for name, value in {**parameters, **fitted.parameters()}.items()}
    result = jax.device_get(resolve(settings, values, fitted.history(settings, history, policy), policy).evaluation)
    split = max(int(np.sum(history.market.months // MONTHS_A_YEAR <= settings.split_year)) - 1, 0)
    found = fitted.reported(dict(result.outcomes))
    for name in ("firms", "frontier"):
        path = result.paths[name]
        found |= {f"{name}_mean": path.mean(), f"{name}_at_split": path[split], f"{name}_at_end": path[-1]}
    for name in COUNTS:
        early = result.paths[f"{name}_to_date"][split]
        found |= {f"{name}_early": early, f"{name}_late": found[name] - early}
    return {name: float(value) if result.converged else np.nan for name, value in found.items()}


def _surpluses(table: str, policies: dict[str, Outcomes], baseline: Outcomes) -> dict[tuple[str, str], float]:
    cells = {}
    for name in (f"{surplus}{part}" for surplus in SURPLUSES for part in ("", "_early", "_late")):
        for policy, found in policies.items():
            cells[table, f"{name} {policy}"] = found[name]
            cells[table, f"{name}_percent {policy}"] = (
                100 * (found[name] / baseline[name] - 1) if baseline[name] else np.nan
            )
    return cells


def _table_5(
    settings: ConsolidationSettings, parameters: Parameters, history: History
) -> Iterator[tuple[tuple[str, str], float]]:
    """The paper's estimator on this history: the rates of synergy, depreciation and the trend are held fixed."""
    nash, policy = settings.model_copy(update={"bargaining_power": 0.5}), MergerPolicy(OBSERVED_THRESHOLD)
    columns = [(settings, 1.0, policy), (nash, 1.0, policy), (settings, 0.0, policy), (settings, 2.0, policy)]
    columns.append((settings, 1.0, MergerPolicy(OBSERVED_THRESHOLD, end_year=2020)))
    start, unit = np.array([parameters[name] for name in ESTIMATED], float), np.array([0.01, 0.1, 0.3, 0.3, 0.5, 0.1])
    metric = np.eye(len(start))
    for number, (variant, synergy, rule) in enumerate(columns, start=1):
        # At a rate of zero the synergies in the history could not happen; the paper's likelihood leaves them out.
        fixed = {**parameters, **FITTED.parameters(), "synergy_rate": max(synergy, 1e-6)}
        loss = partial(_loss_and_gradient, variant, fixed, FITTED.history(settings, history, rule), rule, unit)
        found = minimize(loss, start / unit, jac=True, method="BFGS", options={"gtol": 5e-3, "hess_inv0": metric})
        if found.success:
            start, metric = found.x * unit, (found.hess_inv + found.hess_inv.T) / 2
            yield from ((("5", f"{name} column_{number}"), value) for name, value in zip(ESTIMATED, start, strict=True))


@partial(jax.jit, static_argnums=0)
def _loss_and_gradient(
    settings: ConsolidationSettings,
    fixed: Parameters,
    history: History,
    policy: MergerPolicy,
    unit: Array,
    point: Array,
) -> tuple[Array, Array]:
    def loss(point: Array) -> Array:
        parameters = {**fixed, **dict(zip(ESTIMATED, point * unit, strict=True))}
        return -jnp.concatenate(list(observe(settings, parameters, history, policy).pointwise().values())).sum()

    return jax.value_and_grad(loss)(point)
