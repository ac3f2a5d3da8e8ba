"""Values and choices read off one solve: firm values, acquisition prices, and the curves of the paper's Figure 4."""

import jax
import numpy as np
import pandas as pd

from bayesmerge.errors import SolveError
from bayesmerge.games.consolidation.data import History
from bayesmerge.games.consolidation.frontier import weights_at
from bayesmerge.games.consolidation.industry import MERGERS
from bayesmerge.games.consolidation.kernel.solve import CompiledSolve
from bayesmerge.games.consolidation.lattice import space_of
from bayesmerge.games.consolidation.model import move_chances
from bayesmerge.games.consolidation.policies import MergerPolicy
from bayesmerge.games.consolidation.primitives import pose
from bayesmerge.games.consolidation.recursion import premiums
from bayesmerge.games.consolidation.resolution import resolve
from bayesmerge.games.consolidation.settings import MONTHS_A_YEAR, ConsolidationSettings
from bayesmerge.games.protocol import Parameters
from bayesmerge.tables.spec import period_label

_pose, _move_chances = (jax.jit(function, static_argnums=0) for function in (pose, move_chances))


class Strategies:
    """The equilibrium at one parameter value, from `ConsolidationGame.strategies`. Levels in tables count from 1."""

    def __init__(
        self, settings: ConsolidationSettings, parameters: Parameters, history: History, policy: MergerPolicy
    ) -> None:
        self._parameters = {name: np.float64(value) for name, value in parameters.items()}
        if settings.interpolated:
            settings, history, result = resolve(settings, self._parameters, history, policy, compared=False)
            if not result.converged:
                raise SolveError(
                    "values change too sharply with the frontier to be interpolated, and a solve at every level "
                    "overflows or is too large. Raise logit_scale, or lower frontier_step."
                )
        self._settings, self._space, self._history = settings, space_of(settings), jax.tree.map(np.asarray, history)
        self._problem = _pose(settings, self._parameters, history.market, policy, history.reduction.wide)
        self._solved = CompiledSolve(settings, self._problem)
        self._horizon = int(self._problem.rules.horizon)
        if not np.isfinite(self._solved.values[0]).all():
            raise SolveError("gains of over 700 logit scales overflow the choice probabilities. Raise logit_scale.")

    def chances(self, month: int, states: np.ndarray, frontier: np.ndarray) -> np.ndarray:
        """The chance of each move, and last of a quiet month (states, moves + 1); `month` counts from the first."""
        at_nodes, _ = self._solved.options(month, states)
        gains = np.einsum("sof,sf->so", at_nodes, self._weights(frontier))
        return np.asarray(_move_chances(self._settings, self._parameters, self._problem, gains, states))

    def firm_values(self) -> pd.DataFrame:
        """The value of a firm at each level along the observed history (Figure 13); NaN where there is none."""
        history, levels = self._history, self._settings.levels
        month = np.arange(len(history.moves))
        at_nodes = self._solved.values[month, history.states[month], :levels] * self._parameters["logit_scale"]
        values = np.einsum("tlf,tf->tl", at_nodes, self._weights(history.frontier[month]))
        present = self._space.lattice.counts[history.states[month], :levels] > 0
        index = pd.Index([period_label(period, "month") for period in history.market.months[month]], name="month")
        return pd.DataFrame(np.where(present, values, np.nan), index, pd.RangeIndex(1, levels + 1, name="level"))

    def acquisition_prices(self) -> pd.DataFrame:
        """A row for each merger whose levels are known: the target's stand-alone value, the joint gain, the price."""
        (lattice, moves, _), history, rows = self._space, self._history, []
        for month in np.flatnonzero(np.append(moves.are(*MERGERS), False)[history.moves][: self._horizon]).tolist():
            move, state = history.moves[month], history.states[month]
            in_money = self._weights(history.frontier[month]) * self._parameters["logit_scale"]
            gains, values = (at_nodes[0] @ in_money for at_nodes in self._solved.options(month, np.array([state])))
            acquirer, target, outcome = moves.mover[move], moves.target[move], moves.outcome[move]
            price = values[target] + premiums(lattice, gains[:, None])[outcome, 0]
            label = period_label(history.market.months[month], "month")
            rows.append((label, acquirer + 1, target + 1, values[target], gains[outcome], price))
        return pd.DataFrame(rows, columns=["month", "acquirer_level", "target_level", "target_value", "gain", "price"])

    def choice_curves(self) -> pd.DataFrame:
        """A mover's chance to innovate, merge, exit and buy each level, by year, number of firms and level (Figure 4).

        Each is the plain mean over states with such a firm, in the year's first month and at the observed frontier.
        """
        (lattice, moves, _), levels, history = self._space, self._settings.levels, self._history
        counts, states = lattice.counts[:, :levels], np.arange(len(lattice.counts))
        choices = {
            "innovate": moves.are("innovate", "innovate_merge"),
            "merge": moves.are(*MERGERS),
            "exit": moves.are("exit"),
        }
        choices |= {f"buy_level_{level + 1}": moves.target == level for level in range(levels)}
        state, level = np.nonzero(counts)
        frames = []
        for month in range(0, self._horizon, MONTHS_A_YEAR):
            chances = self.chances(month, states, np.full(len(states), history.frontier[month]))[state, :-1]
            own = chances * (moves.mover == level[:, None]) / (lattice.recognition * counts[state, level, None])
            year = history.market.months[month] // MONTHS_A_YEAR
            keys = {"year": year, "firms": counts.sum(1).astype(int)[state], "level": level + 1}
            frames.append(pd.DataFrame(keys | {name: own @ chosen for name, chosen in choices.items()}))
        return pd.concat(frames).groupby(["year", "firms", "level"], as_index=False).mean()

    def exhibits(self) -> dict[str, pd.DataFrame]:
        """The tables that a report shows."""
        curves = self.choice_curves().pivot_table("innovate", "firms", "level").add_prefix("level_")
        tables = {
            "Acquisition prices at the posterior mode": self.acquisition_prices(),
            "A mover's chance to innovate, by number of firms, at the posterior mode": curves.reset_index(),
        }
        return {title: table for title, table in tables.items() if len(table)}

    def _weights(self, frontier: np.ndarray) -> np.ndarray:
        return weights_at(self._settings, self._history.reduction.wide.nodes[0], frontier)
