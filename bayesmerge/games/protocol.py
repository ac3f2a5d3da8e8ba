"""What a game provides. Everything outside `games/` works through this class alone."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from math import inf
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from jax import Array
from numpyro.distributions import Distribution
from pydantic import BaseModel, ConfigDict

from bayesmerge.errors import SolveError
from bayesmerge.games.charts import Chart
from bayesmerge.numerics.packing import Packed, pack
from bayesmerge.numerics.solution import Solution, same_shape
from bayesmerge.tables.spec import Table, TableSpec

Parameters = Mapping[str, Any]
"""Scalar parameter values by name: floats, or JAX scalars under a transformation."""


@dataclass(frozen=True)
class Parameter:
    """A scalar that can carry a prior. The bounds are those of the model, and a prior must stay within them.

    One that is not `used` with these data and settings may stand in a study, but is neither estimated nor passed on.
    """

    name: str
    description: str
    lower: float = -inf
    upper: float = inf
    used: bool = True


class Settings(BaseModel):
    """Base of a game's settings: the choices that are not estimated. Hashable, so use tuples for lists."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Site(NamedTuple):
    """Observations and their distribution given the equilibrium; `weight` counts repeated observations, 0 masks one."""

    distribution: Distribution
    value: Any
    weight: Any = 1.0


class Evidence(NamedTuple):
    """The observation sites at one parameter value, and whether the solve behind them converged."""

    sites: dict[str, Site]
    converged: Array

    def pointwise(self) -> dict[str, Array]:
        """The log-likelihood of each observation, times its weight."""
        return {
            name: jnp.where(site.weight != 0, site.weight * site.distribution.log_prob(site.value), 0.0)
            for name, site in self.sites.items()
        }

    def declare(self, observed: bool) -> None:
        """Add the sites to the NumPyro model that is running; a failed solve has zero density."""
        numpyro.factor("equilibrium_found", jnp.where(self.converged, 0.0, -jnp.inf))
        for name, site in self.sites.items():
            counted = jnp.asarray(site.weight) != 0
            with numpyro.handlers.mask(mask=counted), numpyro.handlers.scale(scale=jnp.where(counted, site.weight, 1)):
                numpyro.sample(name, site.distribution, obs=site.value if observed else None)


class Evaluation(NamedTuple):
    """What a policy leads to at one parameter value."""

    outcomes: dict[str, Any]
    paths: dict[str, Any]
    residual: Any
    converged: Any


class Scenario(NamedTuple):
    """A named policy of a study: the game's own options, the parameters that it overrides, and its comparison."""

    policy: Any
    overrides: dict[str, float]
    against: str
    description: str
    candidate: bool = True


class MomentSample(NamedTuple):
    """Data moments (moments,) and their bootstrap covariance (moments, moments).

    `clusters` is how many independent units, such as years, the bootstrap drew from: with few, intervals are widened
    for the error in the covariance. It is None if the covariance is known from outside. By default it is the number of
    years, firms or markets in the main table, whichever is largest.
    """

    names: tuple[str, ...]
    values: np.ndarray
    covariance: np.ndarray
    clusters: int | Literal["table"] | None = "table"


class OwnEstimate(NamedTuple):
    """What one of a game's `estimators` found. `covariance` is in the order of `estimates`, and NaN where unknown."""

    estimates: dict[str, float]
    covariance: np.ndarray
    converged: bool = True
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Game(ABC):
    """A dynamic game at fixed settings. Equal games share compiled code.

    Three kinds of value are the game's own, and all are pytrees, so that new numbers reuse compiled code:

    - `data`: what `prepare` makes of the tables.
    - `policy`: an instance of `policy_type`, a frozen dataclass registered with `jax.tree_util.register_dataclass`.
      A study's `[policies.NAME]` options are checked against its annotations by pydantic.
    - `anchor`: what `anchor` returns. Every solve of a fit starts from the same one, so the density depends on the
      parameters alone; where equilibria are many, it is the selection rule.

    Methods marked "traced" must be pure JAX and work under `jit` and `grad`.
    """

    settings: Any = field(default_factory=Settings)

    settings_type: ClassVar[type[Settings]] = Settings
    policy_type: ClassVar[type]
    tables: ClassVar[Mapping[str, TableSpec]]
    """The tables by name; "main" is the one that `--data` replaces and `simulate` returns."""
    measures: ClassVar[Mapping[str, str]]
    """A label, with its unit, for each name that `outcomes` or `paths` can return; the most important first."""
    uniqueness: ClassVar[str] = ""
    """Why the equilibrium is unique. Empty if it need not be."""
    refinement: ClassVar[str] = "Use finer settings, and fit again."
    """What to do when `approximation_errors` finds the log-likelihood far off."""
    failure: ClassVar[str] = ""
    """Why a solve fails and what to do, for a game whose `remarks` do not say."""
    compiler_options: ClassVar[Mapping[str, Any]] = {}
    """XLA's options for the likelihood's program, as `jax.jit` takes them."""
    estimators: ClassVar[Mapping[str, Callable[..., OwnEstimate]]] = {}
    """Methods for `estimate --method` besides MLE and GMM, each a function of (game, parameters, data, level)."""

    @abstractmethod
    def parameters(self, data: Any) -> Sequence[Parameter]:
        """The parameters, in the order of the tables that users see."""

    @abstractmethod
    def prepare(self, tables: Mapping[str, Table]) -> Any:
        """Turn the tables into arrays, refusing an impossible history with `Table.require` or `Table.error`."""

    @abstractmethod
    def solve(self, parameters: Parameters, data: Any, policy: Any, anchor: Any = None) -> Solution:
        """The equilibrium, from `anchor` or else from the game's own fixed start. Traced."""

    @abstractmethod
    def observe(self, parameters: Parameters, data: Any, policy: Any, anchor: Any = None) -> Evidence:
        """Solve under the policy that was in force, and give the distribution of the data. Traced."""

    @abstractmethod
    def outcomes(self, parameters: Parameters, data: Any, policy: Any, solution: Solution) -> dict[str, Any]:
        """Scalar results: `consumer_surplus`, `producer_surplus`, `total_surplus` where known, then others. Traced."""

    @abstractmethod
    def simulate(self, parameters: Parameters, data: Any, policy: Any, rng: np.random.Generator) -> pd.DataFrame:
        """A main table drawn from the likelihood, of the size and with the initial conditions of `data`."""

    @abstractmethod
    def deviation_gain(self, parameters: Parameters, data: Any, policy: Any, solution: Solution) -> float:
        """The most that any firm gains by deviating, computed apart from the solver."""

    def check_parameters(self, parameters: Parameters, data: Any) -> None:  # noqa: B027
        """Raise `InputError` if point values, each within its bounds, do not fit together."""

    def check_policy(self, policy: Any, data: Any) -> None:  # noqa: B027
        """Raise `InputError` if a policy does not fit the data or the settings."""

    def check_observed(  # noqa: B027
        self, tables: Mapping[str, Table], parameters: Parameters, data: Any, policy: Any
    ) -> None:
        """Refuse a row that cannot have happened under the policy in force in the data."""

    def compiled_solve(self, parameters: Parameters, data: Any, policy: Any, anchor: Any = None) -> Solution:
        """`solve` outside any trace. A game that is slow to compile can override it, to share its compiled code."""
        return _solve(self, parameters, data, policy, anchor)

    def equilibrium(self, parameters: Parameters, data: Any, policy: Any, anchor: Any = None) -> Solution:
        """A compiled `solve` for work that cannot go on without one: it raises `SolveError` if it fails."""
        solution = self.compiled_solve(parameters, data, policy, anchor)
        if not solution.converged:
            raise SolveError(
                f"no equilibrium was found (residual {float(solution.residual):.2g}). "
                "Move the parameter values towards the study's own."
            )
        return solution

    def anchor(self, parameters: Parameters, data: Any, policy: Any) -> Any:
        """What solves near `parameters` start from. It may do work that cannot be traced."""
        return self.compiled_solve(parameters, data, policy).value

    def likelihood_anchor(self, parameters: Parameters, data: Any, policy: Any) -> Any:
        """The anchor that `observe` gets, where it differs from that of `solve`."""
        return self.anchor(parameters, data, policy)

    def hasty(self, anchor: Any) -> Any:
        """The likelihood's anchor for searches that try wild values, from which a hopeless solve gives up sooner."""
        return anchor

    def simulate_near(
        self, parameters: Parameters, data: Any, policy: Any, rng: np.random.Generator, anchor: Any
    ) -> pd.DataFrame:
        """`simulate`, from the equilibrium that the likelihood's `anchor` leads to; with None, as `simulate` does."""
        return self.simulate(parameters, data, policy, rng)

    def starts(self, parameters: Parameters, data: Any, policy: Any, rng: np.random.Generator, count: int) -> list[Any]:
        """Dispersed anchors for the search for other equilibria."""
        return []

    def paths(self, parameters: Parameters, data: Any, policy: Any, solution: Solution) -> dict[str, Any]:
        """Expected series, each with a value for every one of `periods`. Traced."""
        return {}

    def periods(self, data: Any) -> np.ndarray:
        """The time axis of `paths`, in years where the game has a calendar."""
        return np.zeros(0)

    def evaluate(self, parameters: Parameters, data: Any, policy: Any, anchor: Any) -> Evaluation:
        """Solve and measure. Override it only where that needs work that cannot be traced."""
        return _evaluate(self, parameters, data, policy, anchor)[0].unpack()

    def follow(self, parameters: Parameters, data: Any, policy: Any, anchor: Any) -> tuple[Evaluation, Any]:
        """`evaluate`, and an anchor at the equilibrium that it found, from which the next solve continues the branch.

        That is the solution's value, if anchors are such values. With None in its place, policies are not followed
        from their reference: right for a game whose own rule selects one equilibrium from any start.
        """
        if type(self).evaluate is Game.evaluate:
            packed, value = _evaluate(self, parameters, data, policy, anchor)
            evaluation = packed.unpack()
        else:
            evaluation = self.evaluate(parameters, data, policy, anchor)
            value = self.compiled_solve(parameters, data, policy, anchor).value
        return evaluation, value if same_shape(value, anchor) else None

    def between(self, before: Any, after: Any, share: float) -> Any:
        """The policy a `share` of the way from one to another: numbers move, and other options switch at once.

        Override it where that line would jump, as it does through a threshold on a grid of states.
        """
        return jax.tree.map(partial(part_way, share=share), before, after) if same_shape(before, after) else after

    def approximation_errors(self, parameters: Parameters, data: Any, policy: Any, anchor: Any) -> dict[str, float]:
        """The measured error of each approximation (pruning, grid, smoothing) in `observe`.

        A fit records them, and warns if the one named "log_likelihood" is large.
        """
        return {}

    def summaries(self, table: pd.DataFrame) -> dict[str, pd.Series]:
        """Series over time (firms, events, capital) of a real or simulated main table, for predictive checks."""
        return {}

    def data_moments(self, data: Any, rng: np.random.Generator) -> MomentSample | None:
        """The moments that GMM matches; None for a game without them."""
        return None

    def model_moments(self, parameters: Parameters, data: Any, policy: Any, anchor: Any = None) -> Solution:
        """The model's counterpart of `data_moments` as `Solution.value`. Traced."""
        raise NotImplementedError

    def exhibits(
        self, parameters: Parameters, data: Any, draws: Mapping[str, np.ndarray], scenarios: Mapping[str, Scenario]
    ) -> Mapping[str, pd.DataFrame | Chart | str]:
        """The game's own results by title, at the posterior mode or over the welfare `draws`.

        A table or a chart joins the evidence in the report. A sentence is a finding, shown beside the answer.
        """
        return {}

    def details(self, parameters: Parameters, data: Any, policy: Any, solution: Solution) -> dict[str, Any]:
        """More about one equilibrium, as plain values: further keys of `solve --json`."""
        return {}

    def remarks(self, parameters: Parameters, data: Any, policy: Any, solution: Solution) -> list[str]:
        """What a reader of one solve must know, such as why it failed or a restriction that binds."""
        return []

    def cautions(self, parameters: Parameters, data: Any) -> list[str]:
        """What a reader must know about these estimates, such as a sign that suggests a missing variable."""
        return []

    def replicate(
        self, parameters: Parameters, data: Any, scenarios: Mapping[str, Scenario]
    ) -> dict[tuple[str, str], float]:
        """The computed value of each (table, cell) of the study's `published.csv`."""
        return {}

    def model(
        self,
        data: Any,
        policy: Any,
        priors: Mapping[str, Distribution],
        fixed: Parameters,
        anchor: Any = None,
        observed: bool = True,
    ) -> None:
        """The NumPyro model, for `MCMC`, `SVI` or (with `observed=False`) `Predictive`."""
        parameters = {**fixed, **{name: numpyro.sample(name, prior) for name, prior in priors.items()}}
        compiled_observe(self, parameters, data, policy, anchor).declare(observed)


def part_way(before: Any, after: Any, share: float) -> Any:
    """A real number a `share` of the way from one value to another; for anything else, `after`."""
    gradual = isinstance(before, float) and isinstance(after, float) and np.isfinite(after - before)
    return before + share * (after - before) if gradual and share < 1 else after


@partial(jax.jit, static_argnums=0)
def _solve(game: Game, parameters: Parameters, data: Any, policy: Any, anchor: Any) -> Solution:
    return game.solve(parameters, data, policy, anchor)


@partial(jax.jit, static_argnums=0)
def _evaluate(game: Game, parameters: Parameters, data: Any, policy: Any, anchor: Any) -> tuple[Packed, Any]:
    solution = game.solve(parameters, data, policy, anchor)
    outcomes, paths = (measure(parameters, data, policy, solution) for measure in (game.outcomes, game.paths))
    evaluation = Evaluation(outcomes, paths, solution.residual, solution.converged)
    return pack(evaluation), solution.value if same_shape(solution.value, anchor) else None


@partial(jax.jit, static_argnums=0)
def compiled_observe(game: Game, parameters: Parameters, data: Any, policy: Any, anchor: Any) -> Evidence:
    """`Game.observe` under `jit`: NumPyro would otherwise run a solver one operation at a time as it initialises."""
    return game.observe(parameters, data, policy, anchor)
