"""A proposed merger judged from one year's facts: the game `investment/case`, behind the study `case`."""

from bayesmerge.games.investment.case.game import CaseGame
from bayesmerge.games.investment.case.questions import offsetting_efficiency, safe_divestiture
from bayesmerge.games.investment.case.static import static_simulation

__all__ = ["CaseGame", "offsetting_efficiency", "safe_divestiture", "static_simulation"]
