"""Mergers, innovation, entry and exit with a random mover (Igami and Uetake)."""

from bayesmerge.games.consolidation import first_steps
from bayesmerge.games.consolidation.game import ConsolidationGame
from bayesmerge.games.consolidation.policies import MergerPolicy
from bayesmerge.games.consolidation.settings import ConsolidationSettings

__all__ = ["ConsolidationGame", "ConsolidationSettings", "MergerPolicy", "first_steps"]
