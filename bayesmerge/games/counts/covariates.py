"""The table's other columns, as the regressors of a market's log profitability."""

import re
from difflib import get_close_matches
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmerge.errors import InputError, unknown
from bayesmerge.games import Table
from bayesmerge.games.counts.settings import CountsSettings

MOST_EFFECTS = 100
_OWN_COLUMNS = ("market", "year", "firms", "population")
_LEAVE_OUT = "name it in the setting ignored_columns"


class Covariate(NamedTuple):
    """A column of the table. One of text has `levels`, and is stored as positions among them."""

    name: str
    levels: tuple[str, ...] = ()


class Effect(NamedTuple):
    """The parameter of one regressor."""

    name: str
    description: str


class Regressors(NamedTuple):
    """The covariates as they were given, and as they enter the model."""

    covariates: tuple[Covariate, ...]
    values: np.ndarray  # (markets, covariates)
    effects: tuple[Effect, ...]
    design: np.ndarray  # (markets, effects)


def regressors(table: Table, settings: CountsSettings) -> Regressors:
    """Each market's covariates in its first year. Those that cannot be told apart are refused."""
    markets = table.frame.drop_duplicates("market")
    covariates, values, columns = [], [], []
    for name in _chosen_columns(table, settings):
        cells = _first_cells(table, name)
        if pd.api.types.is_numeric_dtype(cells):
            covariates.append(Covariate(name))
            values.append(cells.to_numpy(float))
            columns.append(_numeric(table, cells, _slug(name) in map(_slug, settings.logged_columns)))
        else:
            codes, levels = pd.factorize(cells, sort=True)
            covariates.append(Covariate(name, tuple(levels)))
            values.append(codes)
            columns += _indicators(table, cells, settings.reference_levels)
    effects = tuple(effect for effect, _ in columns)
    design = np.array([column for _, column in columns], float).reshape(len(effects), len(markets)).T
    _require_distinct(effects, design, table.source)
    return Regressors(tuple(covariates), np.array(values, float).reshape(-1, len(markets)).T, effects, design)


def _chosen_columns(table: Table, settings: CountsSettings) -> list[str]:
    others = {_slug(name): str(name) for name in table.frame if name not in _OWN_COLUMNS}
    # A study may name columns that another table lacks, so only a near miss counts as a slip.
    named = [_slug(name) for name in (*settings.ignored_columns, *settings.logged_columns)]
    for name in named:
        if name not in others and (near := get_close_matches(name, others.keys() - named, n=1, cutoff=0.85)):
            table.warn(f"the settings name {name!r}, which is no column. Did you mean {near[0]!r}?")
    for name in settings.covariates or ():
        if _slug(name) not in others:
            raise unknown("covariate", name, others.values(), f"{table.source}, with the setting covariates")
    if settings.covariates is not None:
        return [others[_slug(name)] for name in settings.covariates]
    chosen, markets = [], table.frame.drop_duplicates("market")
    for name in (name for slug, name in others.items() if slug not in map(_slug, settings.ignored_columns)):
        if _numbers(markets[name]) is not None or markets[name].nunique() < 0.8 * len(markets):
            chosen.append(name)
        else:
            table.warn(f"the column {name!r} names the markets, so it is not a covariate.")
    return chosen


def _numbers(cells: pd.Series) -> pd.Series | None:
    """A column as numbers, if most of its cells are: a single gap or slip makes the reader take it for text."""
    numbers = pd.to_numeric(cells, errors="coerce")
    return numbers if numbers.count() > cells.ne("").sum() / 2 else None


def _first_cells(table: Table, name: str) -> pd.Series:
    cells, first = table.frame[name], ~table.frame["market"].duplicated()
    given = cells.notna() & cells.ne("")
    table.require(given | ~first, name, f"a covariate is missing. Fill it in, or {_LEAVE_OUT}.")
    if (numbers := _numbers(cells)) is not None:
        cells = numbers
        table.require(
            np.isfinite(cells) | ~given, name, f"is text in a column of numbers. Correct it, or {_LEAVE_OUT}."
        )
    if (cells[given].groupby(table.frame["market"]).nunique() > 1).any():
        table.warn(
            f"the covariate {name!r} changes within a market, but the model holds it fixed, so each "
            f"market's first value is used. To leave it out, {_LEAVE_OUT}."
        )
    return cells[first]


def _numeric(table: Table, cells: pd.Series, logged: bool) -> tuple[Effect, np.ndarray]:
    """On a scale that one prior suits, whatever the column's unit."""
    name = str(cells.name)
    if logged and (cells <= 0).any():
        table.warn(
            f"the covariate {name!r} is {cells.min():g} in row {cells.idxmin()}, which has no logarithm, so it is "
            "used as it is. Correct that row, or take the column out of the setting logged_columns."
        )
    if logged and (cells > 0).all():
        meaning, column = f"Elasticity of profit to {name}", np.log(cells / cells.mean())
    elif cells.isin([0, 1]).all():
        meaning, column = f"Log profit where {name} is 1", cells
    else:
        spread = cells.std() if cells.nunique() > 1 else 1.0
        meaning = f"Log profit for one standard deviation ({spread:.4g}) more of {name}"
        column = (cells - cells.mean()) / spread
    return Effect(f"effect_{_slug(name)}", meaning), np.asarray(column, float)


def _indicators(table: Table, cells: pd.Series, references: tuple[str, ...]) -> list[tuple[Effect, np.ndarray]]:
    """One for each level but the reference, which is the commonest unless the settings name another."""
    levels = sorted(set(cells))
    if len(levels) > MOST_EFFECTS:
        raise InputError(
            f"{table.source}: the covariate {cells.name!r} has {len(levels):,} levels, above the limit of "
            f"{MOST_EFFECTS}. Group them, or {_LEAVE_OUT}."
        )
    reference = next((level for level in levels if _slug(level) in map(_slug, references)), cells.mode()[0])
    return [
        (
            Effect(
                f"effect_{_slug(cells.name)}_{_slug(level)}",
                f"Log profit where {cells.name} is {level}, against {reference}",
            ),
            cells.eq(level).to_numpy(float),
        )
        for level in levels
        if level != reference
    ]


def _require_distinct(effects: tuple[Effect, ...], design: np.ndarray, source: str) -> None:
    if len(effects) > MOST_EFFECTS:
        raise InputError(
            f"{source}: the covariates have {len(effects)} effects, above the limit of {MOST_EFFECTS}. List the "
            "columns to keep in the setting covariates."
        )
    names = [effect.name.removeprefix("effect_") for effect in effects]
    centred = design - design.mean(axis=0)
    for index, name in enumerate(names):
        if name in names[:index]:
            raise InputError(f"{source}: two covariates or levels are both written {name!r}. Merge or rename them.")
        weights = np.linalg.lstsq(centred[:, :index], centred[:, index])[0]
        if np.abs(centred[:, index] - centred[:, :index] @ weights).max() < 1e-5:
            partners = ", ".join(repr(names[other]) for other in np.flatnonzero(np.abs(weights) > 1e-4))
            raise InputError(
                f"{source}: the covariate {name!r} is collinear with {partners or 'the constant: it never varies'}, "
                f"so its effect cannot be estimated. Remove the column, or {_LEAVE_OUT}."
            )


def _slug(name: object) -> str:
    """A name that can stand in a parameter's."""
    text = re.sub(r"^-(?=\d)", "minus_", str(name).casefold()).replace("<", "below_").replace(">", "above_")
    return re.sub(r"[\W_]+", "_", text.replace("+", "_plus")).strip("_")
