"""What rivals do when a firm that was to quit stays: each year they see its capital, and plan again from there."""

from collections.abc import Iterator

import numpy as np

from bayesmerge.games.investment.path.local import settle
from bayesmerge.games.investment.path.primitives import Primitives

_TOLERANCE = 1e-6


def replies(game: Primitives, path: np.ndarray, firm: int, own: np.ndarray) -> Iterator[np.ndarray]:
    """The industry's paths if the firm leaves `path` for `own` for one year, for two, and so on to the end.

    Doubt favours the firm: rivals go on expecting what they expected for as long as that is a local equilibrium, and
    where they find none they keep their plans.
    """
    path, mine = path.copy(), np.arange(path.shape[1]) == firm
    for year in range(1, len(path) - 1):
        path[year:, firm] += own[year] - path[year, firm]
        rest = game.from_year(year, path[year])
        for guess in (path[year:], np.where(mine, own[year:, None], path[year:])):
            settled = settle(rest, guess, tolerance=_TOLERANCE)
            if settled.residual <= _TOLERANCE and settled.concave.all():
                path[year:] = settled.path
                yield path.copy()
                break
    path[-1, firm] = own[-1]
    yield path
