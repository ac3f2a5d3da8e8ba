"""The checks of a fit, each with an `alarm`, a plain `sentence` and the numbers behind them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmerge.inference.checks.equilibria import equilibrium_check
from bayesmerge.inference.checks.predictive import leave_one_out, predictive_check
from bayesmerge.inference.checks.sensitivity import identification, prior_sensitivity
from bayesmerge.inference.posterior import pointwise_log_likelihood
from bayesmerge.report.results import Results
from bayesmerge.report.wording import number, probability
from bayesmerge.runs.policies import evenly_spaced
from bayesmerge.studies.resolved import ResolvedStudy
from bayesmerge.tasks.runner import Runner
from bayesmerge.welfare.anchors import policy_anchors
from bayesmerge.welfare.result import Welfare

_SURE = 0.9
_SIMULATED_TABLES = 110  # Enough for a p-value below 0.01, even if a few cannot be simulated.


def diagnose(
    study: ResolvedStudy,
    results: Results,
    welfare: Welfare,
    groups: Mapping[str, xr.Dataset],
    centre: Mapping[str, Any],
    search_draws: int,
    runner: Runner,
) -> dict[str, Any]:
    """Run every check. `groups` are those of the saved fit, and `centre` is the mode, where solves are anchored."""
    posterior, draws = study.posterior(), results.posterior.reset_index(drop=True)
    fitted, unfitted = [evenly_spaced(table, _SIMULATED_TABLES).to_numpy() for table in (draws, results.prior)]
    predictive = predictive_check(posterior.likelihood, study.tables["main"].frame, fitted, unfitted, runner)
    if "log_likelihood" in groups:
        terms = {str(site): v.to_numpy().reshape(len(draws), -1) for site, v in groups["log_likelihood"].items()}
    else:  # A reference fit leaves it out to stay small.
        likelihood = posterior.likelihood.anchored(np.array([centre[name] for name in study.free]))
        terms = runner.rows("Log-likelihood", pointwise_log_likelihood, likelihood, draws.to_numpy(), 100)
    loo = leave_one_out(terms, {site: groups["constant_data"][f"{site}_weight"].to_numpy() for site in terms})
    predictive["loo"] = loo
    predictive["sentence"] += (
        f" The leave-one-out score of one-step predictions is {loo['elpd']:.1f} (s.e. {loo['standard_error']:.1f})."
        if loo["valid"]
        else " Leave-one-out is not valid here: single observations carry too much of the fit."
    )

    compared = [name for name, against in welfare.policies.items() if name != against]
    changes = welfare.changes().sel(measure=welfare.headline_measure, policy=compared).to_pandas()
    log_prior = pd.Series(np.asarray(posterior.priors.log_density(draws.to_numpy())))
    log_likelihood = pd.Series(sum(values.reshape(len(draws), -1).sum(axis=1) for values in terms.values()))

    def unbounded(table: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame(np.asarray(posterior.priors.unconstrain(table.to_numpy())), columns=table.columns)

    points = welfare.draws["parameter_value"].to_pandas()
    anchors = policy_anchors(study.game, study.data, study.scenarios, centre, points, runner)
    searched = evenly_spaced(points, search_draws)
    return {
        "warnings": results.warnings,
        "data_kind": welfare.data_kind,
        "data": results.heading.data_label,
        "predictive": predictive,
        "prior_sensitivity": prior_sensitivity(
            draws, changes.add_prefix(f"{welfare.headline_measure} under "), log_prior, log_likelihood
        ),
        "identification": identification(unbounded(draws), unbounded(results.prior)),
        "multiplicity": equilibrium_check(
            study.game, study.data, study.scenarios, searched, anchors, welfare.headline_measure, runner
        ),
        "value_of_information": value_of_information(welfare),
    }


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
        sentence = f"{lead} {decision.best} is best in {probability(row['prob_best'])} of the draws"
        if row["prob_best"] < _SURE:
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
