"""The states of the ladder, and the index tables that move between them.

A *state* lists the qualities of `firms` slots, best first, with 0 for an empty slot. A *view* is a state as one firm
sees it: its own quality and its rivals'. Quality 0 is the view of the potential entrant, who takes the first empty
slot. Values and strategies are stored by view, so equal firms behave alike by construction.

*Action* 0 is to be out of the market, and action 1 + x is to be in it and climb x steps. The level *reached* is the
old quality plus x, before depreciation and before the frontier moves.
"""

from functools import cache, cached_property
from itertools import combinations, combinations_with_replacement, permutations
from typing import NamedTuple

import numpy as np


class Landing(NamedTuple):
    """Where some qualities end up once they are back on the ladder."""

    quality: np.ndarray
    """(..., firms), with the firms in their old slots."""
    state: np.ndarray
    view: np.ndarray
    """(..., firms): each firm's view, or one past the last view for a firm that is out."""
    advance: np.ndarray
    """The steps by which the frontier moved."""


class Returns(NamedTuple):
    """The E combinations of actions and shock after which a state is the same as before."""

    shock: np.ndarray
    choice: np.ndarray
    """(N, E): where each slot's action stands in the flat strategies; -1 for a slot that cannot act."""
    outcome: np.ndarray
    """(N, E): a flat index into (S, N, L + 2, N + 1), of state, slot, action and new seat (N if out)."""


class Ladder:
    """Index tables for S states, V views, N firms and L levels.

    Attributes:
        quality: (S, N).
        monopoly: The state with one firm, at the frontier.
        view: (S, N), the view of each slot.
        seat: (S, N), the first slot with the same view.
        acts: (S, N), true for incumbents and the one potential entrant.
        player: (S, N), the rank of a slot's view among those of its state, or -1 if it does not act.
        view_state, view_slot: (V,), where each view first occurs. Views are ordered by own quality.
        reached: (S, N, L + 2), the level that each action reaches.
        reaching: (N, S, 2L + 1), where a slot's chance of each level stands in the flat strategies, followed by 0, 1.
        pairs: (P, 2), the slots of the surviving and the removed product in each possible merger.
        tied: (P, S), true where the two are of equal quality.
        orders: (N!, N), the orders in which the slots may propose, each from the last proposer to the first.
        after_investment: Landing (2, 2L + 1, ..., 2L + 1), by depreciation shock and the levels reached.
        after_merger: Landing (P, L + 1, S), by pair and the number of steps that the buyer takes over.
    """

    def __init__(self, firms: int, levels: int, frontier_first: bool) -> None:
        self.firms, self.levels, self.frontier_first = firms, levels, frontier_first
        self.quality = np.array(list(combinations_with_replacement(range(levels, -1, -1), firms)))
        self._index = np.zeros((levels + 1,) * firms, np.int32)
        self._index[tuple(self.quality.T)] = np.arange(len(self.quality))
        self.monopoly = int(self.index(np.array([levels] + [0] * (firms - 1))))

        first = np.diff(self.quality, axis=1, prepend=levels + 1) != 0
        state, slot = np.nonzero(first)
        order = np.argsort(self.quality[state, slot], kind="stable")
        self.view_state, self.view_slot = state[order], slot[order]
        self._views = np.zeros((len(self.quality), levels + 1), np.int32)
        self._views[self.view_state, self.quality[self.view_state, self.view_slot]] = np.arange(len(order))
        self.view = np.take_along_axis(self._views, self.quality, axis=1)
        self.seat = self.view_slot[self.view]
        self.acts = (self.quality > 0) | first
        self.player = np.where(self.acts, first.cumsum(axis=1) - 1, -1)

        steps = np.arange(-1, levels + 1)
        self.reached = np.where(steps >= 0, self.quality[..., None] + steps, 0)
        self.reaching = self._reaching()
        grid = np.moveaxis(np.indices((2 * levels + 1,) * firms), 0, -1)
        self.after_investment = self._land(*self.settle(grid, np.arange(2).reshape(2, *(1,) * firms)))

        self.pairs = np.array(list(combinations(range(firms), 2)))
        self.tied = np.equal(*self.quality.T[self.pairs.T])
        self.orders = np.array(list(permutations(range(firms))))
        merged = np.tile(self.quality, (len(self.pairs), levels + 1, 1, 1))
        for pair, (buyer, seller) in enumerate(self.pairs):
            merged[pair, :, :, buyer] += np.minimum(np.arange(levels + 1)[:, None], self.quality[:, seller])
            merged[pair, :, :, seller] = 0
        self.after_merger = self._land(*self.settle(merged, np.array(0)))

    @cached_property
    def returns(self) -> Returns:
        """The ways in which each state leads back to itself."""
        found, seats = [], np.append(self.view_slot, self.firms)
        for state, reached in enumerate(self.reached):
            options = [levels if acts else levels[:1] for levels, acts in zip(reached, self.acts[state], strict=True)]
            shock, *action = np.nonzero(self.after_investment.state[np.ix_([0, 1], *options)] == state)
            view = self.after_investment.view[(shock, *np.take_along_axis(reached, np.array(action), axis=1))]
            found.append((np.full_like(shock, state), shock, np.array(action), seats[view.T]))
        states, shocks, actions, seat = (np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True))
        slots, width = np.arange(self.firms)[:, None], self.levels + 2
        choice = np.where(self.acts[states, slots], self.view[states, slots] * width + actions, -1)
        outcome = np.ravel_multi_index((states, slots, actions, seat), (*self.reached.shape, self.firms + 1))
        return Returns(shocks, choice, outcome)

    @cached_property
    def own_landing(self) -> np.ndarray:
        """(2, 2L + 1, (2L + 1) ** (N - 1)): a firm's next view by the shock, its level and its rivals' levels."""
        return self.after_investment.view[..., 0].reshape(2, 2 * self.levels + 1, -1).astype(np.uint32, order="C")

    def index(self, quality: np.ndarray) -> np.ndarray:
        """The state of qualities (..., N) given in any order."""
        return self._index[tuple(np.moveaxis(-np.sort(-quality, axis=-1), -1, 0))]

    def views_of(self, quality: np.ndarray) -> np.ndarray:
        """(..., N): each firm's view, for qualities in any order."""
        return self._views[self.index(quality)[..., None], quality]

    def settle(self, reached: np.ndarray, shock: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Qualities (..., N) after a depreciation `shock` of 0 or 1 and the frontier's move, and that move (...).

        The frontier moves up to the best firm, and no firm falls below 1.
        """
        advance = np.maximum(reached.max(axis=-1) - self.levels - shock * (not self.frontier_first), 0)
        return np.where(reached > 0, np.maximum(reached - (advance + shock)[..., None], 1), 0), advance

    def _reaching(self) -> np.ndarray:
        actions = self.levels + 2
        level, never = np.arange(2 * self.levels + 1), len(self.view_state) * actions
        action = np.where(level > 0, level - self.quality.T[..., None] + 1, 0)
        possible = (level == 0) | ((action >= 1) & (action < actions))
        chosen = np.where(possible, self.view.T[..., None] * actions + action, never)
        return np.where(self.acts.T[..., None], chosen, never + (level == 0))

    def _land(self, quality: np.ndarray, advance: np.ndarray) -> Landing:
        view = np.where(quality > 0, self.views_of(quality), len(self.view_state))
        return Landing(quality, self.index(quality), view.astype(np.int32), advance)


@cache
def ladder_of(firms: int, levels: int, frontier_first: bool) -> Ladder:
    """The tables of one size, built once."""
    return Ladder(firms, levels, frontier_first)
