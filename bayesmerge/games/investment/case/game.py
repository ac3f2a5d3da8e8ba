"""A case behind the Game protocol."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayesmerge.errors import InputError
from bayesmerge.games.investment import welfare
from bayesmerge.games.investment.base import MergerGame
from bayesmerge.games.investment.case import evidence
from bayesmerge.games.investment.case.exhibits import exhibits
from bayesmerge.games.investment.case.facts import PARAMETERS, TABLE, CaseSettings, Facts, prepare
from bayesmerge.games.investment.policies import MergerPolicy
from bayesmerge.games.protocol import Evidence, Parameter, Parameters, Scenario
from bayesmerge.tables.spec import Table


class CaseGame(MergerGame):
    """The investment game, calibrated at every draw to one year's shares."""

    settings_type = CaseSettings
    tables: ClassVar = {"main": TABLE}
    measures: ClassVar = welfare.MEASURES | {
        "consumer_surplus": "Consumer surplus (money; its level is spending at today's price)",
        "price": "Price (today's is 1)",
        "output": "Output (money at today's price)",
    }

    def parameters(self, data: Facts) -> Sequence[Parameter]:
        return PARAMETERS

    def prepare(self, tables: Mapping[str, Table]) -> Facts:
        return prepare(tables["main"], self.settings)

    def check_parameters(self, parameters: Parameters, data: Facts) -> None:
        evidence.check_elasticity(parameters, data)
        for name in ("adjustment_cost", "capital_return", "margin_noise"):
            if not parameters[name] > 0:
                raise InputError(f"{name} is 0. Give a positive value.")

    def check_observed(
        self, tables: Mapping[str, Table], parameters: Parameters, data: Facts, policy: MergerPolicy
    ) -> None:
        evidence.check_margins(parameters, data)

    def observe(self, parameters: Parameters, data: Facts, policy: MergerPolicy, anchor: Any = None) -> Evidence:
        return evidence.observe(parameters, data)

    def cautions(self, parameters: Parameters, data: Facts) -> list[str]:
        return evidence.surprising_margins(parameters, data)

    def simulate(
        self, parameters: Parameters, data: Facts, policy: MergerPolicy, rng: np.random.Generator
    ) -> pd.DataFrame:
        noise = np.exp(parameters["margin_noise"] * rng.standard_normal(len(data.shares)))
        margins = np.minimum(data.shares / parameters["market_elasticity"] * noise, 0.99)
        known = np.where(np.isnan(data.margins), np.nan, margins)
        return pd.DataFrame({"firm": data.firms, "share": data.shares, "capital": data.capital, "margin": known})

    def exhibits(
        self, parameters: Parameters, data: Facts, draws: Mapping[str, Any], scenarios: Mapping[str, Scenario]
    ) -> dict[str, Any]:
        return exhibits(parameters, data, draws)
