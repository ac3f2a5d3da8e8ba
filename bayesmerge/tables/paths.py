"""Paths as users give them."""

import os
from pathlib import Path
from typing import Any

from bayesmerge.errors import InputError


def readable(text: str) -> str:
    """Text that can be written. Under an ASCII locale, accents in paths and arguments arrive as escaped bytes."""
    try:
        return text.encode("utf-8", "surrogateescape").decode("utf-8", "replace")
    except UnicodeEncodeError:
        return text.encode("utf-8", "replace").decode()


def user_path(path: Any) -> Path:
    """A text or path-like object as a `Path`, with a leading `~` standing for the home folder."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise InputError(f"a path is needed, but this is of type {type(path).__name__}. Give a text or a Path.")
    # Unlike Path's own method, this leaves alone a name such as Excel's ~$book.xlsx.
    text = os.path.expanduser(os.fsdecode(path))  # noqa: PTH111
    if "\0" in text:
        raise InputError(f"{text!r}: a path cannot hold a null character. Correct it.")
    if any(len(part) > 255 for part in Path(text).parts):
        raise InputError(f"{text[:60]}...: this name is too long for a file. Shorten it.")
    try:
        os.fsencode(text)
    except UnicodeEncodeError:  # An ASCII locale cannot spell an accented name; the disk holds it as UTF-8.
        text = os.fsdecode(readable(text).encode())
    return Path(text)
