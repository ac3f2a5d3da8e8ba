"""Entry under falling entry costs, with learning by doing (Liu and Siebert, 2021)."""

from bayesmerge.games.lifecycle.game import LifecycleGame
from bayesmerge.games.lifecycle.policies import EntryPolicy
from bayesmerge.games.lifecycle.settings import LifecycleSettings

__all__ = ["EntryPolicy", "LifecycleGame", "LifecycleSettings"]
