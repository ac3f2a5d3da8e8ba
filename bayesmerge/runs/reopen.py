"""Brings a saved fit back together with a game, which is needed before anything new can be solved."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from bayesmerge.errors import InputError
from bayesmerge.games.registry import find_game, is_user_game
from bayesmerge.runs.saved import SavedFit
from bayesmerge.studies.resolved import ResolvedStudy, resolve

_SAME_LIKELIHOOD = 0.02  # In log-likelihood: far above a solver's tolerance, and far below what moves a posterior.
# The parameters' values and priors are in the fingerprint, so only what was published can differ.
_WORDING = ("title", "question", "source", "note", "data_kind", "highlight", "labels", "parameters")


def study_of(fit: SavedFit) -> ResolvedStudy:
    """The study with today's game, rebuilt from the fit's own copy."""
    spec = fit.record.study
    if is_user_game(spec.game):
        raise InputError(
            f"this fit's game {spec.game!r} is in your own file, which a saved fit never runs. "
            "Name its study too: open_fit(DIR, load(STUDY)), or --study STUDY."
        )
    return resolve(spec, find_game(spec.game, Path(), "the saved fit"), fit.tables, "the saved fit")


def is_fit_of(fit: SavedFit, study: ResolvedStudy) -> bool:
    """Whether the fit was made from these data, priors, values and settings."""
    if fit.record.fingerprint == study.fingerprint():
        return True
    with suppress(InputError):  # The game may have gained settings since, which are part of a fingerprint.
        return study_of(fit).fingerprint() == study.fingerprint()
    return False


def reworded(fit: SavedFit, study: ResolvedStudy) -> SavedFit:
    """A fit of this study, with the study's present titles, labels and published values."""
    spec = fit.record.study.model_copy(update={name: getattr(study.spec, name) for name in _WORDING})
    return fit.changed(study=spec, run=fit.record.run.model_copy(update={"data_kind": spec.data_kind}))


def require_same_likelihood(fit: SavedFit, study: ResolvedStudy) -> None:
    """Refuse to mix draws from one model with policies solved in another, as after a correction to the game."""
    draws = fit.full_draws
    if "log_likelihood" in fit.groups:
        stored = sum(site.values.reshape(len(draws), -1).sum(axis=1) for site in fit.groups["log_likelihood"].values())
    else:  # A reference fit keeps only the totals.
        stored = fit.groups["sample_stats"]["total_log_likelihood"].values.ravel()
    likelihood, chosen = study.likelihood(study.spec.likelihood == "moments"), [0, len(draws) // 2, len(draws) - 1]
    likelihood = likelihood.anchored(np.array(fit.record.mode))
    today = [likelihood.evaluate(draws.to_numpy()[index], gradient=False).value for index in chosen]
    if not (gap := np.max(np.abs(np.asarray(stored)[chosen] - today))) <= _SAME_LIKELIHOOD:
        raise InputError(
            f"the game {study.spec.game} no longer gives the log-likelihood that this fit was made with (it differs by "
            f"{gap:.2g}), so nothing new can be solved at its draws. Its saved results still open. Fit the study again."
        )
