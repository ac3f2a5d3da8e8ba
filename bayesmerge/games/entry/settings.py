"""What is assumed and not estimated."""

from typing import Any

from pydantic import Field, NonNegativeFloat, field_validator, model_validator

from bayesmerge.games.protocol import Settings

Counts = tuple[tuple[NonNegativeFloat, ...], ...]


class EntrySettings(Settings):
    """A table's `counts[s][t]` counts moves from size s + 1 to t + 1.

    Attributes:
        size_transition_counts: The moves to assume. Empty, the panel's own are counted.
        published_size_counts: Stands in for the panel's own moves if these agree with it, and if
            `size_transition_counts` is not given at all.
        size_classes: Cut `pop` into this many classes of equally many rows. Whole numbers up to this are classes
            already, and at 0 so are all small ones.
        size_edges: Cut `pop` at these values instead; a class includes its upper edge.
        market_types: How many values an unobserved, lasting effect on profit takes. At 1 there is none.
    """

    discount: float = Field(0.95, ge=0, lt=1)
    size_transition_counts: Counts | None = ()
    published_size_counts: Counts = ()
    size_classes: int = Field(0, ge=0, le=100)
    size_edges: tuple[float, ...] = ()
    market_types: int = Field(1, ge=1, le=15)

    @model_validator(mode="before")
    @classmethod
    def _tell_absent_from_empty(cls, given: Any) -> Any:
        published = isinstance(given, dict) and given.get("published_size_counts")
        return {"size_transition_counts": None, **given} if published else given

    @field_validator("size_transition_counts", "published_size_counts")
    @classmethod
    def _square(cls, counts: Counts | None) -> Counts | None:
        if counts and any(len(row) != len(counts) or not sum(row) for row in counts):
            raise ValueError("give a square table with a row for each market size, and a positive count in every row.")
        return counts

    @field_validator("size_edges")
    @classmethod
    def _rising(cls, edges: tuple[float, ...]) -> tuple[float, ...]:
        if list(edges) != sorted(set(edges)):
            raise ValueError("give the edges in rising order, each once.")
        return edges
