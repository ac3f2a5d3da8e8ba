"""Bytes to text, in the one place that tables and study files share."""

import codecs
import re
from pathlib import Path
from typing import IO, Any, NamedTuple

from bayesmerge.errors import InputError

MAX_FILE_BYTES = 200_000_000
_MEMORY_PER_BYTE = 30  # Cells are held as Python strings while they are checked.
_NOT_TEXT = "is not text, nor a format that is read. Save it as CSV, .xlsx, Stata .dta, Parquet or Feather."

_MARKS = (  # UTF-32 first: its little-endian mark begins with UTF-16's.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Text(NamedTuple):
    """Decoded text. `guessed` names the code page if the file does not mark its own."""

    content: str
    guessed: str = ""


def require_size(path: Path | str, size: int, more: bool = False) -> None:
    """Refuse content that would not fit in a laptop's memory. `more` says that the rest was not measured."""
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{path}: {size / 1e6:,.0f} MB{' or more' * more} of data is above the limit of "
            f"{MAX_FILE_BYTES / 1e6:.0f} MB; reading it would need about {size * _MEMORY_PER_BYTE / 1e9:,.0f} GB of "
            "memory. Drop the columns that the game does not use, or split the markets."
        )


def require_cells(path: Path | str, cells: int) -> None:
    """The same limit for a format that is not text, at four bytes a cell."""
    require_size(path, 4 * cells)


def read_limited(stream: IO[Any], name: Path | str) -> bytes:
    """The rest of a stream, text as UTF-8. Reading stops as soon as the limit is passed."""
    chunks, size = [], 0
    while chunk := stream.read(1 << 16):
        chunks.append(chunk.encode("utf-8", "surrogateescape") if isinstance(chunk, str) else chunk)
        require_size(name, size := size + len(chunks[-1]), more=True)
    return b"".join(chunks)


def read_bytes(path: Path) -> bytes:
    """A whole file, or an error that says why not."""
    try:
        require_size(path, path.stat().st_size)
        with path.open("rb") as file:
            return read_limited(file, path)  # A pipe does not know its size.
    except InputError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"{path}: cannot be read ({cause}). Check the name and the folder.") from None


def decode(raw: bytes, path: Path | str, encoding: str | None = None) -> Text:
    """Decode by the byte-order mark, else by `encoding`, else as UTF-16 or UTF-8, else by a guess."""
    known = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    head = raw[:4000]
    if known is None and head.count(0) > len(head) / 4:
        known = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = Text(raw.decode(known or "utf-8"))
    except LookupError:
        raise InputError(f"{path}: there is no encoding {known!r}. Use a name such as cp1252 or shift_jis.") from None
    except UnicodeError as error:
        if known:
            raise InputError(f"{path}: is not valid {known} ({error}). Save it again as UTF-8.") from None
        if b"\0" in raw.rstrip(b"\0"):
            raise InputError(f"{path}: {_NOT_TEXT}") from None
        lenient = raw.decode("utf-8", "replace")
        if sum(not character.isascii() for character in lenient) > 4 * lenient.count("\ufffd"):
            line = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
            raise InputError(f"{path}, row {line}: has a byte that is not UTF-8, unlike the rest. Retype it.") from None
        text = _guess(raw, path)
    content = text.content.replace("\ufeff", "").rstrip("\x00\x1a")
    if "\x00" in content:
        raise InputError(f"{path}: {_NOT_TEXT}")
    return Text(content.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), text.guessed)


def _guess(raw: bytes, path: Path | str) -> Text:
    from charset_normalizer import from_bytes

    # Only the cells with other letters are evidence; the digits around them would drown it.
    cells = dict.fromkeys(cell for cell in re.split(rb"[,;\t\r\n]", raw[:1_000_000]) if not cell.isascii())
    matches = from_bytes(b" ".join(cells))
    plausible = [name for match in matches for name in match.could_be_from_charset]
    # A few accented names cannot tell the Latin code pages apart, and Windows-1252 is by far the most common.
    for encoding in ["cp1252"] * ("cp1252" in plausible) + plausible + ["cp1252"]:
        if not encoding.startswith("utf"):
            try:
                return Text(raw.decode(encoding), encoding)
            except UnicodeError:
                continue
    raise InputError(f"{path}: its encoding is not recognised. Save it again as UTF-8.")
