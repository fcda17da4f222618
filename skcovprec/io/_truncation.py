"""Whether a file is as long as its own header says.

The libraries that read these formats take missing bytes for zeros, or drop the metadata that lay
in them, and report no error.
"""

import math
import re
import struct
from pathlib import Path
from typing import BinaryIO

import numpy as np

# The bytes of one value, by the number of its type.
_TIFF_TYPES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4}
_TIFF_TYPES |= {16: 8, 17: 8, 18: 8}
_NETCDF_TYPES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}
_BLOCK_TAGS = {273: 279, 324: 325}  # The offsets of strips and of tiles, and their byte counts.
_HEADER_BYTES = {"GSBG": 56, "GS7BG": 100, "PCRaster": 256, "EHdr": 0, "ENVI": 0}


def cut_short(path: Path) -> OSError:
    return OSError(f"{path} is damaged or cut short: it is smaller than its header says.")


def _take(file: BinaryIO, layout: str) -> tuple[int, ...]:
    return struct.unpack(layout, file.read(struct.calcsize(layout)))


def tiff_is_whole(path: Path) -> bool:
    """Whether every directory, tag and block of every page ends within the file."""
    size, seen = path.stat().st_size, set()
    with path.open("rb") as file:
        try:
            order = "<" if file.read(2) == b"II" else ">"
            big = _take(file, order + "H") == (43,)
            word, counter, inline = ("Q", "Q", 8) if big else ("I", "H", 4)
            file.seek(inline)
            (directory,) = _take(file, order + word)
            while directory and directory not in seen:
                seen.add(directory)
                file.seek(min(directory, size))
                (count,) = _take(file, order + counter)
                entries = [
                    (*_take(file, f"{order}HH{word}"), file.tell(), *_take(file, order + word))
                    for _ in range(count)
                ]
                (directory,), blocks = _take(file, order + word), {}
                for tag, kind, number, position, offset in entries:
                    width = _TIFF_TYPES.get(kind, 0)
                    start = position if width * number <= inline else offset
                    if start + width * number > size:
                        return False
                    if width and (tag in _BLOCK_TAGS or tag in _BLOCK_TAGS.values()):
                        file.seek(start)
                        values = np.frombuffer(file.read(width * number), f"{order}u{width}")
                        blocks[tag] = values.astype(float)
                for offsets, counts in _BLOCK_TAGS.items():
                    if np.any(blocks.get(offsets, 0) + blocks.get(counts, 0) > size):
                        return False
        except (struct.error, ValueError):
            return False
    return bool(seen)


def _classic_netcdf_size(file: BinaryIO) -> int:
    """Where the last value ends, by the header of the CDF-1, CDF-2 or CDF-5 format."""
    version = file.read(4)[3]
    counter, offset = (">q" if version == 5 else ">i"), (">i" if version == 1 else ">q")

    def count() -> int:
        return _take(file, counter)[0]

    def skip(n_bytes: int) -> None:
        file.seek(max(n_bytes, 0) + -n_bytes % 4, 1)

    def named_items() -> range:
        file.read(4)
        return range(count())

    def skip_attributes() -> None:
        for _ in named_items():
            skip(count())
            skip(_NETCDF_TYPES[_take(file, ">i")[0]] * count())

    n_records, lengths, end, in_records = count(), [], 0, []
    for _ in named_items():
        skip(count())
        lengths.append(count())
    skip_attributes()
    for _ in named_items():
        skip(count())
        shape = [lengths[count()] for _ in range(count())]
        skip_attributes()
        n_bytes = _NETCDF_TYPES[_take(file, ">i")[0]] * math.prod(filter(None, shape))
        count()
        (start,) = _take(file, offset)
        if 0 in shape:  # The record dimension has the length zero in the header.
            in_records.append((start, n_bytes))
        else:
            end = max(end, start + n_bytes)
    if in_records and n_records > 0:
        padded = len(in_records) > 1
        record = sum(n + (-n % 4 if padded else 0) for _, n in in_records)
        end = max(end, *(start + (n_records - 1) * record + n for start, n in in_records))
    return end


def netcdf_is_whole(path: Path) -> bool:
    """HDF5 checks its own length, so only the classic formats are measured."""
    if path.is_dir():  # Zarr leaves out the chunks that are empty.
        return True
    with path.open("rb") as file:
        if file.read(3) != b"CDF":
            return True
        file.seek(0)
        try:
            return _classic_netcdf_size(file) <= path.stat().st_size
        except (struct.error, LookupError):
            return False


def text_grid_is_whole(path: Path, n_cells: int, driver: str) -> bool:
    """Whether an ESRI or Surfer text grid has all its numbers, and all of the last one."""
    n_words, line, nodata = 0, b"", b""
    last: list[bytes] = []
    with path.open("rb") as file:
        for line in file:
            words = line.replace(b"\x1a", b"").split()
            if not n_words and words and re.fullmatch(rb"(?i)(?!nan|inf|null)[a-z_]+", words[0]):
                nodata = words[-1] if words[0].lower().startswith(b"nodata") else nodata
            else:
                n_words, last = n_words + len(words), (last + words)[-20:]
    if n_words < n_cells + (8 if driver == "GSAG" else 0):  # Surfer's header has eight numbers.
        return False
    if line[-1:].isspace() or len(last) < 5:
        return True
    # A valid file may lack the last line break, so look for signs that its last number is cut.
    decimals = {len(word.partition(b".")[2]) for word in last[:-1] if word != nodata}
    shorter = len(decimals) == 1 and len(last[-1].partition(b".")[2]) < min(decimals)
    part_of_code = nodata.startswith(last[-1]) and nodata in last[:-1] and nodata[:1] == b"-"
    return last[-1] == nodata or not (part_of_code or (shorter and min(decimals) > 1))


def binary_grid_is_whole(path: Path, n_bytes: int, driver: str) -> bool:
    """Whether a grid has room for `n_bytes` of cells after its header.

    In the formats that are not measured here, GDAL itself notices a cut.
    """
    if (header := _HEADER_BYTES.get(driver)) is None:
        return True
    if driver == "ENVI":
        sides = [
            Path(f"{name}.{e}") for name in (path, path.with_suffix("")) for e in ("hdr", "HDR")
        ]
        text = next((side.read_text(errors="replace") for side in sides if side.is_file()), "")
        if re.search(r"(?i)file compression\s*=\s*1", text):
            return True
        header = sum(map(int, re.findall(r"(?i)header offset\s*=\s*(\d+)", text)))
    if driver == "EHdr":
        text = path.with_suffix(".hdr").read_text(errors="replace")
        numbers = {k.lower(): int(v) for k, v in re.findall(r"(\w+)\s+(\d+)\s", text + "\n")}
        header = numbers.get("skipbytes", 0)
        n_bytes = n_bytes * min(numbers.get("nbits", 8), 8) // 8
    return path.stat().st_size >= header + n_bytes


def shapefile_part_is_whole(start: bytes, size: int, suffix: str) -> bool:
    """For a .shp, .shx or .dbf file of `size` bytes that begins with `start`."""
    if len(start) < 32:
        return False
    if suffix == ".dbf":
        n_records, header, record = struct.unpack_from("<IHH", start, 4)
        return size >= header + n_records * record
    return size >= 2 * struct.unpack_from(">I", start, 24)[0]


def sqlite_is_whole(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(32)
    if len(start) < 32:
        return False
    page, n_pages = struct.unpack_from(">H10xI", start, 16)
    return path.stat().st_size >= (65536 if page == 1 else page) * n_pages
