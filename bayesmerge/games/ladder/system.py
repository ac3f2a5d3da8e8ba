"""The equations of `bellman.py` in NumPy, with their Jacobian, for a search that JAX need not compile.

Action values act on each other in two ways: through rivals' choices in the same state, which gives a block for each
state, and through the values of the V views. So an exact Newton step needs one dense system of V equations alone.
"""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve

from bayesmerge.games.ladder import kernels
from bayesmerge.games.ladder.bellman import (
    Primitives,
    against_the_rest,
    expected_payoff,
    level_chances,
    payoff_by_level,
)
from bayesmerge.games.ladder.states import Ladder
from bayesmerge.numerics.homotopy import Players, StageGames, response_slopes

_UNDERFLOW = 1e-15
"""Products of smaller numbers than this underflow in single precision, which is very slow."""


class System:
    """The game at `primitives`, which hold NumPy arrays."""

    def __init__(self, ladder: Ladder, primitives: Primitives) -> None:
        self.ladder, self.primitives, menu = ladder, primitives, primitives.menu
        self.discount, self.depreciation = float(primitives.discount), float(primitives.depreciation)
        self.players = Players(
            ladder.quality[ladder.view_state, ladder.view_slot],
            np.where(menu.feasible, menu.mean_cost, np.inf)[:, 0].copy(),
            np.array(menu.luck.mT, order="C"),
            float(menu.scale),
        )
        self.allowed = np.array(primitives.rules.allowed, order="C")
        self.after_deals = _after_deals(ladder, np.asarray(primitives.rules.carried))

    def at(self, action_value: np.ndarray) -> "Play":
        """What follows from these action values."""
        return Play(self, np.array(action_value, float, order="C"))

    def worth(self, value: np.ndarray) -> np.ndarray:
        """(S, P + 1, N): what each slot is worth after each deal or none, given the next period's `value` (V,)."""
        flat = self.after_deals @ (self.primitives.flow + self.discount * value)
        return flat.reshape(len(self.ladder.quality), -1, self.ladder.firms)

    def merger_values(self, worth: np.ndarray, slopes: int = 0) -> np.ndarray:
        """(S, N, 1 + slopes): each slot's value as the merger stage opens, as `kernels.merger_values` gives it."""
        ladder, highest = self.ladder, float(self.primitives.rules.highest_cost)
        value = np.zeros((*ladder.quality.shape, 1 + slopes))
        if not self.allowed.any():
            value[..., 0], value[..., 1:] = worth[:, -1], np.eye(ladder.firms, slopes, slopes - ladder.firms)
            return value
        scratch = np.zeros((ladder.firms + 4, worth.shape[1], 1 + slopes))
        rules = self.allowed, ladder.tied, ladder.pairs, ladder.orders, highest, self.players.scale
        kernels.merger_values(worth, *rules, value, scratch)
        return value


class _Lazy:
    """A `functools.cached_property` without its lock, which in Python 3.11 lets only one solve run at a time."""

    def __init__(self, compute: Callable[[Any], np.ndarray]) -> None:
        self._compute = compute

    def __get__(self, instance: Any, owner: type) -> np.ndarray:
        value = instance.__dict__[self._compute.__name__] = self._compute(instance)
        return value


class Play:
    """The behaviour at some action values, as in `investment.choose`. The rest is computed when first asked for."""

    def __init__(self, system: System, action_value: np.ndarray) -> None:
        self.system, self.ladder, self.point = system, system.ladder, action_value
        _, mean_cost, luck, scale = system.players
        net = action_value.reshape(len(luck), -1, action_value.shape[-1]) - mean_cost[:, None]
        self._top = net.max(axis=-1)
        appeal = np.exp((net - self._top[..., None]) / scale)
        self._total = appeal @ luck
        self.response = (appeal * ((1 / self._total) @ luck.mT) / luck.shape[-1]).reshape(action_value.shape)

    @_Lazy
    def value(self) -> np.ndarray:
        """(V,): the expected best payoff."""
        return (self._top + self.system.players.scale * np.log(self._total).mean(axis=-1)).ravel()

    @_Lazy
    def reach(self) -> np.ndarray:
        return level_chances(self.ladder, self.response)

    @_Lazy
    def payoff(self) -> np.ndarray:
        ladder, system = self.ladder, self.system
        interim = system.merger_values(system.worth(self.value))[ladder.view_state, ladder.view_slot, 0]
        return payoff_by_level(ladder, system.depreciation, interim)

    @_Lazy
    def error(self) -> np.ndarray:
        """(V, L + 2): what `bellman` adds to the action values."""
        return expected_payoff(self.ladder, self.payoff, self.reach) - self.point

    @_Lazy
    def response_slopes(self) -> np.ndarray:
        """(V, L + 2, L + 2): the derivatives of a firm's probabilities with respect to its own action values."""
        return response_slopes(self.system.players, self.point)

    def stage_games(self, expected: np.ndarray, most_feedback: float) -> StageGames:
        """Each state's game, if firms expect the values `expected` (V,).

        A state's own values feed back into its game, by the chance that it recurs, but by at most `most_feedback`.
        """
        ladder, system, firms, span = self.ladder, self.system, self.ladder.firms, 2 * self.ladder.levels + 1
        stage = system.merger_values(system.worth(expected), firms)
        payoff = payoff_by_level(ladder, system.depreciation, stage[ladder.view_state, ladder.view_slot, 0])
        shock, choice, outcome = ladder.returns
        chosen = np.append(self.response, 1.0)[choice]
        rivals = np.stack([np.delete(chosen, slot, axis=0).prod(axis=0) for slot in range(firms)])
        chance = rivals * np.where(shock, system.depreciation, 1 - system.depreciation)
        again = np.bincount(outcome.ravel(), chance.ravel(), ladder.reached.size * (firms + 1))
        seated = (ladder.player[..., None] == np.arange(firms)) & (ladder.quality > 0)[..., None]
        feedback = again.reshape(len(stage), -1, firms + 1)[..., :-1] @ (system.discount * stage[..., 1:] @ seated)
        feedback *= np.minimum(1, most_feedback / (np.abs(feedback).sum(axis=-1, keepdims=True) + _UNDERFLOW))
        return StageGames(
            ladder.view.astype(int),
            ladder.player,
            ladder.reached,
            np.ascontiguousarray(payoff.reshape(span**2, -1).T).reshape(-1, span, span),
            feedback.reshape(*ladder.reached.shape, firms),
            self.value - expected,
        )

    def through_rivals(self) -> np.ndarray:
        """(S, N (L + 2), N (L + 2)): the Jacobian at fixed values. Equal firms share the row and column of a seat."""
        ladder = self.ladder
        (states, firms), actions = ladder.quality.shape, ladder.levels + 2
        blocks = np.zeros((states, firms, actions, firms, actions))
        for pair in combinations(range(firms), 2):
            table = against_the_rest(self.payoff, self.reach, *pair)
            for own, rival in (pair, pair[::-1]):
                state = np.flatnonzero((ladder.seat[:, own] == own) & ladder.acts[:, rival])
                reached = ladder.reached[state]
                window = table[state[:, None, None], reached[:, own, :, None], reached[:, rival, None]]
                slopes = self.response_slopes[ladder.view[state, rival]]
                blocks[state, own, :, ladder.seat[state, rival]] += window @ slopes
        return blocks.reshape(states, firms * actions, -1)

    def through_mergers(self) -> sparse.csr_array:
        """(V, V): the derivative of values as the merger stage opens in the values of the next period."""
        ladder, worth = self.ladder, self.system.worth(self.value)
        width = worth[0].size
        slopes = self.system.merger_values(worth, width)[ladder.view_state, ladder.view_slot, 1:]
        slopes[np.abs(slopes) < _UNDERFLOW] = 0
        columns = ladder.view_state[:, None] * width + np.arange(width)
        rows = (self.system.discount * slopes.ravel(), columns.ravel(), np.arange(len(slopes) + 1) * width)
        return sparse.csr_array(rows, shape=(len(slopes), worth.size)) @ self.system.after_deals

    def spread(self, weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(rows, V): `weights` (V, R, L + 2) on actions, carried to the views that they lead to, and summed by row."""
        ladder = self.ladder
        state, slot = ladder.view_state, ladder.view_slot
        others = np.arange(ladder.firms - 1) + (np.arange(ladder.firms - 1) >= slot[:, None])
        out, room = np.zeros((rows.max() + 1, len(state) + 1)), 2 * ladder.own_landing.shape[-1]
        kernels.spread_over_landings(
            np.array(weights, order="C"),
            rows,
            ladder.reached[state, slot],
            self.reach[others, state[:, None]],
            ladder.own_landing,
            self.system.depreciation,
            out,
            np.empty(room, np.uint32),
            np.empty(room),
        )
        return out[:, :-1]


class Factors:
    """I - J, factored, where J = B + P G C is the Jacobian of the Bellman map.

    B acts through rivals' choices. C takes action values to the views' values, G those to values as the merger stage
    opens, and P those to action values. With D the inverse of I - B, Woodbury's identity leaves I - C D P G to factor.
    """

    def __init__(self, play: Play, precision: type[np.floating] = np.float64) -> None:
        self._play, self._precision, ladder = play, precision, play.ladder
        blocks = play.through_rivals()
        self._within = np.linalg.inv(np.eye(blocks.shape[-1]) - blocks)
        self._mergers = play.through_mergers()
        shape = (len(blocks), ladder.firms, -1, blocks.shape[-1])
        effect = np.einsum("sia,siak->sik", play.response[ladder.view], self._within.reshape(shape))
        effect = effect.reshape(*shape[:2], ladder.firms, -1)[ladder.view_state, :, ladder.view_slot]
        rows = np.where(ladder.seat == np.arange(ladder.firms), ladder.view, -1).astype(int)[ladder.view_state]
        landed = np.add(play.spread(effect, rows).T, _UNDERFLOW, dtype=precision, order="C")
        across = (-self._mergers.T.astype(precision) @ landed).T
        across[np.diag_indices_from(across)] += 1
        self._across = lu_factor(across, overwrite_a=True, check_finite=False)

    def solve(self, target: np.ndarray) -> np.ndarray:
        """x (V, L + 2) with (I - J) x = `target`."""
        play, ladder = self._play, self._play.ladder
        direct = self._by_state(self._within, target)
        value = lu_solve(self._across, (play.response * direct).sum(axis=1).astype(self._precision), check_finite=False)
        payoff = payoff_by_level(ladder, play.system.depreciation, self._mergers @ value)
        return direct + self._by_state(self._within, expected_payoff(ladder, payoff, play.reach))

    def solve_transposed(self, target: np.ndarray) -> np.ndarray:
        """x (V, L + 2) with (I - J)' x = `target`."""
        play = self._play
        direct = self._by_state(self._within.mT, target)
        landed = play.spread(direct[:, None], np.zeros((len(target), 1), int))[0]
        value = lu_solve(self._across, landed @ self._mergers, trans=1, check_finite=False)
        return direct + self._by_state(self._within.mT, value[:, None] * play.response)

    def _by_state(self, blocks: np.ndarray, rows: np.ndarray) -> np.ndarray:
        ladder = self._play.ladder
        seated = np.zeros(ladder.reached.shape)
        seated[ladder.view_state, ladder.view_slot] = rows
        return (blocks @ seated.reshape(len(seated), -1, 1)).reshape(seated.shape)[ladder.view_state, ladder.view_slot]


def _after_deals(ladder: Ladder, carried: np.ndarray) -> sparse.csr_array:
    """(S (P + 1) N, V): the chance of each view for each slot after each deal, and last after none."""
    views, (states, firms) = len(ladder.view_state), ladder.quality.shape
    staying = np.broadcast_to(np.where(ladder.quality > 0, ladder.view, views), (1, ladder.levels + 1, states, firms))
    view = np.concatenate([ladder.after_merger.view, staying]).transpose(2, 0, 3, 1)
    chance = np.concatenate([carried, np.broadcast_to(np.arange(ladder.levels + 1)[:, None] == 0, carried[:1].shape)])
    chance = chance.transpose(2, 0, 1)[:, :, None] * (view < views)
    kept = ~(chance < _UNDERFLOW)
    starts = np.append(0, kept.sum(axis=-1).cumsum())
    return sparse.csr_array((chance[kept], view[kept], starts), shape=(len(starts) - 1, views))
