"""The errors and warnings that users meet. Each message names the place, the cause and a remedy."""

from collections.abc import Iterable
from difflib import get_close_matches


class BayesmergeError(Exception):
    """Base of every error that bayesmerge raises on purpose."""


class InputError(BayesmergeError, ValueError):
    """A study, table, option or saved fit cannot be used as it is."""


class SolveError(BayesmergeError, RuntimeError):
    """No verified equilibrium was found where the job cannot go on without one."""


class InputWarning(UserWarning):
    """A file was read under an assumption that its owner should confirm."""


class FitWarning(UserWarning):
    """A result exists but should not be reported before its cause is dealt with."""


def unknown(kind: str, name: str, known: Iterable[str], place: str = "") -> InputError:
    """The error for a misspelt name, with the nearest valid one and the full list."""
    choices = list(known)
    nearest = get_close_matches(name, choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listing = f" Choose from: {', '.join(choices)}." if choices else " There are none to choose from."
    return InputError(f"{place + ': ' if place else ''}unknown {kind} {name!r}.{hint}{listing}")
