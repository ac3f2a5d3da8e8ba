"""A study file checked against its game and its data: everything that a fit needs, known to be usable."""

import dataclasses
import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
from numpyro.distributions import Distribution

from bayesmerge.errors import InputError, unknown
from bayesmerge.games.protocol import Game, Parameter, Scenario
from bayesmerge.inference.moments import Moments
from bayesmerge.inference.posterior import Likelihood, Posterior
from bayesmerge.inference.priors import parse_prior, scipy_twin, support
from bayesmerge.inference.unbounded import Priors
from bayesmerge.numerics.runtime import configure
from bayesmerge.studies.study_file import ParameterEntry, StudyFile, validate
from bayesmerge.tables.spec import Table


@dataclass(frozen=True)
class ResolvedStudy:
    """A usable study. Its `spec` lists exactly the parameters in use, and `priors` those of them that have one."""

    spec: StudyFile
    tables: Mapping[str, Table]
    game: Game
    data: Any
    priors: dict[str, Distribution]
    scenarios: dict[str, Scenario]

    @property
    def values(self) -> dict[str, Any]:
        """The point values. As NumPy scalars they share compiled code with posterior draws."""
        return {name: np.float64(entry.value) for name, entry in self.spec.parameters.items()}

    @property
    def free(self) -> tuple[str, ...]:
        """The parameters that the data update."""
        return tuple(name for name in self.priors if self.spec.parameters[name].update)

    @property
    def outside(self) -> tuple[str, ...]:
        """The parameters with a prior that the data do not update."""
        return tuple(name for name in self.priors if name not in self.free)

    @property
    def start(self) -> np.ndarray:
        """The point values of the free parameters."""
        return np.array([self.spec.parameters[name].value for name in self.free])

    @property
    def observed(self) -> Scenario:
        """The policy in force in the data."""
        return self.scenarios[self.spec.observed_policy or self.spec.baseline]

    def scenario(self, name: str | None) -> Scenario:
        """A policy by name; the baseline for None."""
        if name is not None and name not in self.scenarios:
            raise unknown("policy", name, self.scenarios)
        return self.scenarios[name or self.spec.baseline]

    def values_at(self, theta: np.ndarray) -> dict[str, Any]:
        """Every parameter, with the free ones at `theta`."""
        return self.values | dict(zip(self.free, theta, strict=True))

    def values_with(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """The point values with some replaced, checked against the game."""
        return _checked_values(self.game, self.data, self.values, changes, "")

    def likelihood(self, moments: bool = False) -> Likelihood:
        """The likelihood of the free parameters, not yet anchored; from the data's moments alone if asked."""
        if not self.free:
            raise InputError("no parameter has a prior, so there is nothing to estimate. Give at least one a prior.")
        # A fixed seed: the bootstrap weights are part of the estimator, and must not change from run to run.
        sample = self.game.data_moments(self.data, np.random.default_rng(0)) if moments else None
        if moments and sample is None:
            raise InputError(
                f'the game {self.spec.game} defines no moments. Use classical = "mle", likelihood = "full".'
            )
        fixed = {name: value for name, value in self.values.items() if name not in self.free}
        main = self.tables["main"].frame
        units = [main[column].nunique() for column in self.game.tables["main"].key if column in main] or [len(main)]
        matched = Moments.of(sample, max(units)) if sample else None
        return Likelihood(self.game, self.free, fixed, self.data, self.observed.policy, None, matched, self.outside)

    def require_estimable(self) -> None:
        """Refuse a study without a free parameter, or without the moments that it asks for."""
        self.likelihood(moments=self.spec.likelihood == "moments" or self.spec.classical == "gmm")

    def posterior(self) -> Posterior:
        """The posterior of the free parameters, not yet anchored."""
        priors = (Priors([self.priors[name] for name in names]) for names in (self.free, self.outside))
        return Posterior(self.likelihood(self.spec.likelihood == "moments"), *priors)

    def fingerprint(self) -> str:
        """A digest of all that determines the posterior: not the wording, the counterfactuals or the sampler."""
        content = [
            self.spec.model_dump(include={"game", "likelihood", "classical"}),
            type(self.game).__module__ if ":" in self.spec.game else "",  # Named after the content of the user's file.
            self.game.settings.model_dump(),
            {name: (entry.value, entry.prior, entry.update) for name, entry in self.spec.parameters.items()},
            self.spec.policies[self.spec.observed_policy or self.spec.baseline].model_extra,
            {name: table.frame.to_dict("list") for name, table in self.tables.items()},
        ]
        return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


class LoadedStudy:
    """The base of `Study`, by which other modules know a user's study without importing it."""

    def __init__(self, name: str, resolved: ResolvedStudy) -> None:
        self.name, self._resolved = name, resolved


def resolved_of(study: LoadedStudy) -> ResolvedStudy:
    if not isinstance(study, LoadedStudy):
        raise InputError(f"study is {study!r}. Give what `bayesmerge.load` returns.")
    return study._resolved


def resolve(spec: StudyFile, game_type: type[Game], tables: Mapping[str, Table], place: str) -> ResolvedStudy:
    """Check every name, value, prior and policy. `place` names the study file in errors."""
    configure()
    game = game_type(validate(game_type.settings_type, spec.settings, f"{place}, [settings]"))
    data = game.prepare(tables)
    declared = {parameter.name: parameter for parameter in game.parameters(data)}
    entries = _parameter_entries(spec, declared, place)
    values = _checked_values(game, data, {}, {name: entry.value for name, entry in entries.items()}, place)
    priors = {
        name: _prior(entry.prior, declared[name], f"{place}, [parameters.{name}]")
        for name, entry in entries.items()
        if entry.prior is not None
    }
    for key, name in (("baseline", spec.baseline), ("observed_policy", spec.observed_policy)):
        if name is not None and name not in spec.policies:
            raise unknown("policy", name, spec.policies, f"{place}, {key}")
    for name in spec.highlight:
        if name not in game.measures:
            raise unknown("measure", name, game.measures, f"{place}, highlight")
    scenarios = {name: _scenario(name, spec, game, data, values, place) for name in spec.policies}
    observed = scenarios[spec.observed_policy or spec.baseline]
    # A rate of zero may rule out the data, but an estimated one does not stay there: a fit starts from its median.
    on_edge = [name for name, prior in priors.items() if entries[name].update and values[name] in support(prior)]
    starts = values | {name: np.float64(scipy_twin(priors[name]).median()) for name in on_edge}
    game.check_observed(tables, starts, data, observed.policy)
    if observed.overrides:
        raise InputError(f"{place}: the policy in force in the data cannot set parameters. Fix them in [parameters].")
    return ResolvedStudy(spec.model_copy(update={"parameters": entries}), tables, game, data, priors, scenarios)


def _parameter_entries(spec: StudyFile, declared: Mapping[str, Parameter], place: str) -> dict[str, ParameterEntry]:
    """An entry for each parameter in use: its own, or that of a pattern such as `fixed_effect_*`."""
    patterns = [name for name in spec.parameters if "*" in name and any(fnmatchcase(d, name) for d in declared)]
    for name in spec.parameters:
        # A numbered member of a pattern's family may be absent from these data, as a third firm is from a duopoly.
        member = name[-1:].isdigit() and f"{name.rstrip('0123456789')}*" in patterns
        # So may any member of a family that the game declares as a pattern, such as the effects of covariates.
        member |= any(fnmatchcase(name, family) for family in declared if "*" in family)
        if name not in declared and name not in patterns and not member:
            raise unknown("parameter", name, declared, f"{place}, [parameters]")
    entries = {}
    for name in (name for name, parameter in declared.items() if parameter.used):
        key = next((key for key in (name, *patterns) if key in spec.parameters and fnmatchcase(name, key)), None)
        if key is None:
            raise InputError(
                f"{place}: the parameter {name!r} ({declared[name].description}) is missing. "
                f"Add [parameters.{name}] with a value and, to estimate it, a prior."
            )
        entries[name] = spec.parameters[key]
    return entries


def _checked_values(
    game: Game, data: Any, values: Mapping[str, Any], changes: Mapping[str, Any], place: str
) -> dict[str, Any]:
    declared = {parameter.name: parameter for parameter in game.parameters(data) if parameter.used}
    result = dict(values)
    with _at(place):
        for name, value in changes.items():
            if name not in declared:
                raise unknown("parameter", name, declared)
            lower, upper = declared[name].lower, declared[name].upper
            try:
                result[name] = np.float64(float(value))
            except (TypeError, ValueError, OverflowError):
                raise InputError(f"{name} is {value!r}. Give a number.") from None
            if not (np.isfinite(result[name]) and lower <= result[name] <= upper):
                raise InputError(f"{name} is {value}. Give a finite value between {lower:g} and {upper:g}.")
        game.check_parameters(result, data)
    return result


def _prior(text: str, parameter: Parameter, place: str) -> Distribution:
    prior = parse_prior(text, place)
    low, high = support(prior)
    if low < parameter.lower or high > parameter.upper:
        raise InputError(
            f"{place}: {text} allows values outside {parameter.lower:g} to {parameter.upper:g}, where the game is not "
            "defined. Use a bounded prior such as LogNormal, Beta, Uniform or TruncatedNormal."
        )
    return prior


def _scenario(name: str, spec: StudyFile, game: Game, data: Any, values: Mapping[str, Any], file: str) -> Scenario:
    entry, place = spec.policies[name], f"{file}, [policies.{name}]"
    known = [field.name for field in dataclasses.fields(game.policy_type)]
    options = entry.model_extra or {}
    for option, value in options.items():
        if option not in known:
            raise unknown("policy option", option, [*known, *type(entry).model_fields], place)
        if value != value:
            raise InputError(f"{place}: {option} is not a number. Give one.")
    policy: Any = validate(game.policy_type, options, place, known)
    with _at(place):
        game.check_policy(policy, data)
    changed = _checked_values(game, data, values, entry.set, place)
    if entry.against is not None and entry.against not in spec.policies:
        raise unknown("policy", entry.against, spec.policies, f"{place}, against")
    # A policy that others are compared with, and that names no comparison itself, is the baseline of its own world.
    is_reference = any(other.against == name for other in spec.policies.values())
    against = entry.against or (name if is_reference else spec.baseline)
    return Scenario(policy, {key: changed[key] for key in entry.set}, against, entry.description, entry.candidate)


@contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}" if place else str(error)) from None
