"""Chains of NumPyro's NUTS, whitened at the mode, in segments that can be saved, resumed and sent to a worker.

The loop around NumPyro's trajectories is ours because `numpyro.infer.MCMC` cannot tell a failed solve from another
divergence, and its warm-up would discard the curvature that we already know.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bayesmerge.inference.sampling.adaptation import StepSize, adapted_scale, scale_updates
from bayesmerge.inference.sampling.frames import Frame, Frames
from bayesmerge.inference.sampling.health import MAX_DIVERGENT_SHARE, MIN_ESS, mixing
from bayesmerge.inference.sampling.options import Draws, SamplerOptions
from bayesmerge.inference.sampling.trajectory import Density, Position, transition
from bayesmerge.tasks.runner import Advance, Arrays, Runner, concatenate, stack

_SEGMENT = 25  # Draws between checkpoints.
_DISPERSION = 2.0  # Chains start this many times wider than the Laplace approximation.
_TRACE, _TERMS, _FRAME = "trace:", "terms:", "frame:"


def sample_nuts(
    density: Density,
    frames: Frames,
    options: SamplerOptions,
    seed: int,
    runner: Runner,
    constrain: Callable[[np.ndarray], np.ndarray] = np.asarray,
    stage: str = "Sampling",
    segment: int = _SEGMENT,
) -> Draws:
    """Run the chains side by side. The draws depend on the seed alone, not on cores, workers or interruptions.

    If too many draws diverge, they all become warm-up, and the chains go on with half of the step. `constrain` maps
    unbounded points to the values that are judged and returned.
    """
    states = [_initial_state(density, frames, seed, chain) for chain in range(options.chains)]
    traces: list[list[Arrays]] = [[] for _ in states]

    def run_chain(first: int, last: int, advance: Advance, chain: int) -> None:
        for start in range(first, last, segment):
            span = range(start, min(start + segment, last))
            arguments = (density, frames, options, (seed, chain), span, states[chain])
            result = runner.task(f"{stage} {chain} {start}", _run_segment, *arguments)
            states[chain] = {name: value for name, value in result.items() if not name.startswith(_TRACE)}
            traces[chain].append(_under(_TRACE, result))
            advance(len(span))

    def latest(key: str) -> np.ndarray:
        return np.array([np.concatenate([part[key] for part in trace])[first_kept:] for trace in traces])

    done, first_kept, extension, name = 0, options.warmup, 0, stage
    # Too short a run is not worth mending: the user asked for a rough look.
    mendable = options.extend > 0 and options.chains * options.draws >= MIN_ESS
    while True:
        goal = first_kept + options.draws + extension * (options.draws // 2)
        with runner.stage(name, (goal - done) * options.chains) as advance:
            runner.each(partial(run_chain, done, goal, advance), range(options.chains))
        done, theta = goal, constrain(latest("point"))
        # Shorter steps are no remedy for a failed solve, which also ends its trajectory.
        diverged = np.mean(latest("diverging") & ~latest("failed_solve")) >= MAX_DIVERGENT_SHARE
        if mendable and diverged and first_kept == options.warmup:
            for state in states:
                state["step_size"] = np.array(StepSize.starting_at(StepSize(*state["step_size"]).average / 2))
            first_kept, extension, name = done, 0, f"{stage} (again, with shorter steps)"
        elif mendable and extension < options.extend and not mixing(theta).sufficient:
            extension, name = extension + 1, f"{stage} (more draws)"
        else:
            break
    whole = stack([concatenate(trace) for trace in traces])
    record = {
        "sampler": "nuts",
        "gradients": int(whole["n_steps"].sum()),
        "warmup_failed_solves": int(whole["failed_solve"][:, :first_kept].sum()),
        "extensions": extension,
        "step_halved": first_kept > options.warmup,
    }
    kept = {name: values[:, first_kept:] for name, values in whole.items() if name != "point"}
    stats = {name: values for name, values in kept.items() if name != "outside" and not name.startswith(_TERMS)}
    return Draws(theta, kept["outside"], stats, record, _under(_TERMS, kept))


def _initial_state(density: Density, frames: Frames, seed: int, chain: int) -> Arrays:
    """A dispersed start, pulled towards the mode until it is a plausible point."""
    frame = frames.first(chain)
    offset = _DISPERSION * np.random.default_rng([seed, chain]).standard_normal(len(frame.centre))
    ceiling = frame.at(density, 0 * offset).potential.value + 10 + 3 * len(offset)
    for pull in (1.0, 0.5, 0.25, 0.1, 0.0):
        start = frame.at(density, pull * offset)
        if start.potential.value < ceiling and frames.holds(frame, start.point):
            break
    return _state(frame, start, np.eye(len(offset)), StepSize.starting_at(0.5), [])


def _state(frame: Frame, here: Position, shape: np.ndarray, step_size: StepSize, visited: list[Any]) -> Arrays:
    """`shape` is the warm-up's correction to the frame's scale, and `visited` what it learns that from."""
    arrays = {"point": here.point, "shape": shape, "step_size": np.array(step_size), "visited": np.array(visited)}
    return arrays | {_FRAME + name: value for name, value in frame._asdict().items()}


def _run_segment(
    density: Density, frames: Frames, options: SamplerOptions, seeds: tuple[int, int], span: range, state: Arrays
) -> Arrays:
    """Make the draws numbered `span`. Returns the new state, and the trace under names that start with `_TRACE`."""
    frame, shape, step_size = Frame(**_under(_FRAME, state)), state["shape"], StepSize(*state["step_size"])
    here = Position(state["point"], density.potential(state["point"], frame.outside))
    visited, rows = list(state["visited"]), []
    for iteration in span:
        warming, rng = iteration < options.warmup, np.random.default_rng([*seeds, iteration, 1])
        step = step_size.current if warming else step_size.average
        moved = frames.move(density, frame, here, rng)
        frame, here = moved or (frame, here)
        scale, made = frame.scale @ shape, []
        for _ in range(1 if warming else frames.transitions):
            drawn, stats = transition(density, frame.outside, here, scale, float(step), options.max_tree_depth, rng)
            here = drawn if frames.holds(frame, drawn.point) else here
            made.append(stats)
        # The first trajectories after a move only settle in, but a failed solve and the work count in all of them.
        stats["failed_solve"] = moved is None or any(each["failed_solve"] for each in made)
        stats["n_steps"] = sum(each["n_steps"] for each in made)
        stats |= {"point": here.point, "outside": frame.outside, "lp": -here.potential.value, "step_size": step}
        rows.append(stats | {_TERMS + site: np.asarray(terms) for site, terms in here.potential.pointwise.items()})
        if warming:
            step_size = step_size.updated(stats["acceptance_rate"], options.target_accept)
            visited.append([frame.whiten(here.point), here.potential.gradient @ frame.scale])
            if iteration + 1 in scale_updates(options.warmup):
                shape, step_size = adapted_scale(np.array(visited)), StepSize.starting_at(step_size.average)
    trace = {_TRACE + name: np.array([row[name] for row in rows]) for name in rows[0]}
    return _state(frame, here, shape, step_size, visited if warming else []) | trace


def _under(prefix: str, arrays: Arrays) -> Arrays:
    return {name.removeprefix(prefix): values for name, values in arrays.items() if name.startswith(prefix)}
