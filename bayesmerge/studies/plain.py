"""What a caller passes, as the plain values of a study file. Anything that a fit keeps must survive JSON."""

import dataclasses
import datetime
import os
from collections.abc import Mapping, Sequence, Set
from decimal import Decimal
from enum import Enum
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pydantic import BaseModel

from bayesmerge.errors import InputError
from bayesmerge.tables.paths import readable


def plain(value: Any, place: str) -> Any:
    """A copy made of None, booleans, numbers, texts, lists and dicts. Arrays and their scalars become such."""
    if isinstance(value, Enum):
        return plain(value.value, place)
    if isinstance(value, BaseModel):
        return plain(value.model_dump(), place)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return plain({field.name: getattr(value, field.name) for field in dataclasses.fields(value)}, place)
    if isinstance(value, Mapping) or (isinstance(value, pd.Series) and value.index.inferred_type == "string"):
        entries = {plain_name(key, place): plain(item, f"{place}, {key}") for key, item in value.items()}
        if len(entries) < len(value):
            raise InputError(f"{place}: two of the names {list(value.keys())} are the same as text. Rename one.")
        return entries
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.dtype == np.float32:  # 0.9 was meant, not 0.899999976.
            array = array.astype(str).astype(float)
        listed = array.tolist()
        return plain(listed.real.astype(float) if isinstance(listed, np.generic) else listed, place)  # A long double.
    if isinstance(value, str | bytes | os.PathLike):
        return readable(os.fsdecode(value))
    if isinstance(value, Sequence | Set):
        return [plain(item, place) for item in (sorted(value, key=str) if isinstance(value, Set) else value)]
    if value is None or isinstance(value, int):
        return value
    if isinstance(value, Real | Decimal):
        return float(value)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    raise InputError(f"{place}: {value!r} cannot be saved with a study. Give a number, a text, a list or a dict.")


def plain_name(key: Any, place: str) -> str:
    """A name as text. A number may serve, as for a policy in a sweep."""
    name = plain(key, place)
    if not isinstance(name, str | int | float) or "\0" in str(name):
        raise InputError(f"{place}: {key!r} cannot be a name. Give a text, such as 'high_tax'.")
    return str(name)


def plain_dict(value: Any, place: str) -> dict[str, Any]:
    """An argument that gives things by name, or None for none."""
    entries = {} if value is None else plain(value, place)
    if not isinstance(entries, dict):
        raise InputError(f"{place} is {value!r}. Give a dict, by name.")
    return entries


def whole_number(value: Any, name: str, least: int, most: int) -> int:
    """An argument that counts something."""
    number = plain(value, name)
    if isinstance(number, bool) or not isinstance(number, int | float) or not least <= number <= most or number % 1:
        raise InputError(f"{name} is {value!r}. Give a whole number from {least} to {most}.")
    return int(number)


def interval_level(level: Any) -> float:
    """The probability of an interval."""
    share = plain(level, "the interval level")
    if not isinstance(share, int | float) or not 0 < share < 1:
        raise InputError(f"the interval level is {level!r}. Give a share between 0 and 1, such as 0.95.")
    return float(share)
