"""Fixed points of dynamic games whose stage games defeat best-response iteration.

In a contest, best responses cycle at any damping, and Newton's method stalls where a stage game folds. So two methods
take turns. In *tracing*, each state follows its own path of x = t T(x) + (1 - t) x0 up to t = 1 (after the linear
tracing procedure of Harsanyi and Selten), turning back at folds, while the other states move around it; at t = 1 it
takes Newton steps of its own, and starts a new path when one would be unsafe. That comes near an equilibrium, but may
circle it. A *trial* of Newton-Krylov steps on the whole system then finishes, or ends when it stops improving.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax.linalg import lu, lu_pivots_to_permutation
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from bayesmerge.numerics.anderson import anderson_linear_solve, anderson_search
from bayesmerge.numerics.implicit import implicit_root
from bayesmerge.numerics.solution import Solution, verified


class _Leg(NamedTuple):
    """A part of the search: the factor on the players' noise, and the most steps. Its fields may be arrays."""

    noise: Any
    steps: Any
    from_zero: Any = False
    keeps_trials: Any = False
    """Whether tracing goes on from where a failed trial ended. Either way can circle where the other does not."""


_LEGS = (
    _Leg(1, 300),
    *(_Leg(8, 150, from_zero=True), _Leg(4, 100), _Leg(2, 100), _Leg(1, 400), _Leg(1, 150, keeps_trials=True)),
    *(_Leg(8, 150, from_zero=True, keeps_trials=True), *(_Leg(noise, 150, keeps_trials=True) for noise in (4, 2, 1))),
    *(_Leg(1, 150), _Leg(2, 100), _Leg(1, 150, keeps_trials=True), _Leg(1.5, 100, keeps_trials=True), _Leg(1, 200)),
)
_ROUGH_TOLERANCE = 1e-2
_LEAST_BEND, _MOST_BEND = 0.004, 0.05
"""How far a step may take a player's probabilities from their linear prediction, in total variation."""
_TIGHTEN, _LOOSEN = 0.7, 1.1
_NEARLY_THERE, _RESTART_WEIGHT = 0.99, 0.5
_SAFE_NEWTON_STEP = 0.4
_SHORTEST_STEP_LOG2, _BISECTIONS = -12.0, 6
_PATIENCE = 4
"""The steps that a trial may take without cutting its best residual by a tenth."""
_TRACING_STEPS = 20
"""The most steps between trials."""
_KRYLOV_STEPS, _KRYLOV_TOLERANCE, _DIFFERENCE = 15, 1e-3, 1e-6


class StageGames(NamedTuple):
    """A map T of action values x (players, actions), in which each player belongs to one stage game.

    The functions take `(operands, x)`; derivatives flow to `operands` alone.

    Attributes:
        update: T(x).
        respond: The choice probabilities (players, actions); each row depends on that row of x.
        jacobian: (games, seats * actions, seats * actions), T's Jacobian within each stage game, zero at empty seats.
        blur: Takes `(operands, factor)`, and gives the operands with the players' noise that many times larger.
        game, seat: (players,), where each player sits.
    """

    update: Callable[[Any, Array], Array]
    respond: Callable[[Any, Array], Array]
    jacobian: Callable[[Any, Array], Array]
    blur: Callable[[Any, Array], Any]
    game: np.ndarray
    seat: np.ndarray

    def largest(self, sizes: Array) -> Array:
        """(games,): the largest of the players' non-negative `sizes` in each game."""
        return jnp.zeros(self.game.max() + 1).at[self.game].max(sizes)

    def by_game(self, operation: Callable[[Array], Array], rows: Array) -> Array:
        """Apply an operation on (games, seats * actions, 1) to an array (players, actions)."""
        player = np.full((self.game.max() + 1, self.seat.max() + 1), len(rows))
        player[self.game, self.seat] = np.arange(len(rows))
        seated = jnp.pad(rows, ((0, 1), (0, 0)))[player]
        return operation(seated.reshape(len(player), -1, 1)).reshape(seated.shape)[self.game, self.seat]


class _Paths(NamedTuple):
    """The state of tracing: x, and by game its t, its allowed bend and its last residual."""

    point: Array
    weight: Array
    bend: Array
    residual: Array


class _Progress(NamedTuple):
    paths: _Paths
    trial: Array
    best: Array
    """The lowest residual of the present trial."""
    clock: Array
    """Positive in a trial: the patience left. Otherwise minus the tracing steps taken since."""
    checked: Array
    """The last point at which T was evaluated."""
    residual: Array
    steps: Array


def traced_fixed_point(
    games: StageGames, operands: Any, guess: ArrayLike, *, is_near: ArrayLike = True, tolerance: float = 1e-8
) -> Solution:
    """Solve `games.update(operands, x) = x`, with an implicit derivative.

    A `guess` that `is_near` is tried directly. Otherwise, or if that fails, the search starts from zero and passes
    through noisier games.
    """
    fixed, start = jax.lax.stop_gradient((operands, jnp.asarray(guess, float)))
    legs = _Leg(*map(jnp.array, zip(*_LEGS, strict=True)))

    def next_leg(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, _, number = state
        leg = _Leg(*(field[number] for field in legs))
        goal = jnp.where(leg.noise == 1, tolerance, _ROUGH_TOLERANCE)
        end = jax.lax.while_loop(
            lambda now: ~(now.residual <= goal) & jnp.isfinite(now.paths.point).all() & (now.steps < leg.steps),
            partial(_step, games, games.blur(fixed, leg.noise), goal, leg.keeps_trials),
            _begin(games, jnp.where(leg.from_zero, 0.0, point)),
        )
        found = jnp.where(end.residual <= goal, end.checked, end.paths.point)
        return found, (leg.noise == 1) & (end.residual <= goal), number + 1

    first = start, jnp.array(False), jnp.where(is_near, 0, 1)
    root = jax.lax.while_loop(lambda state: ~state[1] & (state[2] < len(_LEGS)), next_leg, first)[0]
    inverse = _inverse(_factor(games.jacobian(fixed, root)))

    def preconditioned(point: Array) -> Array:
        return games.by_game(lambda error: inverse @ error, games.update(operands, point) - point)

    # The root is judged below by the plain equations; the preconditioned ones serve the derivative.
    solution = implicit_root(
        preconditioned, root, lambda _, found: found, tolerance=jnp.inf, linear_solver=anderson_linear_solve
    )
    return verified(solution.value, games.update(fixed, root) - root, tolerance)


def _begin(games: StageGames, start: Array) -> _Progress:
    ones, far = jnp.ones(games.game.max() + 1), jnp.array(jnp.inf)
    paths = _Paths(start, ones, _MOST_BEND * ones, far * ones)
    return _Progress(paths, start, far, jnp.array(_PATIENCE), start, far, jnp.array(0))


def _step(games: StageGames, operands: Any, goal: Array, keeps_trials: Array, progress: _Progress) -> _Progress:
    """Evaluate T, and move on unless the point is good enough."""
    point = jnp.where(progress.clock > 0, progress.trial, progress.paths.point)
    error = games.update(operands, point) - point
    progress = progress._replace(checked=point, residual=jnp.max(jnp.abs(error)), steps=progress.steps + 1)
    after = jax.lax.cond(progress.residual <= goal, lambda: progress, lambda: _move(games, operands, progress, error))
    resumed = after.paths._replace(point=after.trial, weight=jnp.ones_like(after.paths.weight))
    trial_ended = (progress.clock > 0) & (after.clock == 0)
    return after._replace(paths=jax.tree.map(partial(jnp.where, keeps_trials & trial_ended), resumed, after.paths))


def _move(games: StageGames, operands: Any, progress: _Progress, error: Array) -> _Progress:
    """One step of either method. They share a body so that T's Jacobian is compiled once."""
    paths, in_trial, point, residual = progress.paths, progress.clock > 0, progress.checked, progress.residual
    jacobian = games.jacobian(operands, point) * jnp.where(in_trial, 1.0, paths.weight)[:, None, None]
    factors = _factor(jacobian)

    def path_direction() -> Array:
        return heading[games.game, None] * games.by_game(partial(_solve, factors), error)

    def newton_direction() -> Array:
        precondition = partial(games.by_game, partial(jnp.matmul, _inverse(factors)))

        def linear_error(rows: Array) -> Array:
            # A difference quotient is accurate enough here, and runs several times faster than forward mode.
            move = precondition(rows)
            size = _DIFFERENCE / (jnp.max(jnp.abs(move)) + 1e-300)
            nearby = point + size * move
            return error + (games.update(operands, nearby) - nearby - error) / size

        goal = _KRYLOV_TOLERANCE * residual
        return precondition(anderson_search(linear_error, error, tolerance=goal, max_steps=_KRYLOV_STEPS, mixing=1.0))

    # Along a path, dx = (I - t J)^-1 (T(x) - x) dt / (1 - t), and t falls while the determinant is negative.
    heading = _determinant_sign(*factors)
    direction = jax.lax.cond(in_trial, newton_direction, path_direction)
    length = _longest_safe_step(games, operands, point, direction, jnp.where(in_trial, _MOST_BEND, paths.bend))

    def after_trial_step() -> _Progress:
        improved = residual < 0.9 * progress.best
        return progress._replace(
            trial=point + length[games.game, None] * direction,
            best=jnp.where(improved, residual, progress.best),
            clock=jnp.where(improved, _PATIENCE, progress.clock - 1),
        )

    def after_tracing_step() -> _Progress:
        moved = _follow(games, paths, error, direction, heading, length)
        ready = jnp.all(moved.weight == 1) & (progress.clock <= -_PATIENCE) | (progress.clock <= -_TRACING_STEPS)
        clock = jnp.where(ready, _PATIENCE, progress.clock - 1)
        return progress._replace(paths=moved, trial=moved.point, best=jnp.array(jnp.inf), clock=clock)

    return jax.lax.cond(in_trial, after_trial_step, after_tracing_step)


def _follow(games: StageGames, paths: _Paths, error: Array, direction: Array, heading: Array, length: Array) -> _Paths:
    """Move each game along its path. One that restarts or stalls takes more careful steps from then on."""
    residual = games.largest(jnp.abs(error).max(axis=1))
    arrived = paths.weight == 1
    restart = (paths.weight >= _NEARLY_THERE) & ((heading < 0) | (length < _SAFE_NEWTON_STEP))
    stalled = arrived & (residual > 0.9 * paths.residual) & (residual > 0.3 * residual.max())
    bend = paths.bend * jnp.where(restart | stalled, _TIGHTEN, jnp.where(arrived, _LOOSEN, 1.0))
    return _Paths(
        paths.point + jnp.where(restart, 0.0, length)[games.game, None] * direction,
        jnp.where(restart, _RESTART_WEIGHT, jnp.maximum(1 - (1 - paths.weight) * (1 - heading * length), 0.0)),
        jnp.clip(bend, _LEAST_BEND, _MOST_BEND),
        residual,
    )


def _factor(jacobian: Array) -> tuple[Array, Array]:
    """The LU factors and pivots of I - `jacobian`, for each game.

    LAPACK gets one matrix at a time, here and in `_solve`. Given a batch it waits for XLA's thread pool from inside
    that pool, and two chains on two cores then block each other for ever.
    """
    return jax.lax.map(lambda block: lu(block)[:2], jnp.eye(jacobian.shape[-1]) - jacobian)


def _solve(factors: tuple[Array, Array], target: Array) -> Array:
    def one_game(system: tuple[Array, Array]) -> Array:
        triangles, rows = system
        return solve_triangular(triangles, solve_triangular(triangles, rows, lower=True, unit_diagonal=True))

    triangles, pivots = factors
    order = lu_pivots_to_permutation(pivots, pivots.shape[1])
    return jax.lax.map(one_game, (triangles, jnp.take_along_axis(target, order[..., None], axis=1)))


def _inverse(factors: tuple[Array, Array]) -> Array:
    return _solve(factors, jnp.broadcast_to(jnp.eye(factors[0].shape[-1]), factors[0].shape))


def _determinant_sign(triangles: Array, pivots: Array) -> Array:
    flips = (jnp.diagonal(triangles, axis1=1, axis2=2) < 0) ^ (pivots != jnp.arange(pivots.shape[1]))
    return 1.0 - 2 * (flips.sum(axis=1) % 2)


def _longest_safe_step(games: StageGames, operands: Any, point: Array, direction: Array, allowed: Array) -> Array:
    """(games,): the share of `direction`, at most 1, over which every player's response stays nearly linear."""
    response, slope = jax.jvp(lambda x: games.respond(operands, x), (point,), (direction,))
    longest = jnp.zeros(games.game.max() + 1)

    def bisect(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        safe, unsafe, count = state
        trial = jnp.where(count == 0, longest, (safe + unsafe) / 2)
        length = jnp.exp2(trial)[games.game, None]
        bend = jnp.abs(games.respond(operands, point + length * direction) - response - length * slope).sum(axis=1) / 2
        passes = games.largest(bend) <= allowed
        return jnp.where(passes, trial, safe), jnp.where(passes, unsafe, trial), count + 1

    def undecided(state: tuple[Array, Array, Array]) -> Array:
        return jnp.any(state[0] < 0) & (state[2] <= _BISECTIONS)

    return jnp.exp2(jax.lax.while_loop(undecided, bisect, (longest + _SHORTEST_STEP_LOG2, longest, jnp.array(0)))[0])
