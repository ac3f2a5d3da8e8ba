"""Continuous investment, a merger and its remedies (Fukasawa and Ohashi 2025).

The functions take a study's parameter values and its prepared data.
"""

from bayesmerge.games.investment.exhibits import screens
from bayesmerge.games.investment.first_steps import first_steps
from bayesmerge.games.investment.game import InvestmentGame
from bayesmerge.games.investment.incentives import investment_elasticities, investment_incentives
from bayesmerge.games.investment.policies import MergerPolicy
from bayesmerge.games.investment.remedies import Remedy, best_remedy, smallest_remedy
from bayesmerge.games.investment.settings import InvestmentSettings

__all__ = [
    "InvestmentGame",
    "InvestmentSettings",
    "MergerPolicy",
    "Remedy",
    "best_remedy",
    "first_steps",
    "investment_elasticities",
    "investment_incentives",
    "screens",
    "smallest_remedy",
]
