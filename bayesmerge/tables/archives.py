"""Compressed files and archives of one table. The limit on size applies to what comes out."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Iterable
from pathlib import PurePosixPath
from typing import Any

from bayesmerge.errors import InputError
from bayesmerge.tables.text import read_limited

_MOST_LAYERS = 3
_DOCUMENT_PARTS = {"[Content_Types].xml", "mimetype", "Index/Document.iwa"}  # These zip files are documents.


def unpack(raw: bytes, name: str) -> tuple[bytes, str]:
    """The content inside any layers of compression, and how to name it in messages."""
    for _ in range(_MOST_LAYERS):
        stream, name = _inner(raw, name)
        if stream is None:
            break
        with stream:
            raw = read_limited(stream, f"{name}, once unpacked")
    return raw, name


def _inner(raw: bytes, name: str) -> tuple[Any, str]:
    packed = io.BytesIO(raw)
    if raw.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=packed), name
    if re.match(rb"BZh[1-9](1AY&SY|\x17rE8P)", raw):
        return bz2.BZ2File(packed), name
    if raw.startswith(b"\xfd7zXZ\0"):
        return lzma.LZMAFile(packed), name
    if codec := {b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4"}.get(raw[:4]):
        import pyarrow as pa

        return pa.CompressedInputStream(pa.BufferReader(raw), codec), name
    if raw[257:263] in (b"ustar\0", b"ustar "):
        tar = tarfile.TarFile(fileobj=packed)
        member = _only_table((entry.name for entry in tar if entry.isfile()), name)
        return tar.extractfile(member), f"{name}/{member}"
    if raw.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(packed)
        members = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
        if _DOCUMENT_PARTS.isdisjoint(members) and not members[0].endswith(".npy"):
            member = _only_table(members, name)
            return archive.open(member), f"{name}/{member}"
    return None, name


def _only_table(members: Iterable[str], name: str) -> str:
    files = [member for member in members if not PurePosixPath(member).name.startswith(".")]  # macOS adds such files.
    if len(files) != 1:
        raise InputError(
            f"{name}: is an archive of {len(files)} files ({', '.join(files[:10])}). Unpack it and give the table."
        )
    return files[0]
