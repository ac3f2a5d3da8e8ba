"""Chains entering local markets (Aguirregabiria and Mira 2007, as estimated by Dearing and Blevins)."""

from bayesmerge.games.entry.game import EntryGame
from bayesmerge.games.entry.policies import EntryPolicy
from bayesmerge.games.entry.settings import EntrySettings

__all__ = ["EntryGame", "EntryPolicy", "EntrySettings"]
