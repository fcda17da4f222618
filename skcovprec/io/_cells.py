"""From the bytes of a text file or a workbook to rows of cells."""

import codecs
import csv
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from io import BytesIO
from numbers import Real
from pathlib import Path

from skcovprec._runtime._extras import optional
from skcovprec._runtime._memory import require_memory
from skcovprec.io._numbers import Stored, is_number

SAMPLE = 1000  # Rows that settle the layout.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_BLANKS = " \t\u00a0\u200b\u202f\u3000\ufeff"


@dataclass(frozen=True, eq=False)
class Sheet:
    """Rows that are not empty, without their trailing empty cells, and their line numbers.

    `place` starts a message about a line. `names` are those that a Geo-EAS header gives.
    """

    rows: list[list[str]]
    lines: list[int]
    place: str
    separator: str = ""
    names: list[str] | None = None


def _decode(raw: bytes, encoding: str | None, path: Path) -> str:
    encoding = encoding or next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "")
    if not encoding:
        even, odd = (raw[start:2000:2].count(0) for start in (0, 1))
        if max(even, odd) > len(raw[:2000]) / 4 > 4 * min(even, odd):
            encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(
                f"{path} is not in {encoding}: see byte {error.start}. Give its --encoding."
            ) from None
        text = raw.decode("cp1252", errors="replace")
        if b"\0" not in raw:
            warnings.warn(
                f"{path} is not UTF-8, and is read as Windows-1252. If names look wrong, give "
                "its --encoding (encoding= in Python). Numbers are not affected.",
                stacklevel=2,
            )
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if text.count("\0") > 1 + len(text) / 1000:
        raise ValueError(f"{path} is not a table: neither delimited text nor an Excel workbook.")
    return text.replace("\0", "\ufffd")


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _split(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """The cells of each row, with the index of its first line."""
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader, start = csv.reader(lines, delimiter=separator, skipinitialspace=True), 0
    for cells in reader:
        yield start, [cell.strip(_BLANKS) for cell in cells]
        start = reader.line_num


def _guess_separator(lines: list[str]) -> str:
    """The one that leaves most of the text as numbers, in rows of one width."""

    def merit(separator: str) -> float:
        rows = [cells for _, cells in _split(lines[:SAMPLE], separator) if any(cells)]
        digits: Counter[int] = Counter()
        for cells in rows:
            digits[len(cells)] += 1 + 10 * sum(len(cell) for cell in cells if is_number(cell))
        digits[1] = 0
        # Spaces also part the words of a name, so they need a clear lead.
        return max(digits.values()) * (0.6 if separator == " " else 1.0)

    return max("\t;|, ", key=merit)


def _geo_eas_names(lines: list[str]) -> list[str] | None:
    """A title, the number of variables, a line for each name, then rows of numbers."""
    if len(lines) < 4 or not (count := re.fullmatch(r"\s*(\d{1,4})([\s,;]+[-+.\deE]*)*", lines[1])):
        return None
    end = 2 + int(count[1])
    names = [" ".join(line.split()).strip(',;"') for line in lines[2:end]]
    first = next((line.strip() for line in lines[end:] if line.strip()), "")

    def numeric(line: str) -> bool:
        return all(map(is_number, re.split(r"[\s,;]+", line.strip(",;"))))

    starts_like_data = any(re.match(r"[-+.\d]+([\s,;]+[-+.\d]|$)", name) for name in names)
    return (
        names if len(names) > 1 and all(names) and numeric(first) and not starts_like_data else None
    )


def _text_sheet(text: str, separator: str | None, path: Path) -> Sheet:
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    skipped, names = 0, _geo_eas_names(lines)
    if names:
        skipped = 2 + len(names)
    elif declared := re.fullmatch(r'"?sep=(.)"?[,;]*', lines[0], re.IGNORECASE):
        skipped, separator = 1, separator or declared[1]
    # A stray quote in a comment must not swallow the lines after it.
    lines = [
        x.replace('"', "") if x[:1] == "#" and x.count('"') % 2 else x for x in lines[skipped:]
    ]
    rows, numbers = [], []
    try:
        separator = separator or _guess_separator(lines)
        for start, cells in _split([*lines, "", "\0"], separator):
            if cells and cells[-1].endswith("\0"):
                if start < len(lines):
                    raise ValueError(
                        f"{path}, line {skipped + start + 1}: a quotation mark is never closed."
                    )
            elif _trimmed(cells):
                rows.append(cells)
                numbers.append(skipped + start + 1)
    except csv.Error as error:
        raise ValueError(f"{path} is not delimited text, or has an open quote: {error}.") from None
    return Sheet(rows, numbers, f"{path}, line", separator, names)


def _workbook_sheets(raw: bytes, path: Path) -> dict[str, Sheet]:
    pd = optional("pandas")
    if raw.startswith(b"PK"):
        optional("openpyxl")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # About styles, which are not read.
            frames = pd.read_excel(BytesIO(raw), None, header=None, dtype=object, na_filter=False)
    except ImportError as error:
        raise ImportError(f"Save {path} as .xlsx or CSV, or add its reader: {error}") from None
    except Exception as error:  # Each engine has its own errors for a damaged file.
        raise ValueError(f"{path} cannot be read as a workbook: {error}") from None

    def text(value: object) -> str:
        if isinstance(value, Real) and not isinstance(value, bool):
            return Stored(value) if value == value else ""
        return str(value).strip(_BLANKS + "\n")

    sheets = {}
    for name, frame in frames.items():
        rows = [_trimmed([text(value) for value in row]) for row in frame.to_numpy()]
        lines = [number for number, row in enumerate(rows, 1) if row]
        sheets[name] = Sheet(list(filter(None, rows)), lines, f"{path}, sheet {name!r}, row")
    return sheets


def read_sheets(path: Path, encoding: str | None, separator: str | None) -> dict[str, Sheet]:
    """The sheets of a workbook by name, or the one of a text file. Content tells which."""
    require_memory(25.0 * path.stat().st_size, f"Reading {path}", "Keep fewer rows or columns.")
    raw = path.read_bytes()
    if raw.startswith(_WORKBOOKS):
        return _workbook_sheets(raw, path)
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator or "", separator)
    if separator and len(separator) > 1:
        raise ValueError(f"The separator must be one character, tab or space; got {separator!r}.")
    return {"": _text_sheet(_decode(raw, encoding, path), separator, path)}
