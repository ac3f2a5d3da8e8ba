"""Industries simulated from the launch by the first stage's policies. Arrays end in (industries, firms)."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from bayesmerge.games.lifecycle.paper.two_step.first_stage import FirstStage, State, index, log_output, state


class Year(NamedTuple):
    """One year of the simulated industries. `entry_score` is the probit index that waiting firms acted on."""

    entry_score: np.ndarray
    exit_score: np.ndarray
    could_enter: np.ndarray
    could_exit: np.ndarray
    entered: np.ndarray
    exited: np.ndarray
    output: np.ndarray
    regressors: State


class Guest(NamedTuple):
    """A firm simulated apart, as its rivals see it: whether it was in last year and is now, and its experience."""

    was_in: bool = False
    is_in: bool = False
    experience: Any = 0.0


class Industries:
    """Firm 0 is the pioneer, which enters at launch and stays. One `seed` gives every experiment the same shocks."""

    def __init__(self, policies: FirstStage, firms: int, count: int, seed: int) -> None:
        self.policies, self.rng, self.year = policies, np.random.default_rng(seed), 0
        self.effects = self.rng.choice(policies.firm_effects, (count, firms))
        self.pioneer = np.arange(firms) == 0
        self.active, self.waiting = np.zeros((count, firms), bool), np.ones((count, firms), bool)
        self.experience = np.zeros((count, firms))
        self.given_experience: np.ndarray | None = None
        """A path (years,) that replaces everyone's experience, so that output teaches nothing."""

    def regressors(self, own: Any, is_in: bool, guest_in: bool, guest_experience: Any) -> dict[str, Any]:
        """The present state of a firm with experience `own`, which is among the active firms if `is_in`."""
        firms = self.active.sum(-1, keepdims=True) + guest_in
        total = np.sum(self.active * self.experience, -1, keepdims=True) + guest_experience
        if self.given_experience is not None:
            own, total = is_in * self.given_experience[self.year], firms * self.given_experience[self.year]
        regressors = state(self.year, firms, self.waiting.sum(-1, keepdims=True), own, total, firms - is_in)
        return regressors | self.policies.shifters.iloc[self.year].to_dict()

    def turn_over(
        self, guest: Guest, access: float = 1.0, entry_multiplier: float = 1.0
    ) -> tuple[Any, Any, Any, Any, Any, Any]:
        """This year's entry and exit: the first six fields of `Year`. `access` is the share that may enter."""
        entry_score = index(self.policies.entry, self.regressors(0.0, False, guest.was_in, guest.experience))
        exit_score = index(self.policies.exit, self.regressors(self.experience, True, guest.was_in, guest.experience))
        could_enter, could_exit = self.waiting & ~self.pioneer, self.active & ~self.pioneer
        chance = access * np.minimum(entry_multiplier * ndtr(entry_score), 1)
        entered = could_enter & (self.rng.random(self.effects.shape) < chance)
        entered = entered | (self.pioneer & self.waiting)
        exited = could_exit & (self.rng.standard_normal(self.effects.shape) < exit_score)
        self.active, self.waiting = (self.active & ~exited) | entered, self.waiting & ~entered
        return entry_score, exit_score, could_enter, could_exit, entered, exited

    def produce(self, guest: Guest) -> tuple[np.ndarray, State]:
        """This year's output and the state behind it. The year ends here."""
        regressors = self.regressors(self.experience, True, guest.is_in, guest.experience)
        output = self.active * np.exp(log_output(self.policies, regressors) + self.effects)
        self.experience, self.year = self.experience + output, self.year + 1
        return output, regressors | {"firm_effect": self.effects}

    def advance(self, access: float = 1.0, entry_multiplier: float = 1.0) -> Year:
        """A whole year with no guest."""
        return Year(*self.turn_over(Guest(), access, entry_multiplier), *self.produce(Guest()))


def price(policies: FirstStage, output: np.ndarray, regressors: State) -> np.ndarray:
    """The price at which demand, equation (8), takes the industry's `output`."""
    shift = index(policies.demand.drop("log_price"), regressors)
    return np.exp((np.log(output) - shift) / policies.demand["log_price"])
