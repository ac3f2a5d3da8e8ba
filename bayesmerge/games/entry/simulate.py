"""A panel drawn from the equilibrium."""

import numpy as np
import pandas as pd

from bayesmerge.games.entry.data import EntryData, activity_patterns
from bayesmerge.games.entry.settings import EntrySettings
from bayesmerge.games.entry.sizes import as_pop


def simulate(
    probabilities: np.ndarray,
    type_chances: np.ndarray,
    data: EntryData,
    settings: EntrySettings,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Run each market forward from its first state, given which `type_chances` (states, types) draws its type.

    `probabilities` (types * states, firms) are those of being active.
    """
    firms, markets = data.firms, np.arange(len(data.years))
    size, pattern = np.divmod(data.first_state, 2**firms)
    kind = rng.multinomial(1, type_chances[data.first_state]).argmax(axis=1) if type_chances.shape[1] > 1 else 0
    years = []
    for elapsed in range(data.years.max()):
        state = kind * len(data.choices) + size * 2**firms + pattern
        active = (rng.random((len(markets), firms)) < probabilities[state]).astype(int)
        columns = {"market": markets + 1, "year": data.first_year + elapsed}
        for name, values in (("active", active), ("lactive", activity_patterns(firms)[pattern])):
            columns |= {f"{name}{firm + 1}": values[:, firm] for firm in range(firms)}
        years.append(pd.DataFrame(columns | {"pop": as_pop(size, settings)})[elapsed < data.years])
        pattern = active @ (1 << np.arange(firms))
        size = rng.multinomial(1, data.size_transition[size]).argmax(axis=1)
    return pd.concat(years).sort_values(["market", "year"], ignore_index=True)
