"""Market size: its classes, and how it moves between them."""

import numpy as np
from scipy.special import rel_entr
from scipy.stats import chi2

from bayesmerge.errors import InputError
from bayesmerge.games.entry.settings import EntrySettings
from bayesmerge.tables.spec import Table

_USUAL_CLASSES = 5
_MANY_CLASSES = 20
_MOST_STATES_AS_CLASSES = 5120  # Whole numbers that would need more states are taken for populations.
_AGREEMENT = 0.005  # Log-likelihood lost for each move. The county panel loses 0.001 to its authors' table.


def size_classes(table: Table, settings: EntrySettings, firms: int) -> tuple[np.ndarray, int]:
    """Each row's class, from 0, and the number of classes."""
    pop, given = table.frame["pop"], len(settings.size_transition_counts or ())
    table.require(pop > 0, "pop", "the size is {pop:g}. Give a positive population, or number the classes from 1.")
    whole = (pop % 1 == 0).all() and pop.max() <= max(10, given, _MOST_STATES_AS_CLASSES // 2**firms)
    # Whole numbers that need no cutting are classes already, as in a simulated panel.
    if whole and pop.max() <= (settings.size_classes or np.inf) and not settings.size_edges:
        table.frame["pop"] = pop.astype(int)  # So that classes are shown and saved as such.
        table.require(
            pop <= (given or pop.max()),
            "pop",
            f"size {{pop}} is beyond the {given} classes of size_transition_counts. Extend that setting, or remove it.",
        )
        if not given and not settings.size_classes and pop.max() > _MANY_CLASSES:
            table.warn(f"pop is read as {pop.max():.0f} size classes. If it is a population, set size_classes.")
        return pop.to_numpy(int) - 1, given or int(pop.max())

    edges = np.array(settings.size_edges)
    if not edges.size:
        wanted = settings.size_classes or given or _USUAL_CLASSES
        edges = np.unique(np.quantile(pop, np.arange(1, wanted) / wanted, method="inverted_cdf"))
        edges = edges[edges < pop.max()]
        table.warn(
            f"pop was cut at its quantiles into {len(edges) + 1} size classes, which end at "
            f"{', '.join(f'{edge:.6g}' for edge in [*edges, pop.max()])}. Set size_edges to choose the cuts."
        )
    if given not in (0, len(edges) + 1):
        raise InputError(
            f"{table.source}: pop falls into {len(edges) + 1} size classes, but size_transition_counts has {given}. "
            "Remove that setting, or give size_edges that match it."
        )
    return np.searchsorted(edges, pop), len(edges) + 1


def as_pop(size: np.ndarray, settings: EntrySettings) -> np.ndarray:
    """A `pop` that `size_classes` puts in each of these classes, which count from 0."""
    if not settings.size_edges:
        return size + 1
    return np.array([*settings.size_edges, max(2 * settings.size_edges[-1], 1)])[size]


def size_transition(table: Table, settings: EntrySettings, own: np.ndarray) -> np.ndarray:
    """The chances of moving between sizes (sizes, sizes). `own` counts the panel's moves."""
    if settings.size_transition_counts:
        given = _shares(np.array(settings.size_transition_counts))
        # A move that the table never saw is a surprise, not a proof.
        lost = _loss(own, given.clip(1e-4))
        if lost > _AGREEMENT * own.sum() and 2 * lost > chi2.isf(0.001, max(np.count_nonzero(own + given), 1)):
            table.warn(
                f"its moves between sizes contradict size_transition_counts, which is used all the same. Size stays "
                f"put in {np.trace(own) / own.sum():.0%} of its years, against "
                f"{own.sum(1) @ np.diag(given) / own.sum():.0%}. Set size_transition_counts = [] to use its own."
            )
        return given
    if settings.size_transition_counts is None and len(settings.published_size_counts) == len(own):
        published = _shares(np.array(settings.published_size_counts))
        if own.any() and _loss(own, published) <= _AGREEMENT * own.sum():
            if table.supplied:
                table.warn(
                    "its moves between sizes agree with the study's published_size_counts, so that table is used. "
                    "Set size_transition_counts = [] to use its own."
                )
            return published
    if len(own) > 1 and not own.any():
        table.warn(
            "no market is seen in consecutive years, so size is taken never to move. Set size_transition_counts."
        )
    return _shares(own + np.diag(own.sum(axis=1) == 0))  # A size that is never seen to move stays as it is.


def _shares(counts: np.ndarray) -> np.ndarray:
    return counts / counts.sum(axis=1, keepdims=True)


def _loss(own: np.ndarray, chances: np.ndarray) -> float:
    """How much less likely the panel's moves are under `chances` than under their own frequencies, in logs."""
    return float(rel_entr(own, own.sum(axis=1, keepdims=True) * chances).sum())
