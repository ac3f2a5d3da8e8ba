"""The checks of a fit, each with an `alarm`, a plain `sentence` and the numbers behind them."""

import json
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesmerge.formatting import number, probability
from bayesmerge.inference.checks.equilibria import equilibrium_check
from bayesmerge.inference.checks.predictive import leave_one_out, predictive_check
from bayesmerge.inference.checks.sensitivity import identification, prior_sensitivity
from bayesmerge.inference.posterior import pointwise_log_likelihood
from bayesmerge.inference.sampling.cut import without_trend
from bayesmerge.runs.policies import evenly_spaced
from bayesmerge.runs.saved import SavedFit
from bayesmerge.studies.heading import heading
from bayesmerge.studies.resolved import ResolvedStudy
from bayesmerge.tables.writing import json_text
from bayesmerge.tasks.runner import Arrays, Runner
from bayesmerge.welfare.anchors import policy_anchors
from bayesmerge.welfare.result import Welfare

_SURE = 0.9
_SIMULATED_TABLES = 110  # Enough for a p-value below 0.01, even if a few cannot be simulated.


def diagnose(fit: SavedFit, study: ResolvedStudy, search_draws: int, runner: Runner) -> SavedFit:
    """The fit, whose welfare is solved, with the findings of every check."""
    welfare, priors, mode = fit.welfare, study.posterior().priors, np.array(fit.record.mode)
    assert welfare is not None
    terms = _likelihood_terms(fit, study, runner)

    def unbounded(table: pd.DataFrame) -> pd.DataFrame:
        points = priors.unconstrain(table.to_numpy())  # A very vague prior's draws may underflow to its bound.
        return pd.DataFrame(np.where(np.isfinite(points), points, np.nan), columns=table.columns)

    points = welfare.draws["parameter_value"].to_pandas()
    cases = policy_anchors(study.game, study.data, study.scenarios, study.values_at(mode), points, runner)
    anchors, searched = {name: case.anchor for name, case in cases.items()}, evenly_spaced(points, search_draws)
    found = {
        "warnings": fit.warnings,
        "data_kind": welfare.data_kind,
        "data": heading(fit.record.name, fit.record.study, fit.tables).data_label,
        "predictive": _predictive(fit, study, terms, runner),
        "prior_sensitivity": _sensitivity(fit, study, welfare, terms),
        "identification": identification(unbounded(fit.draws), unbounded(fit.prior_draws)),
        "multiplicity": equilibrium_check(
            study.game, study.data, study.scenarios, searched, anchors, welfare.headline_measure, runner
        ),
        "value_of_information": value_of_information(welfare),
        "search_draws": search_draws,
    }
    return fit.changed(diagnostics=json.loads(json_text(found)))


def _likelihood_terms(fit: SavedFit, study: ResolvedStudy, runner: Runner) -> Arrays:
    """By site (draws, ...). A reference fit leaves them out to stay small, and then they are computed again."""
    if "log_likelihood" in fit.groups:
        return {str(site): np.concatenate(terms.to_numpy()) for site, terms in fit.groups["log_likelihood"].items()}
    likelihood = study.posterior().likelihood.anchored(np.array(fit.record.mode))
    return runner.rows("Log-likelihood", pointwise_log_likelihood, likelihood, fit.full_draws.to_numpy(), 100)


def _predictive(fit: SavedFit, study: ResolvedStudy, terms: Arrays, runner: Runner) -> dict[str, Any]:
    fitted, unfitted = (
        evenly_spaced(table, _SIMULATED_TABLES).to_numpy() for table in (fit.full_draws, fit.prior_draws)
    )
    likelihood = study.posterior().likelihood.anchored(np.array(fit.record.mode))
    found = predictive_check(likelihood, study.tables["main"].frame, fitted, unfitted, runner)
    loo = leave_one_out(terms, {site: fit.groups["constant_data"][f"{site}_weight"].to_numpy() for site in terms})
    sentence = (
        f"The leave-one-out score of one-step predictions is {loo['elpd']:.1f} (s.e. {loo['standard_error']:.1f})."
        if loo["valid"]
        else "Leave-one-out is not valid here: single observations carry too much of the fit."
    )
    return found | {"loo": loo, "sentence": f"{found['sentence']} {sentence}"}


def _sensitivity(fit: SavedFit, study: ResolvedStudy, welfare: Welfare, terms: Arrays) -> dict[str, Any]:
    draws, measure = fit.draws.reset_index(drop=True), welfare.headline_measure
    compared = [name for name, against in welfare.policies.items() if name != against]
    changes = welfare.changes().sel(measure=measure, policy=compared).to_pandas().add_prefix(f"{measure} under ")
    log_likelihood = sum(values.reshape(len(draws), -1).sum(axis=1) for values in terms.values())
    densities = np.column_stack([study.posterior().priors.log_density(draws.to_numpy()), log_likelihood])
    if "outside" in fit.groups:  # No weight on a density moves the outside estimates, so their part in it is taken out.
        outside = fit.full_draws.drop(columns=draws.columns)
        densities = without_trend(densities, ndtri((outside.rank().to_numpy() - 0.5) / len(outside)))
    return prior_sensitivity(draws, changes, *map(pd.Series, densities.T))


def value_of_information(welfare: Welfare) -> dict[str, Any]:
    """The best policy under each standard. The alarm is for a choice that is right in under 90% of the draws."""
    decisions = {name: welfare.decision(name) for name in welfare.standards() or [welfare.headline_measure]}
    sentences, doubtful = [], []
    for name, decision in decisions.items():
        lead = f"Under the {name} standard"
        if decision.best is None:
            sentences.append(f"{lead} no draw has an equilibrium under every policy.")
            doubtful.append(name)
            continue
        row = decision.table.loc[decision.best]
        sentence = f"{lead} {decision.best} is best in {probability(decision.confidence)} of the draws"
        if decision.confidence < _SURE:
            doubtful.append(name)
            sentence += f", with an expected regret of {number(row['expected_regret'], 3)}"
            if decision.value_of_information.max() > 0:
                sentence += f"; learning {decision.value_of_information.idxmax()} would help most"
        sentences.append(f"{sentence}.")
    standards = {
        name: {
            "best": decision.best,
            "classical_best": decision.classical_best,
            "policies": decision.table.to_dict("index"),
            "value_of_information": decision.value_of_information.to_dict(),
        }
        for name, decision in decisions.items()
    }
    shown = next(iter(doubtful or decisions))
    return {"alarm": bool(doubtful), "sentence": " ".join(sentences), "standard": shown, "standards": standards}
