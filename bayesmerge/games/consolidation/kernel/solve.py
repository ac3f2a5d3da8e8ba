"""One solve by the kernel, with NumPy arrays in and out."""

from typing import Literal, NamedTuple

import jax
import numpy as np

from bayesmerge.games.consolidation.frontier import highest_term
from bayesmerge.games.consolidation.kernel import adjoint, induction, motion
from bayesmerge.games.consolidation.kernel.choices import CHUNK
from bayesmerge.games.consolidation.kernel.lanes import WIDTH
from bayesmerge.games.consolidation.kernel.layout import inputs_of, lay_out
from bayesmerge.games.consolidation.kernel.memory import aligned
from bayesmerge.games.consolidation.kernel.table import Pulls, Work
from bayesmerge.games.consolidation.primitives import Payoffs, Problem, Watched
from bayesmerge.games.consolidation.settings import ConsolidationSettings

NOTHING_WATCHED = Watched(*np.zeros((3, 0), int))
UNLIKELY_STATE, UNLIKELY_BLOCK = 1e-7, 1e-5  # see `motion.Motion`
HELD = {120: 5, 60: 3, 0: 1}  # with more than so many months to go, the months that share their middle one's choices
Kept = Literal["all", "some", "first"]


class Propagated(NamedTuple):
    """The course of an industry, a row a month, and how far it strains each approximation."""

    mass: np.ndarray
    means: np.ndarray  # by column and node
    flows: np.ndarray
    extrapolated: np.ndarray  # the chance of more firms than were solved for
    bend: np.ndarray  # as in `motion.Record`
    drift: float  # likewise, discounted and summed over the months whose choices are held


class CompiledSolve:
    """A solved problem. It holds its own memory, so each thread may have one.

    `kept` says which months' values are kept: "all", or only the "first". With "some", there are enough for
    `propagate`, which then holds choices for a few months at a time.

    Attributes:
        gains: As from `recursion.backward_induction`, at the points `watched`, for the outcomes that are possible.
        values: Likewise, in the months that were kept and the states that were solved for.
    """

    def __init__(
        self,
        settings: ConsolidationSettings,
        problem: Problem,
        watched: Watched = NOTHING_WATCHED,
        kept: Kept = "all",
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
            gains=aligned(CHUNK, outcomes, WIDTH),
            weights=aligned(CHUNK, outcomes, 2, WIDTH),
            totals=aligned(CHUNK + 1, slots, WIDTH),
            idle=aligned(CHUNK, slots, WIDTH),
        )
        month = np.arange(months, dtype=np.int64)
        self._weighed = _middle_months(months, int(inputs.horizon)) if kept == "some" else month
        keep = (month == 0) | (np.isin(month, self._weighed + 1) & (kept != "first"))
        rows = np.where(keep, np.cumsum(keep) - 1, keep.sum() + month % 2)
        self.values = aligned(rows.max() + 1, states, slots, nodes, cleared=False)
        self._tape = induction.Tape(self.values.reshape(-1, slots, nodes), rows * states)
        self._points = self._at(watched.month, watched.state)
        for factored in [True] * self._layout.factored + [False]:
            self._layout = self._layout._replace(factored=factored)
            self.values[np.unique(rows[inputs.horizon :])] = 0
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

    def propagate(self, inflow: np.ndarray, first_state: int, columns: np.ndarray | None = None) -> Propagated:
        """As `recursion.propagate`; `inflow` may leave out the last months and the last states.

        With `columns` (states, columns), the mass is given only for the states before `first_state`, and the means
        are over the rest. If the solve left out some numbers of firms, this too leaves out moves that have next to no
        chance.
        """
        tables, (months, nodes), states = self._work.tables, self._payoffs.scale.shape, len(self._payoffs.profit)
        shown, columns = (states, np.zeros((states, 1))) if columns is None else (first_state, columns)
        most_inflow = np.zeros(months, np.int64)
        most_inflow[: len(inflow)] = (inflow.any(-1) * self._firms(np.arange(inflow.shape[1]))).max(1, initial=0)
        given = motion.Motion(
            inflow=inflow.reshape(-1, nodes),
            inflow_states=np.int64(inflow.shape[1]),
            inflow_months=np.int64(len(inflow)),
            most_inflow=most_inflow,
            fewest_firms=np.searchsorted(tables.first_state, first_state).astype(np.int64),
            weighed=self._weighed,
            unlikely_state=UNLIKELY_STATE * (self._work.inputs.most_firms.min() < tables.max_firms),
            unlikely_block=UNLIKELY_BLOCK,
            columns=columns,
            highest_term=highest_term(nodes),
            chances=self._zeros(states, len(self._layout.sides)),
            mass=self._zeros(states, 1),
            moved=aligned(*self._work.table.shape),
        )
        record = motion.Record(
            mass=self._zeros(months * shown),
            shown_states=np.int64(shown),
            means=self._zeros(months, columns.shape[1]),
            extrapolated=self._zeros(months),
            flows=self._zeros(months, *self._payoffs.odds.shape),
            bend=self._zeros(months),
            drift=self._zeros(months),
        )
        motion.propagate(self._layout, self._work, self._tape, given, record)
        extrapolated, flows, bend, drift = (one.sum(-1) for one in record[3:])
        last_weighed = np.maximum.accumulate(np.arange(months) * (bend != 0))
        held = np.bincount(self._weighed[: self._work.inputs.horizon], minlength=months)[self._weighed] > 1
        drift = (abs(drift) * held * tables.discount ** np.arange(months))[1:].sum()
        return Propagated(
            record.mass.reshape(months, shown, nodes), record.means, flows, extrapolated, bend[last_weighed], drift
        )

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


def _middle_months(months: int, horizon: int) -> np.ndarray:
    """Choices change slowly while the end is far off, and the errors on either side of a middle month cancel."""
    middles: list[int] = []
    while len(middles) < horizon:
        held = next(held for far, held in HELD.items() if horizon - len(middles) > far)
        middles += [len(middles) + held // 2] * held
    return np.pad(np.array(middles, np.int64), (0, months - horizon))
