"""A panel drawn from the equilibrium."""

import numpy as np
import pandas as pd

from bayesmerge.games.entry.data import EntryData, activity_patterns


def simulate(probabilities: np.ndarray, data: EntryData, rng: np.random.Generator) -> pd.DataFrame:
    """Run each market forward from its first state; `probabilities` (states, firms) are those of being active."""
    firms, markets = data.firms, np.arange(len(data.years))
    size, pattern = np.divmod(data.first_state, 2**firms)
    years = []
    for elapsed in range(data.years.max()):
        active = (rng.random((len(markets), firms)) < probabilities[size * 2**firms + pattern]).astype(int)
        columns = {"market": markets + 1, "year": data.first_year + elapsed}
        for name, values in (("active", active), ("lactive", activity_patterns(firms)[pattern])):
            columns |= {f"{name}{firm + 1}": values[:, firm] for firm in range(firms)}
        years.append(pd.DataFrame(columns | {"pop": size + 1})[elapsed < data.years])
        pattern = active @ (1 << np.arange(firms))
        size = rng.multinomial(1, data.size_transition[size]).argmax(axis=1)
    return pd.concat(years).sort_values(["market", "year"], ignore_index=True)
