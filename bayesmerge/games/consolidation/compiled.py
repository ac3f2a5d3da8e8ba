"""One solve by the kernel, with NumPy arrays in and out."""

import jax
import numpy as np

from bayesmerge.games.consolidation import adjoint, kernel, motion
from bayesmerge.games.consolidation.lanes import as_lanes, lane_array
from bayesmerge.games.consolidation.lattice import Space
from bayesmerge.games.consolidation.primitives import Payoffs, Problem, Watched

NOTHING_WATCHED = Watched(*np.zeros((3, 0), int))


class CompiledSolve:
    """A solved problem. It holds its own memory, so each thread may have one.

    Attributes:
        gains: As from `recursion.backward_induction`, at the points `watched`.
        values: Likewise, if the solve was `taped` and covers every state.
    """

    def __init__(self, space: Space, problem: Problem, watched: Watched = NOTHING_WATCHED, taped: bool = True) -> None:
        self._lattice = lattice = space.lattice
        self._payoffs, rules = jax.tree.map(np.array, problem)
        payoffs = self._payoffs
        (months, self._nodes), (states, slots) = payoffs.scale.shape, payoffs.profit.shape
        edges, outcomes = _edges(space, rules.permitted, payoffs.odds), len(lattice.parties)
        self._inputs = kernel.Inputs(
            profit=payoffs.profit,
            scale=as_lanes(payoffs.scale),
            fixed=payoffs.fixed,
            synergy=payoffs.synergy,
            advance_columns=as_lanes(payoffs.advance.swapaxes(1, 2)),
            advance_rows=as_lanes(payoffs.advance),
            carry_columns=as_lanes(payoffs.carry.swapaxes(1, 2)),
            carry_rows=as_lanes(payoffs.carry),
            carried=rules.carried,
            depreciation=float(payoffs.depreciation),
            most_firms=rules.most_firms.astype(np.int64),
            horizon=int(np.clip(rules.horizon, 0, months - 1)),
            first_edge=np.searchsorted(edges["state"], np.arange(states + 1)),
            edges=edges,
            bargained=bool(lattice.target_share.any()),
            first_watched=np.searchsorted(watched.month, np.arange(months + 1)),
            watched=np.array(watched.state, np.int64),
        )
        self._scratch = kernel.Scratch(
            table=self._zeros(states + len(lattice.advanced) + len(lattice.landing) * len(lattice.kinds), slots + 1),
            weights=self._zeros(kernel.CHUNK * outcomes, 3),
            totals=self._zeros(kernel.CHUNK, slots + 1),
            idle=self._zeros(kernel.CHUNK, slots + 1),
        )
        self._tape = lane_array((months if taped else 2, states, slots), self._nodes, cleared=False)
        self._tape["lanes"][self._inputs.horizon if taped else 0 :] = 0
        gains = self._zeros(len(watched.month), outcomes)
        kernel.backward_induction(lattice, self._inputs, self._scratch, self._tape, gains)
        self.values, self.gains = self._tape["lanes"], gains["lanes"]

    def gradient(self, pull_on_gains: np.ndarray) -> Payoffs:
        """The derivative of `sum(pull_on_gains * gains)` with respect to the payoffs."""
        inputs, scratch, odds = self._inputs, self._scratch, self._payoffs.odds
        pulled = (
            inputs.profit,
            inputs.scale,
            inputs.fixed,
            odds,
            inputs.synergy,
            inputs.advance_rows,
            inputs.carry_rows,
        )
        passing = (np.zeros(1), self._tape[0], scratch.table, scratch.weights)
        pulls = adjoint.Pulls(*(self._zeros(*array.shape) for array in (*pulled, *passing)))
        adjoint.gradient(self._lattice, inputs, scratch, pulls, self._tape, as_lanes(pull_on_gains))
        return Payoffs(
            profit=pulls.profit["lanes"].sum(-1),
            scale=pulls.scale["lanes"],
            fixed=pulls.fixed["lanes"].sum(-1),
            odds=pulls.log_odds["lanes"].sum(-1) / np.where(odds > 0, odds, 1.0),
            synergy=pulls.synergy["lanes"].sum(-1),
            advance=pulls.advance_rows["lanes"],
            carry=pulls.carry_rows["lanes"],
            depreciation=pulls.depreciation["lanes"].sum(),
        )

    def propagate(self, inflow: np.ndarray, first_state: int) -> tuple[np.ndarray, np.ndarray]:
        """As `recursion.propagate`; `inflow` may leave out the last months and the last states."""
        mass, flows = self._zeros(*self._tape.shape[:2]), self._zeros(len(self._tape), *self._payoffs.odds.shape)
        mass["lanes"][: inflow.shape[0], : inflow.shape[1]] = inflow
        rows = self._zeros(len(self._scratch.table))
        motion.propagate(self._lattice, self._inputs, self._scratch, self._tape, int(first_state), mass, flows, rows)
        return mass["lanes"], flows["lanes"].sum(-1)

    def table(self, month: int) -> np.ndarray:
        """The discounted continuation table of a month before the last, valid until the next call of any method."""
        kernel.fill_table(
            self._lattice,
            self._inputs,
            self._tape[month + 1],
            self._scratch.table,
            month,
            self._inputs.most_firms[month],
        )
        return self._scratch.table["lanes"]

    def _zeros(self, *shape: int) -> np.ndarray:
        return lane_array(shape, self._nodes)


def _edges(space: Space, permitted: np.ndarray, odds: np.ndarray) -> np.ndarray:
    lattice, options = space.lattice, space.moves.options
    state, outcome = np.nonzero(permitted & (options[..., 0] > 0))
    edges = np.zeros(len(state), kernel.EDGE)
    with np.errstate(invalid="ignore"):  # Odds that have overflowed show up as a failed solve.
        edges["first_odds"], edges["second_odds"] = (options * odds)[state, outcome].T
    edges["state"], edges["row"], edges["outcome"] = state, lattice.rows[state, outcome], outcome
    edges["first"], edges["second"], edges["mover"] = lattice.parties[outcome].T
    return edges
