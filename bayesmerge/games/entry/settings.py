"""What is assumed and not estimated."""

from pydantic import Field, NonNegativeFloat, field_validator

from bayesmerge.games.protocol import Settings


class EntrySettings(Settings):
    """`size_transition_counts[s][t]` counts moves from size s + 1 to t + 1; left empty, the panel's own are used."""

    discount: float = Field(0.95, ge=0, lt=1)
    size_transition_counts: tuple[tuple[NonNegativeFloat, ...], ...] = ()

    @field_validator("size_transition_counts")
    @classmethod
    def _square(cls, counts: tuple[tuple[float, ...], ...]) -> tuple[tuple[float, ...], ...]:
        if any(len(row) != len(counts) or not sum(row) for row in counts):
            raise ValueError("give a square table with a row for each market size, and a positive count in every row.")
        return counts
