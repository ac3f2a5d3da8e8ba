"""One end of a likelihood-ratio interval."""

from contextlib import suppress

import numpy as np
from scipy.optimize import minimize as scipy_minimize

from bayesmerge.inference.optimize import Enough, Objective, Whitened

Box = tuple[np.ndarray, np.ndarray]
_SOLVES, _FAILURES = 300, 30  # For each search. A failed solve can cost as much as a hundred others.
_SHIFT = 0.3  # In standard errors.


def profile_end(
    objectives: tuple[Objective, Objective],
    theta: np.ndarray,
    scale: np.ndarray,
    box: Box,
    bounds: Box,
    drop: float,
    index: int,
    side: int,
) -> float:
    """Push one parameter as far as the log-likelihood stays within `drop` of its maximum; NaN if unverified.

    The search stays in a finite `box`, within the game's own `bounds`. If only the box stops it, there is no end, and
    the result is the game's bound, which may be infinite. Of the `objectives`, the first may give up early on a hard
    solve; the second is for another try.
    """

    def push(box: Box) -> np.ndarray | None:
        end = _push_in_logs(objectives[0], theta, scale, box, bounds, drop, index, side)
        return _push(objectives[1], theta, scale, box, drop, index, side) if end is None else end

    size, edges = np.linalg.norm(scale[index]), np.array(box)
    end = push(box)
    if end is None:
        return np.nan
    touching = np.abs(end - edges) < 1e-4 * np.minimum(np.linalg.norm(scale, axis=1), box[1] - box[0])
    if touching[int(side > 0), index]:
        return float(bounds[side > 0][index])
    artificial = np.abs(edges - np.array(bounds)) > 1e-6 * (box[1] - box[0])
    if not np.any(touching & artificial):
        return float(end[index])
    # Another parameter ran to the box. If this one moves with it, it will end elsewhere in a smaller box.
    lower, upper = np.where(touching & artificial, (edges + theta) / 2, edges)
    nearer = push((lower, upper))
    if nearer is None:
        return np.nan
    tied = side * (end[index] - nearer[index]) > 0.05 * min(size, abs(end[index] - theta[index]))
    return float(bounds[side > 0][index] if tied else end[index])


def _push_in_logs(
    objective: Objective,
    theta: np.ndarray,
    scale: np.ndarray,
    box: Box,
    bounds: Box,
    drop: float,
    index: int,
    side: int,
) -> np.ndarray | None:
    """`_push` in the logs of positive parameters, in which ridges bend less. A shift keeps their bounds in reach."""
    logged = np.isfinite(bounds[0]) & np.isinf(bounds[1])
    origin = np.where(logged, bounds[0] - _SHIFT * np.linalg.norm(scale, axis=1), 0.0)

    def slope(values: np.ndarray) -> np.ndarray:
        return np.where(logged, values - origin, 1.0)

    def to_logs(values: np.ndarray) -> np.ndarray:
        return np.where(logged, np.log(slope(values)), values)

    def from_logs(point: np.ndarray) -> np.ndarray:
        return np.clip(np.where(logged, origin + np.exp(point * logged), point), *box)

    def in_logs(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(values := from_logs(point))
        return value, gradient * slope(values)

    edges = to_logs(box[0]), to_logs(box[1])
    end = _push(in_logs, to_logs(theta), scale / slope(theta)[:, None], edges, drop, index, side)
    return None if end is None else from_logs(end)


def _push(
    objective: Objective, theta: np.ndarray, scale: np.ndarray, box: Box, drop: float, index: int, side: int
) -> np.ndarray | None:
    """One constrained problem, where tracing the profile would take an optimisation a point."""
    ceiling = objective(theta)[0] + drop
    values: list[float] = []

    def bounded(point: np.ndarray) -> tuple[float, np.ndarray]:
        if len(values) >= _SOLVES or np.isnan(values).sum() >= _FAILURES:
            raise Enough
        value, gradient = objective(point)
        values.append(value)
        return value, gradient

    whitened = Whitened(bounded, theta, scale, penalty=ceiling + 1e2)
    constraints = whitened.within(*box)
    constraints.append({"type": "ineq", "fun": lambda z: ceiling - whitened(z)[0], "jac": lambda z: -whitened(z)[1]})
    size = np.linalg.norm(scale[index])
    heading = side * scale[index] / size
    reach = np.sqrt(2 * drop)  # With this weight the Lagrangian's Hessian is the identity that SLSQP starts from.
    start = reach * heading
    with suppress(Enough):
        for _ in range(8):
            inside = np.allclose(whitened.point(start), theta + scale @ start, rtol=0, atol=1e-12)
            if inside and whitened(start)[0] < ceiling + 2 * drop:
                break
            start = start / 2
        result = scipy_minimize(
            lambda z: (-reach * heading @ z, -reach * heading),
            start,
            jac=True,
            method="SLSQP",
            constraints=constraints,
            options={"ftol": 2e-4, "maxiter": 100},
        )
        end, excess = whitened.point(result.x), whitened(result.x)[0] - ceiling
        boxed = np.any(np.abs(end - np.array(box)) < 1e-4 * np.linalg.norm(scale, axis=1), axis=0)
        if excess < 0.01 and (boxed[index] or (result.success and (excess > -0.01 or boxed.any()))):
            return end
    return None
