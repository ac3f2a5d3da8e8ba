"""A quality ladder with entry for buyout (Hollenbeck, Horizontal Mergers and Innovation in Concentrated Industries)."""

from bayesmerge.games.ladder.game import LadderGame
from bayesmerge.games.ladder.paper.stochastic import Schedule, learn_equilibrium
from bayesmerge.games.ladder.paper.sweeps import sweep
from bayesmerge.games.ladder.policies import MergerPolicy
from bayesmerge.games.ladder.settings import LadderSettings

__all__ = ["LadderGame", "LadderSettings", "MergerPolicy", "Schedule", "learn_equilibrium", "sweep"]
