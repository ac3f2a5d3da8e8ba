"""Identical firms in many markets (Abbring, Campbell, Tilly and Yang): see docs/games/counts.md."""

from bayesmerge.games.counts.game import CountsGame
from bayesmerge.games.counts.policies import CountsPolicy
from bayesmerge.games.counts.settings import CountsSettings

__all__ = ["CountsGame", "CountsPolicy", "CountsSettings"]
