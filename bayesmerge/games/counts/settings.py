"""What is assumed and not estimated."""

from typing import Literal

from pydantic import Field

from bayesmerge.games import Settings

MOST_FIRMS = 200


class CountsSettings(Settings):
    """The model's conventions, the covariates, and the accuracy of the numerics. The game's page describes each."""

    discount: float = Field(1 / 1.05, gt=0, le=0.99)
    max_firms: int = Field(9, ge=1, le=MOST_FIRMS)
    profit_levels: int = Field(4, ge=1, le=MOST_FIRMS)
    population_unit: float = Field(10_000, gt=0)
    size_points: int = Field(200, ge=10, le=10_000)

    covariates: tuple[str, ...] | None = None
    ignored_columns: tuple[str, ...] = ()
    logged_columns: tuple[str, ...] = ()
    reference_levels: tuple[str, ...] = ()
    market_effect: bool = False

    demand: Literal["unknown", "linear", "unit"] = "unknown"
    horizon: int = Field(20, ge=1, le=200)

    grid_points: int = Field(64, ge=24, le=512)
    effect_points: int = Field(25, ge=5, le=201)
