"""Names that are spelt in more than one way. Left alone, `beta` among `Beta` would be an exit and an entry."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

import pandas as pd

from bayesmerge.tables.options import note
from bayesmerge.tables.spec import Table, TableSpec

_REMEDY = "set exact_names = true for this table in the study"
_SUSPECT = {"total": "a total", "totals": "a total", "subtotal": "a total", "grandtotal": "a total"}
_SUSPECT |= {"sum": "a total", "allfirms": "a total", "na": "a missing value", "none": "a missing value"}


def with_one_spelling(table: Table, spec: TableSpec) -> None:
    """Give each name its most common spelling, in place and with a warning."""
    frame = table.frame
    chosen = {column.name for column in spec.columns if column.choices}
    texts = [name for name in frame if name not in chosen and not pd.api.types.is_numeric_dtype(frame[name])]
    key = [name for name in spec.key if name in frame]
    for name in texts:
        spellings = _spellings(frame[name].value_counts(sort=False).sort_values(ascending=False, kind="stable").index)
        _respell(table, name, {other: same[0] for same in spellings.values() for other in same[1:]}, key)
        for plain in _SUSPECT.keys() & spellings.keys() if name in key else ():
            text = spellings[plain][0]
            note(
                f"{_place(table, name, text)}: {text!r} was read as a name. If it is {_SUSPECT[plain]}, remove its rows"
            )
    # A column such as `acquired_by` refers to the names in `firm`.
    owners = [name for name in texts if name in key] or texts[:1]
    known = _spellings(dict.fromkeys(text for name in reversed(owners) for text in frame[name].unique()))
    for name in texts:
        if name not in owners and (column := spec.column(name)) and column.blank:
            pairs = ((text, known.get(_plain(text), [text])) for text in frame[name].unique())
            _respell(table, name, {text: same[0] for text, same in pairs if text not in same}, key)


def _respell(table: Table, name: str, usual: dict[str, str], key: list[str]) -> None:
    if usual and name in key:
        usual = _without_distinct_names(table, name, usual, key)
    if usual:
        changes = "; ".join(f"{other!r} was read as {text!r}" for other, text in list(usual.items())[:5])
        more = f"; and {len(usual) - 5} more" * (len(usual) > 5)
        note(f"{_place(table, name, next(iter(usual)))}: {changes}{more}. If they are different names, {_REMEDY}")
        table.frame[name] = _mapped(table.frame[name], usual)


def _without_distinct_names(table: Table, name: str, usual: dict[str, str], key: list[str]) -> dict[str, str]:
    """Two spellings that stand side by side in most periods are two names; in a few, nobody can tell."""
    frame = table.frame
    joined = frame[key].assign(**{name: _mapped(frame[name], usual)})
    clash = joined.duplicated(keep=False) & ~frame.duplicated(key, keep=False)
    counts = clash.groupby(frame[name]).agg(["sum", "size"]).loc[list(usual)]
    clashing = counts[counts["sum"] > 0]
    for other in clashing.index[(clashing["sum"] < 2) | (2 * clashing["sum"] <= clashing["size"])]:
        raise table.error(
            frame.index[clash & (frame[name] == other)][0],
            name,
            f"{other!r} and {usual[other]!r} look like one name, but both have this row's {' and '.join(key)}. If they "
            f"are one, keep one row and one spelling; if not, rename one or {_REMEDY}.",
        )
    for other in clashing.index[:1]:
        note(
            f"{_place(table, name, other)}: {other!r} and {usual[other]!r} have rows side by side, so they were read "
            f"as two names. If that is right, {_REMEDY}"
        )
    return {other: text for other, text in usual.items() if other not in clashing.index}


def _spellings(names: Iterable[str]) -> dict[str, list[str]]:
    groups = defaultdict(list)
    for name in filter(None, names):
        groups[_plain(name)].append(name)
    return groups


def _plain(name: str) -> str:
    """Without case, accents, spaces, light punctuation and leading zeros. 1-11 and 11-1, or A+ and A-, stay apart."""
    if name.isascii() and name.isdigit():
        return name.lstrip("0")
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name.casefold()))
    text = re.sub(r"(?<=[^\W\d_])-(?=[^\W_])|(?<=\d)-(?=[^\W\d_])", "", text)
    return re.sub(r"((?<=\d)[ _.,'\u2019]+(?=\d))|[ _.,'\u2019]+", r"\1", text) or name


def _mapped(names: pd.Series, usual: dict[str, str]) -> pd.Series:
    return names.map(usual).fillna(names).astype(names.dtype)


def _place(table: Table, name: str, text: str) -> str:
    return f"{table.source}, row {(table.frame[name] == text).idxmax()}, column {table.headers.get(name, name)!r}"
