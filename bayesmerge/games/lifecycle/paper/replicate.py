"""The paper's figures and claims, as this game gives them. A claim is 1 where it holds and 0 where it does not."""

from collections.abc import Callable
from functools import cache

import numpy as np

from bayesmerge.errors import SolveError
from bayesmerge.games.lifecycle.data import LifecycleData
from bayesmerge.games.lifecycle.policies import EntryPolicy
from bayesmerge.games.lifecycle.settings import LifecycleSettings
from bayesmerge.games.protocol import Evaluation, Parameters

_QUARTERS = np.arange(0, 31, 2)
_TAX = 0.25
_SURPLUSES = ("consumer_surplus", "producer_surplus", "total_surplus")


def replicate(
    settings: LifecycleSettings,
    parameters: Parameters,
    data: LifecycleData,
    evaluate: Callable[[EntryPolicy], Evaluation],
) -> dict[tuple[str, str], float]:
    """The computed value of each (table, cell)."""

    @cache
    def solved(quarters: float = 0.0, tax: float = 0.0, constant: bool = False, learning: bool = True) -> Evaluation:
        policy = EntryPolicy(float(quarters), tax, constant, learning)
        evaluation = evaluate(policy)
        if not evaluation.converged:
            raise SolveError(f"No equilibrium was found under {policy}. Move the point values towards the posterior.")
        return evaluation

    observed = {name: np.asarray(path)[: len(data.year)] for name, path in solved().paths.items()}
    cells = {
        ("Table 1", "peak firms"): observed["n_firms"].max(),
        ("Table 1", "peak year"): data.year[observed["n_firms"].argmax()],
        ("Table 1", "entries"): observed["entries"].sum(),
        ("Table 1", "exits"): observed["exits"].sum(),
        **{("Table 1", f"hhi {year}"): hhi for year, hhi in zip(data.year, observed["hhi"], strict=True)},
        ("Table 2", "elasticity"): parameters["elasticity"],
        ("Table 5", "scrap value over entry cost"): parameters["scrap_value"],
        ("Table 6", "entry cost decline a quarter"): parameters["entry_cost_decline"],
        ("Table 6", "entry shock over entry cost"): parameters["entry_shock"],
        ("Section 6.2", "entry cost decline a year"): 4 * parameters["entry_cost_decline"],
        ("Section 7", "total fall in entry cost"): 1
        - observed["entry_cost"][-1] / _launch_cost(settings, parameters, data),
    }
    if data.price is not None:
        cells["Table 6", "entry cost"] = _launch_cost(settings, parameters, data)
    cells |= {("Section 6.3", claim): holds for claim, holds in _claims(solved).items()}
    return {cell: float(value) for cell, value in cells.items()}


def _launch_cost(settings: LifecycleSettings, parameters: Parameters, data: LifecycleData) -> float:
    return parameters["entry_cost"] * (1.0 if data.price is None else parameters["unit_cost"] * settings.output_scale)


def _claims(solved: Callable[..., Evaluation]) -> dict[str, bool]:
    def gains(measure: str, **policy: float) -> bool:
        return bool(solved(**policy).outcomes[measure] > solved().outcomes[measure])

    def slopes(measure: str, **world: bool) -> np.ndarray:
        return np.diff([solved(quarters, **world).outcomes[measure] for quarters in _QUARTERS])

    claims = {
        "protection: consumer_surplus falls with length": all(slopes("consumer_surplus") < 0),
        "protection: entry_cost_savings rise with length": all(slopes("entry_cost_savings") > 0),
        "protection: protected_firm_profit rises with length": all(slopes("protected_firm_profit") > 0),
        "protection: other_firms_profit falls with length": all(slopes("other_firms_profit") < 0),
        "no learning: consumer_surplus falls with length": all(slopes("consumer_surplus", learning=False) < 0),
        "tax: consumer_surplus loses": not gains("consumer_surplus", tax=_TAX),
        "subsidy: consumer_surplus gains": gains("consumer_surplus", tax=-_TAX),
    }
    for name in _SURPLUSES:
        claims[f"constant entry cost: {name} falls with length"] = all(slopes(name, constant=True) < 0)
    for suffix in ("", "_without_shocks"):
        producers, total = f"producer_surplus{suffix}", f"total_surplus{suffix}"
        claims |= {
            f"protection: {producers} loses at 6 quarters": not gains(producers, quarters=6),
            f"protection: {producers} gains at 18 quarters": gains(producers, quarters=18),
            f"protection: {total} loses at 6 quarters": not gains(total, quarters=6),
            f"protection: {total} gains at 24 quarters": gains(total, quarters=24),
            f"no learning: {producers} rises with length": all(slopes(producers, learning=False) > 0),
            f"tax: {total} gains": gains(total, tax=_TAX),
            f"subsidy: {total} loses": not gains(total, tax=-_TAX),
        }
    return claims
