"""Internal against external growth in a duopoly with scale economies: see docs/games/scale.md."""

from bayesmerge.games.scale.commitments import commitment_rules, search_commitments
from bayesmerge.games.scale.game import ScaleGame
from bayesmerge.games.scale.policies import MergerPolicy
from bayesmerge.games.scale.settings import ScaleSettings

__all__ = ["MergerPolicy", "ScaleGame", "ScaleSettings", "commitment_rules", "search_commitments"]
