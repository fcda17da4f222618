"""From the bytes of a text file or a workbook to rows of cells."""

import codecs
import csv
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import BytesIO
from numbers import Real
from pathlib import Path

from skcovprec._runtime._extras import optional
from skcovprec._runtime._terms import option
from skcovprec.io._numbers import Stored, is_number, is_numeric
from skcovprec.io._survey_lines import without_line_headers

SAMPLE = 1000  # Rows that settle the layout.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_FREE_TEXT = re.compile(
    r'(?<![^\n\t;|, ])"(?:[^"]++|"")*+"|(?:POINT|LINESTRING|POLYGON)[ ZM]*\([-+\d.eE ,()]*\)'
)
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


def decode(raw: bytes, encoding: str | None, path: Path) -> str:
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
                f"{path} is not in {encoding}: see byte {error.start}. Give its "
                f"{option('encoding')}."
            ) from None
        text = raw.decode("cp1252", errors="replace")
        if b"\0" not in raw:
            warnings.warn(
                f"{path} is not UTF-8, and is read as Windows-1252. If names look wrong, give its "
                f"{option('encoding')}. Numbers are not affected.",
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
    ended = (line + "\n" for line in lines)  # A line break within quotes belongs to the cell.
    reader, start = csv.reader(ended, delimiter=separator, skipinitialspace=True), 0
    for cells in reader:
        yield start, [cell.strip(_BLANKS + "\n") for cell in cells]
        start = reader.line_num


@contextmanager
def _fields_of_any_length() -> Iterator[None]:
    """The limit is one for the whole process, so it is put back for other users of `csv`."""
    before = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _guess_separator(lines: list[str]) -> str:
    """The one that leaves most of the text as numbers, in rows of one width."""
    # The numbers within a note or a geometry say nothing of the table's separator.
    text = _FREE_TEXT.sub(
        lambda m: m[0] if is_numeric(m[0][1:-1].replace('""', '"')) else "t",
        "\n".join(lines[:SAMPLE]),
    )
    sample = text.split("\n")

    def merit(separator: str) -> float:
        rows = [cells for _, cells in _split(sample, separator) if any(cells)]
        digits: Counter[int] = Counter()
        for cells in rows:
            digits[len(cells)] += 1 + 10 * sum(len(cell) for cell in cells if is_numeric(cell))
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


def _without_stray_quotes(lines: list[str]) -> Iterator[str]:
    """A stray quote in a comment must not swallow the lines after it."""
    in_quotes = False
    for line in lines:
        odd = line.count('"') % 2 == 1
        if odd and line[:1] == "#" and not in_quotes:
            line = line.replace('"', "")
        elif odd:
            in_quotes = not in_quotes and bool(re.search(r'(^|[\t;|, ])"[^"]*(""[^"]*)*$', line))
        yield line


def _ends_in_a_short_row(rows: list[list[str]], widths: list[int]) -> bool:
    """Whether the last row starts as a row of data does, but has fewer fields than those have."""
    if len(rows) < 4 or len(usual := set(widths[len(widths) // 2 - 1 : -1])) > 1:
        return False
    kinds = [[is_number(cell) for cell in row[: len(rows[-1])]] for row in rows[-2:]]
    return widths[-1] < min(usual) and any(kinds[1]) and kinds[0] == kinds[1]


@_fields_of_any_length()
def _text_sheet(text: str, separator: str | None, path: Path) -> Sheet:
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    skipped, names = 0, _geo_eas_names(lines)
    if names:
        skipped = 2 + len(names)
    elif declared := re.fullmatch(r'"?sep=(.)"?[,;]*', lines[0], re.IGNORECASE):
        skipped, separator = 1, separator or declared[1]
    lines = list(_without_stray_quotes(without_line_headers(lines[skipped:])))
    rows, numbers, widths = [], [], []
    try:
        separator = separator or _guess_separator(lines)
        for start, cells in _split([*lines, "", "\0"], separator):
            if cells and cells[-1].endswith("\0"):
                if start < len(lines):
                    raise ValueError(
                        f"{path}, line {skipped + start + 1}: a quotation mark is never closed."
                    )
            elif any(cells):
                widths.append(len(cells))
                rows.append(_trimmed(cells))
                numbers.append(skipped + start + 1)
    except csv.Error as error:
        raise ValueError(f"{path} is not delimited text, or has an open quote: {error}.") from None
    # A last row that is short and has no line break was cut, maybe in the middle of a number.
    if lines and lines[-1].strip() and _ends_in_a_short_row(rows, widths):
        raise ValueError(
            f"{path} seems to be cut short: it ends in the middle of line {numbers[-1]}. If that "
            "row is whole, end it with a line break."
        )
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


def read_sheets(
    raw: bytes, path: Path, encoding: str | None, separator: str | None
) -> dict[str, Sheet]:
    """The sheets of a workbook by name, or the one of a text file. Content tells which."""
    if raw.startswith(_WORKBOOKS):
        return _workbook_sheets(raw, path)
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator or "", separator)
    if separator and len(separator) > 1:
        raise ValueError(f"The separator must be one character, tab or space; got {separator!r}.")
    return {"": _text_sheet(decode(raw, encoding, path), separator, path)}
