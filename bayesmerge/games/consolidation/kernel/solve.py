"""One solve by the kernel, with NumPy arrays in and out."""

import jax
import numpy as np

from bayesmerge.games.consolidation.kernel import adjoint, induction, motion
from bayesmerge.games.consolidation.kernel.choices import CHUNK
from bayesmerge.games.consolidation.kernel.lanes import WIDTH
from bayesmerge.games.consolidation.kernel.layout import inputs_of, lay_out
from bayesmerge.games.consolidation.kernel.memory import aligned
from bayesmerge.games.consolidation.kernel.table import Pulls, Work
from bayesmerge.games.consolidation.primitives import Payoffs, Problem, Watched
from bayesmerge.games.consolidation.settings import ConsolidationSettings

NOTHING_WATCHED = Watched(*np.zeros((3, 0), int))
UNLIKELY_STATE, UNLIKELY_BLOCK = 1e-7, 1e-5  # see `motion.Distribution`


class CompiledSolve:
    """A solved problem. It holds its own memory, so each thread may have one.

    Attributes:
        gains: As from `recursion.backward_induction`, at the points `watched`, for the outcomes that are possible.
        values: Likewise, if the solve was `taped` and covers every state.
    """

    def __init__(
        self, settings: ConsolidationSettings, problem: Problem, watched: Watched = NOTHING_WATCHED, taped: bool = True
    ) -> None:
        self._payoffs = payoffs = Payoffs(*(np.array(one, float) for one in problem.payoffs))
        (months, nodes), (states, slots) = payoffs.scale.shape, payoffs.profit.shape
        self._layout, tables = lay_out(settings)
        inputs = inputs_of(settings, self._layout, Problem(payoffs, jax.tree.map(np.array, problem.rules)))
        outcomes = len(payoffs.odds)
        self._work = Work(
            tables,
            inputs,
            table=self._zeros(states + len(tables.advanced), self._layout.row_slots),
            powers=self._zeros(tables.first_power[-1]),
            fallen=self._zeros(states, slots),
            chosen=np.zeros(states + 1, np.int64),
            gains=aligned(CHUNK, outcomes, WIDTH),
            weights=aligned(CHUNK, outcomes, 2, WIDTH),
            totals=aligned(CHUNK + 1, slots, WIDTH),
            idle=aligned(CHUNK, slots, WIDTH),
        )
        self.values = aligned(months if taped else 2, states, slots, nodes, cleared=False)
        first_rows = np.arange(months, dtype=np.int64) % len(self.values) * states
        self._tape = induction.Tape(self.values.reshape(-1, slots, nodes), first_rows)
        self._points = self._at(watched.month, watched.state)
        for factored in [True] * self._layout.factored + [False]:
            self._layout = self._layout._replace(factored=factored)
            self.values[inputs.horizon if taped else 0 :] = 0
            induction.backward_induction(self._layout, self._work, self._tape, self._points)
            if np.isfinite(self.values[0, : tables.first_state[inputs.most_firms[0] + 1]]).all():
                break
        self.gains = self._points.gains

    def gradient(self, pull_on_gains: np.ndarray) -> Payoffs:
        """The derivative of `sum(pull_on_gains * gains)` with respect to the payoffs.

        It may be zero for entries that no parameter moves, such as the entrant's profit.
        """
        payoffs, zeros = self._payoffs, self._zeros
        pulls = Pulls(
            profit=zeros(*payoffs.profit.shape),
            scale=aligned(*payoffs.scale.shape),
            fixed=zeros(*payoffs.fixed.shape),
            log_odds=zeros(*payoffs.odds.shape),
            synergy=zeros(*payoffs.synergy.shape),
            advance_rows=aligned(*payoffs.advance.shape),
            carry_rows=aligned(*payoffs.carry.shape),
            depreciation=zeros(1),
            values=zeros(*payoffs.profit.shape),
            table=aligned(*self._work.table.shape),
            fallen=zeros(*payoffs.profit.shape),
        )
        seed = self._points._replace(gains=np.asarray(pull_on_gains, float))
        adjoint.gradient(self._layout, self._work, self._tape, pulls, seed)
        return Payoffs(
            profit=pulls.profit.sum(-1),
            scale=pulls.scale,
            fixed=pulls.fixed.sum(-1),
            odds=pulls.log_odds.sum(-1) / np.where(payoffs.odds > 0, payoffs.odds, 1.0),
            synergy=pulls.synergy.sum(-1),
            advance=pulls.advance_rows,
            carry=pulls.carry_rows,
            depreciation=pulls.depreciation.sum(),
        )

    def propagate(self, inflow: np.ndarray, first_state: int) -> tuple[np.ndarray, np.ndarray]:
        """As `recursion.propagate`; `inflow` may leave out the last months and the last states.

        If the solve left out some numbers of firms, this too leaves out moves that have next to no chance.
        """
        tables, mass = self._work.tables, self._zeros(*self.values.shape[:2])
        mass[: inflow.shape[0], : inflow.shape[1]] = inflow
        most_inflow = np.zeros(len(mass), np.int64)
        most_inflow[: len(inflow)] = (inflow.any(-1) * self._firms(np.arange(inflow.shape[1]))).max(1, initial=0)
        reduced = self._work.inputs.most_firms.min() < tables.max_firms
        found = motion.Distribution(
            mass=mass.reshape(-1, 1, self._layout.nodes),
            flows=self._zeros(len(mass), *self._payoffs.odds.shape),
            moved=aligned(*self._work.table.shape),
            most_inflow=most_inflow,
            unlikely_state=UNLIKELY_STATE * reduced,
            unlikely_block=UNLIKELY_BLOCK,
        )
        fewest_firms = np.searchsorted(tables.first_state, first_state).astype(np.int64)
        motion.propagate(self._layout, self._work, self._tape, found, fewest_firms)
        return mass, found.flows.sum(-1)

    def options(self, month: int, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In a month before the last, the states' gains as in `gains`, and their values if nothing happens."""
        points = self._at(np.full(len(states), month), states)
        induction.gains_in_month(
            self._layout, self._work, self._tape, points, np.int64(month), self._firms(states).max()
        )
        return points.gains, self._work.table[states, : len(self._layout.slots)]

    def _firms(self, states: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._work.tables.first_state, states, "right").astype(np.int64) - 1

    def _at(self, months: np.ndarray, states: np.ndarray) -> induction.Points:
        first = np.searchsorted(months, np.arange(len(self._payoffs.scale) + 1)).astype(np.int64)
        return induction.Points(first, np.array(states, np.int64), self._zeros(len(states), len(self._payoffs.odds)))

    def _zeros(self, *shape: int) -> np.ndarray:
        return aligned(*shape, self._layout.nodes)
