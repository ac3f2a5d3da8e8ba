"""Paths as users give them."""

import os
from pathlib import Path
from typing import Any

from bayesmerge.errors import InputError


def user_path(path: Any) -> Path:
    """A text or path-like object as a `Path`, with a leading `~` standing for the home folder."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise InputError(f"a path is needed, but this is of type {type(path).__name__}. Give a text or a Path.")
    # Unlike Path's own method, this leaves alone a name such as Excel's ~$book.xlsx.
    text = os.path.expanduser(os.fsdecode(path))  # noqa: PTH111
    if "\0" in text:
        raise InputError(f"{text!r}: a path cannot hold a null character. Correct it.")
    try:
        os.fsencode(text)
    except UnicodeEncodeError:  # An ASCII locale cannot spell an accented name; the disk holds it as UTF-8.
        text = os.fsdecode(text.encode("utf-8", "surrogateescape"))
    return Path(text)
