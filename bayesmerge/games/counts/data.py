"""The panel of markets, as arrays with a row a market and a column for each of its rows in the table."""

from dataclasses import dataclass, field

import jax
import numpy as np

from bayesmerge.errors import InputError
from bayesmerge.games import Column, Table, TableSpec
from bayesmerge.games.counts.covariates import Covariate, Effect, regressors
from bayesmerge.games.counts.settings import MOST_FIRMS, CountsSettings

SIZE_MARGIN = 1.25  # The authors' lattice of sizes reaches this factor beyond the smallest and the largest market.

PANEL = TableSpec(
    (
        Column("market", "text", "the market's name or number"),
        Column("year", "year", "the year"),
        Column("firms", "integer", "how many firms the market held", minimum=0),
        Column("population", "number", "the market's size"),
    ),
    key=("market", "year"),
    others=True,
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CountsData:
    """A market with fewer rows than the longest repeats its last, which `present` masks."""

    firms: np.ndarray  # (markets, rows)
    log_size: np.ndarray  # (markets, rows): of the population in units, on the lattice
    year: np.ndarray  # (markets, rows)
    present: np.ndarray  # (markets, rows)
    follows: np.ndarray  # (markets, rows): whether the row before is the year before
    size_step: np.ndarray  # Between neighbours on the lattice, in logs.
    size_moves: np.ndarray  # (moves,): each distinct change of size, in steps
    size_move_counts: np.ndarray  # (moves,)
    design: np.ndarray  # (markets, effects)
    covariate_values: np.ndarray  # (markets, covariates)
    effects: tuple[Effect, ...] = field(metadata={"static": True})
    covariates: tuple[Covariate, ...] = field(metadata={"static": True})


def prepare(table: Table, settings: CountsSettings) -> CountsData:
    """Check the panel, and put each population on the lattice."""
    frame, most = table.frame, int(table.frame["firms"].max())
    remedy = f"Set max_firms to at least {most}, or leave out that market."
    table.require(
        frame["firms"] <= settings.max_firms,
        "firms",
        f"{{firms}} firms in market {{market}} is above the cap of {settings.max_firms} (max_firms). "
        + (remedy if most <= MOST_FIRMS else f"The cap cannot pass {MOST_FIRMS}, so leave out or split such markets."),
    )
    table.require(
        frame["population"] > 0,
        "population",
        "market {market} has a size of {population:g} in {year}. Give a positive size, or leave out the row.",
    )
    follows = (frame["market"].eq(frame["market"].shift()) & frame["year"].diff().eq(1)).to_numpy(bool)
    if not follows.any():
        raise InputError(
            f"{table.source}: no market is seen in two consecutive years, and the model learns from yearly changes. "
            "Give a yearly panel, or number longer periods 1, 2, ... and set discount for one such period."
        )

    size = frame["population"].to_numpy() / settings.population_unit
    lattice = np.geomspace(size.min() / SIZE_MARGIN, size.max() * SIZE_MARGIN, settings.size_points)
    point, step = np.searchsorted((lattice[1:] + lattice[:-1]) / 2, size), np.log(lattice[1] / lattice[0])
    _check_sizes(table, size, follows, step, settings)
    moves, counts = np.unique((point - np.roll(point, 1))[follows], return_counts=True)
    padding = (0, -len(moves) % 64)  # So that tables simulated from one design share compiled code.

    _, first, lengths = np.unique(frame["market"].factorize()[0], return_index=True, return_counts=True)
    present = np.arange(lengths.max()) < lengths[:, None]
    rows = first[:, None] + np.minimum(np.arange(lengths.max()), lengths[:, None] - 1)
    found = regressors(table, settings)
    return CountsData(
        firms=frame["firms"].to_numpy()[rows],
        log_size=np.log(lattice)[point[rows]],
        year=frame["year"].to_numpy()[rows],
        present=present,
        follows=follows[rows] & present,
        size_step=np.asarray(step),
        size_moves=np.pad(moves, padding),
        size_move_counts=np.pad(counts, padding).astype(float),
        design=found.design,
        covariate_values=found.values,
        effects=found.effects,
        covariates=found.covariates,
    )


def _check_sizes(table: Table, size: np.ndarray, follows: np.ndarray, step: float, settings: CountsSettings) -> None:
    typical = np.median(size)
    if not 0.05 <= typical <= 200:
        table.warn(
            f"the median population is {typical:.3g} times population_unit, and profits are per unit, so the study's "
            f"values and priors may not suit them. Set population_unit near {typical * settings.population_unit:.1g}."
        )
    spread = np.log(size / np.roll(size, 1))[follows].std()
    if spread < 1e-9:
        table.warn(
            "population never changes, or always at one rate, so growth and volatility cannot be estimated. Give "
            "them values, and set growth.prior=none and volatility.prior=none."
        )
    elif step > 3 * spread:
        table.warn(
            f"populations are rounded to steps of {step:.1%}, which hides their yearly changes (s.d. {spread:.2%}) "
            f"and distorts growth and volatility. Set size_points to "
            f"{min(round(settings.size_points * step / spread, -2), 10_000):.0f}."
        )
