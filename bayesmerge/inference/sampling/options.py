"""What a user asks of the sampler, and what every sampler returns."""

from typing import Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from bayesmerge.tasks.runner import Arrays

MAX_TRANSITIONS = 4_000_000


class SamplerOptions(BaseModel):
    """The `[sampler]` section of a study."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    method: Literal["nuts", "surrogate"] = "nuts"
    chains: int = Field(2, ge=1, le=256)
    warmup: int = Field(150, ge=10, le=10**6)
    draws: int = Field(600, ge=10, le=10**6)
    extend: int = Field(4, ge=0, le=100)
    """How many times to add draws while R-hat, an effective sample size or a welfare interval's ends are poor."""
    target_accept: float = Field(0.85, gt=0, lt=1)
    max_tree_depth: int = Field(8, ge=1, le=15)
    welfare_draws: int | None = Field(None, ge=2)
    likelihood_ratio: bool = True
    mode_starts: int | None = Field(None, ge=0, le=1000)
    """From how many dispersed points to look for other modes; by default fewer for a game that needs the surrogate."""

    @model_validator(mode="after")
    def _within_limit(self) -> Self:
        if self.chains * (self.warmup + self.draws) > MAX_TRANSITIONS:
            raise ValueError(
                f"{self.chains} chains of {self.warmup + self.draws} transitions are above the limit of "
                f"{MAX_TRANSITIONS:,} in all. Lower chains, warmup or draws; a few thousand draws are usually enough."
            )
        return self

    @property
    def starts(self) -> int:
        return {"nuts": 12, "surrogate": 4}[self.method] if self.mode_starts is None else self.mode_starts


class Draws(NamedTuple):
    """The result of a sampler. Every array starts with (chains, draws).

    Attributes:
        theta: The values of the free parameters.
        outside: The values of the outside parameters that each draw was made with; none if they play no part.
        stats: ArviZ's sample statistics and `failed_solve`.
        record: What the sampler did, as plain JSON values.
        pointwise: The log-likelihood by site.
        warnings: Problems that only the sampler can see, each with a remedy.
    """

    theta: np.ndarray
    outside: np.ndarray
    stats: Arrays
    record: dict[str, Any]
    pointwise: Arrays
    warnings: tuple[str, ...] = ()
