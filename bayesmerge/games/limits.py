"""The refusal of a game too large to solve."""

from bayesmerge.errors import InputError


def require_memory(states: int, bytes_needed: float, limit_states: int, remedy: str) -> None:
    """Refuse a state space above a game's limit, before anything is allocated."""
    if states > limit_states:
        raise InputError(
            f"this game has {states:,} states, above the limit of {limit_states:,}; "
            f"it would need about {bytes_needed / 1e9:,.1f} GB of memory. {remedy}"
        )
