"""NumPyro's NUTS, whitened at the mode, in segments that can be saved, resumed and sent to a worker.

NumPyro builds each trajectory. The loop around it is ours because `numpyro.infer.MCMC` cannot tell a failed solve
from another divergence, and its warm-up would discard the curvature that we already know.
"""

from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.hmc_util import IntegratorState, build_tree, euclidean_kinetic_energy, velocity_verlet
from pydantic import BaseModel, ConfigDict, Field

from bayesmerge.inference.mode import Mode
from bayesmerge.inference.posterior import Posterior
from bayesmerge.inference.sampling.adaptation import StepSize, adapted_scale, scale_updates
from bayesmerge.inference.sampling.health import MIN_ESS, mixing, well_mixed
from bayesmerge.tasks.runner import Advance, Arrays, Runner, concatenate, stack

_SEGMENT = 25  # Transitions between checkpoints.
_TRACE = "trace_"


class SamplerOptions(BaseModel):
    """The `[sampler]` section of a study."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    method: Literal["nuts", "surrogate"] = "nuts"
    chains: int = Field(2, ge=1, le=256)
    warmup: int = Field(150, ge=10, le=10**6)
    draws: int = Field(600, ge=10, le=10**6)
    extend: int = Field(4, ge=0, le=100)
    """How many times to add half of `draws` again while R-hat or the effective sample size is poor."""
    target_accept: float = Field(0.85, gt=0, lt=1)
    max_tree_depth: int = Field(8, ge=1, le=15)
    welfare_draws: int | None = Field(None, ge=2)
    likelihood_ratio: bool = True


class Draws(NamedTuple):
    """The result of a sampler.

    Attributes:
        theta: Parameter values (chains, draws, parameters).
        stats: ArviZ's sample statistics and `failed_solve`, each (chains, draws).
        record: What the sampler did, as plain JSON values.
        pointwise: The log-likelihood by site (chains, draws, ...), if the sampler has it already.
        warnings: Problems that only the sampler can see, each with a remedy.
    """

    theta: np.ndarray
    stats: Arrays
    record: dict[str, Any]
    pointwise: Arrays | None = None
    warnings: tuple[str, ...] = ()


def sample_nuts(
    posterior: Posterior, mode: Mode, options: SamplerOptions, seed: int, runner: Runner, stage: str = "Sampling"
) -> Draws:
    """Run the chains side by side. The draws depend on the seed alone, not on cores, workers or interruptions."""
    states = [_initial_state(posterior, mode, seed, chain) for chain in range(options.chains)]
    traces: list[list[Arrays]] = [[] for _ in states]

    def run_chain(first: int, last: int, advance: Advance, chain: int) -> None:
        for start in range(first, last, _SEGMENT):
            span = range(start, min(start + _SEGMENT, last))
            arguments = (posterior, options, (seed, chain), span, states[chain])
            result = runner.task(f"{stage} {chain} {start}", _run_segment, *arguments)
            states[chain] = {name: value for name, value in result.items() if not name.startswith(_TRACE)}
            traces[chain].append({n.removeprefix(_TRACE): v for n, v in result.items() if n.startswith(_TRACE)})
            advance(len(span))

    done = 0
    for extension in range(options.extend + 1):
        goal = options.warmup + options.draws + extension * (options.draws // 2)
        with runner.stage(f"{stage} (more draws)" if extension else stage, (goal - done) * options.chains) as advance:
            runner.each(partial(run_chain, done, goal, advance), range(options.chains))
        done = goal
        whole = stack([concatenate(trace) for trace in traces])
        stats = {name: values[:, options.warmup :] for name, values in whole.items()}
        theta = np.asarray(posterior.priors.constrain(stats.pop("point")))
        # Too short a run is not worth extending: the user asked for a rough look.
        if options.chains * options.draws < MIN_ESS or well_mixed(*mixing(theta)):
            break
    record = {
        "sampler": "nuts",
        "gradients": int(whole["n_steps"].sum()),
        "warmup_failed_solves": int(whole["failed_solve"][:, : options.warmup].sum()),
        "extensions": extension,
    }
    return Draws(theta, stats, record)


def _initial_state(posterior: Posterior, mode: Mode, seed: int, chain: int) -> Arrays:
    """A draw from the Laplace approximation, pulled towards the mode until it is a plausible point."""
    offset = mode.scale @ np.random.default_rng([seed, chain]).standard_normal(len(mode.point))
    ceiling = posterior.potential_and_gradient(mode.point)[0] + 10 + 2 * len(offset)
    for pull in (1.0, 0.5, 0.25, 0.1, 0.0):
        point = mode.point + pull * offset
        potential, gradient = posterior.potential_and_gradient(point)
        if potential < ceiling:
            break
    return {
        "point": point,
        "potential": np.asarray(potential),
        "gradient": gradient,
        "scale": mode.scale,
        "laplace_scale": mode.scale,
        "step_size": np.array(StepSize.starting_at(0.5)),
        "visited": np.zeros((0, 2, len(point))),
    }


def _run_segment(
    posterior: Posterior, options: SamplerOptions, seeds: tuple[int, int], span: range, state: Arrays
) -> Arrays:
    """Make the transitions numbered `span`. Returns the new state, and the trace under names that start `trace_`."""
    posterior = jax.device_put(posterior)
    state, step_size, rows = dict(state), StepSize(*state["step_size"]), []
    for iteration in span:
        warming = iteration < options.warmup
        step = step_size.current if warming else step_size.average
        key = np.random.SeedSequence([*seeds, iteration]).generate_state(2)
        here = (state["point"], state["potential"], state["gradient"])
        moved, stats = jax.device_get(
            _transition(posterior, *here, state["scale"], np.float64(step), key, options.max_tree_depth)
        )
        state["point"], state["potential"], state["gradient"] = moved
        rows.append({**stats, "point": state["point"], "lp": -state["potential"], "step_size": np.asarray(step)})
        if warming:
            step_size = step_size.updated(float(stats["acceptance_rate"]), options.target_accept)
            state["visited"] = np.concatenate([state["visited"], [[state["point"], state["gradient"]]]])
            if iteration + 1 in scale_updates(options.warmup):
                state["scale"] = adapted_scale(state["laplace_scale"], state["visited"])
                step_size = StepSize.starting_at(step_size.average)
        else:
            state["visited"] = state["visited"][:0]
    state["step_size"] = np.array(step_size)
    return state | {_TRACE + name: values for name, values in stack(rows).items()}


@partial(jax.jit, static_argnames="max_tree_depth")
def _transition(
    posterior: Posterior,
    point: Array,
    potential: Array,
    gradient: Array,
    scale: Array,
    step_size: Array,
    key: Array,
    max_tree_depth: int,
) -> tuple[tuple[Array, Array, Array], dict[str, Array]]:
    momentum_key, tree_key = jax.random.split(jax.random.wrap_key_data(key, impl="threefry2x32"))
    momentum = jnp.linalg.solve(scale.T, jax.random.normal(momentum_key, point.shape))
    _, leapfrog = velocity_verlet(posterior.potential, euclidean_kinetic_energy)
    start = IntegratorState(point, momentum, potential, gradient)
    tree = build_tree(
        leapfrog, euclidean_kinetic_energy, start, scale @ scale.T, step_size, tree_key, max_tree_depth=max_tree_depth
    )
    stats = {
        "diverging": tree.diverging,
        # A failed solve or adjoint has a NaN gradient and ends its trajectory, so it is found at one of the ends.
        "failed_solve": jnp.isnan(tree.z_left_grad).any() | jnp.isnan(tree.z_right_grad).any(),
        "acceptance_rate": tree.sum_accept_probs / tree.num_proposals,
        "energy": tree.z_proposal_energy,
        "n_steps": tree.num_proposals,
        "tree_depth": tree.depth,
    }
    return (tree.z_proposal, tree.z_proposal_pe, tree.z_proposal_grad), stats
