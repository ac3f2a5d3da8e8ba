"""One solve by the kernel, with NumPy arrays in and out."""

import jax
import numpy as np

from bayesmerge.games.consolidation import adjoint, kernel
from bayesmerge.games.consolidation.lanes import as_lanes, lane_array
from bayesmerge.games.consolidation.lattice import Space
from bayesmerge.games.consolidation.primitives import Payoffs, Problem


class CompiledSolve:
    """A solved problem. It holds its own memory, so each thread may have one.

    Attributes:
        gains: As from `recursion.backward_induction`, in the states `watched`.
        values: Likewise, if the solve was `taped`, covers every state and has nodes that do not move.
    """

    def __init__(self, space: Space, problem: Problem, watched: np.ndarray | None = None, taped: bool = True) -> None:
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
            regrid_columns=as_lanes(rules.regrid.swapaxes(1, 2)),
            regrid_rows=as_lanes(rules.regrid),
            regridded=(rules.regrid != np.eye(self._nodes)).any((1, 2)),
            most_firms=rules.most_firms.astype(np.int64),
            horizon=int(np.clip(rules.horizon, 0, months - 1)),
            first_edge=np.searchsorted(edges["state"], np.arange(states + 1)),
            edges=edges,
            bargained=bool((lattice.power < 1).any()),
        )
        self._scratch = kernel.Scratch(
            table=self._zeros(states + len(lattice.advanced) + lattice.far_landing.size, slots + 1),
            weights=self._zeros(kernel.CHUNK * outcomes, 3),
            totals=self._zeros(kernel.CHUNK, slots + 1),
            idle=self._zeros(kernel.CHUNK, slots + 1),
        )
        self._watched = np.zeros(months, np.int64) if watched is None else np.array(watched, np.int64)
        self._tape, gains = self._zeros(months if taped else 2, states, slots), self._zeros(months, outcomes)
        kernel.backward_induction(lattice, self._inputs, self._scratch, self._tape, self._watched, gains)
        self.values, self.gains = self._tape["lanes"], gains["lanes"]

    def gradient(self, pull_on_gains: np.ndarray) -> Payoffs:
        """The derivative of `sum(pull_on_gains * gains)` with respect to the payoffs."""
        pulls, odds = self._pulls(), self._payoffs.odds
        adjoint.gradient(
            self._lattice, self._inputs, self._scratch, pulls, self._tape, self._watched, as_lanes(pull_on_gains)
        )
        return Payoffs(
            profit=pulls.profit["lanes"].sum(-1),
            scale=pulls.scale["lanes"],
            fixed=pulls.fixed["lanes"].sum(-1),
            odds=pulls.log_odds["lanes"].sum(-1) / np.where(odds > 0, odds, 1.0),
            synergy=pulls.synergy["lanes"].sum(-1),
            advance=pulls.advance_columns["lanes"].swapaxes(1, 2),
        )

    def propagate(self, inflow: np.ndarray, first_state: int) -> tuple[np.ndarray, np.ndarray]:
        """As `recursion.propagate`; `inflow` may leave out the last months and the last states."""
        mass, flows = self._zeros(*self._tape.shape[:2]), self._zeros(len(self._tape), *self._payoffs.odds.shape)
        mass["lanes"][: inflow.shape[0], : inflow.shape[1]] = inflow
        adjoint.propagate(
            self._lattice, self._inputs, self._scratch, self._pulls(), self._tape, int(first_state), mass, flows
        )
        return mass["lanes"], flows["lanes"].sum(-1)

    def table(self, month: int) -> np.ndarray:
        """The discounted continuation table of a month before the last, valid until the next call of any method."""
        kernel.fill_table(
            self._lattice, self._inputs, self._tape[month + 1], self._scratch.table, self._inputs.most_firms[month]
        )
        return self._scratch.table["lanes"]

    def _zeros(self, *shape: int) -> np.ndarray:
        return lane_array(shape, self._nodes)

    def _pulls(self) -> adjoint.Pulls:
        inputs, scratch = self._inputs, self._scratch
        pulled = (inputs.profit, inputs.scale, inputs.fixed, self._payoffs.odds, inputs.synergy, inputs.advance_columns)
        return adjoint.Pulls(
            *(self._zeros(*array.shape) for array in (*pulled, self._tape[0], scratch.table, scratch.weights))
        )


def _edges(space: Space, permitted: np.ndarray, odds: np.ndarray) -> np.ndarray:
    lattice, options = space.lattice, space.moves.options
    state, outcome = np.nonzero(permitted & (options[..., 0] > 0))
    edges = np.zeros(len(state), kernel.EDGE)
    with np.errstate(invalid="ignore"):  # Odds that have overflowed show up as a failed solve.
        edges["first_odds"], edges["second_odds"] = (options * odds)[state, outcome].T
    edges["state"], edges["row"], edges["outcome"] = state, lattice.rows[state, outcome], outcome
    edges["first"], edges["second"], edges["mover"] = lattice.parties[outcome].T
    return edges
