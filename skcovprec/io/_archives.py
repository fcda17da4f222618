"""The content of a file, which may be compressed."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from skcovprec._runtime._extras import optional
from skcovprec._runtime._memory import require_memory

_BYTES_PER_BYTE = 25.0  # Of text, once it is Python's lists of strings.
_BLOCK = 2**24
_DAMAGE = (EOFError, OSError, lzma.LZMAError, zlib.error, zipfile.BadZipFile, RuntimeError)
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype", "content.xml"}


def zip_members(path: Path) -> list[zipfile.ZipInfo]:
    """The files in a zip archive. A workbook, or a file that is no archive, has none."""
    if not (path.is_file() and zipfile.is_zipfile(path)):
        return []
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
    if _WORKBOOK_PARTS & {member.filename for member in members}:
        return []
    return [m for m in members if not PurePosixPath(m.filename).name.startswith(".")]


@contextmanager
def _unpacking(path: Path) -> Iterator[Any]:
    if members := zip_members(path):
        # A KMZ is one document, and its icons.
        members = [m for m in members if m.filename.lower().endswith(".kml")] or members
        if len(members) > 1:
            names = ", ".join(member.filename for member in members[:8])
            raise ValueError(f"{path} holds several files: {names}. Unpack the one to read.")
        with zipfile.ZipFile(path) as archive, archive.open(members[0]) as file:
            yield file
        return
    with path.open("rb") as raw:
        start = raw.peek(10)
        if start.startswith(b"\x1f\x8b"):
            yield gzip.GzipFile(fileobj=raw)
        elif start.startswith(b"BZh") and start[4:10] == b"1AY&SY":
            yield bz2.BZ2File(raw)
        elif start.startswith(b"\xfd7zXZ\0"):
            with lzma.open(raw) as file:
                yield file
        elif start.startswith(b"\x28\xb5\x2f\xfd"):
            yield optional("pyarrow").CompressedInputStream(raw, "zstd")
        else:
            yield raw


def content_of(path: Path) -> bytes:
    """The bytes, unpacked from gzip, bzip2, xz, Zstandard or a zip archive of one file."""
    blocks, size = [], 0
    try:
        with _unpacking(path) as file:
            while block := file.read(_BLOCK):
                size += len(block)
                what, remedy = f"Reading {path}", "Keep fewer rows or columns."
                require_memory(_BYTES_PER_BYTE * size, what, remedy)
                blocks.append(block)
    except PermissionError:
        raise
    except _DAMAGE as error:
        raise OSError(f"{path} is damaged or cut short: {error}") from None
    raw = b"".join(blocks)
    if raw.startswith(b"PK") and path.suffix.lower() == ".zip" and not zipfile.is_zipfile(path):
        raise OSError(f"{path} is damaged or cut short: its list of files is missing.")
    return raw
