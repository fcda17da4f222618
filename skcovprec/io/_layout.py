"""Finding the header and the data among the rows of a sheet."""

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from skcovprec._labels import is_missing
from skcovprec._runtime._terms import option
from skcovprec.io._cells import SAMPLE, Sheet
from skcovprec.io._numbers import Column, is_number, is_numeric

_TAIL = re.compile(r"[\s(\[]")
_TOTALS = {"total", "totals", "grand total", "sum", "summe", "gesamt", "mean", "average"}


def _plain(name: str) -> str:
    """Without case, accents or punctuation."""
    letters = (c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W_]+", "".join(letters).casefold()))


def matching(names: Sequence[str], wanted: str) -> list[int]:
    """The closest kind of match: exact, but for case, but for punctuation, or but for a tail.

    The tail is set off by a space or a bracket, as a unit or a description is.
    """
    key, lower = _plain(wanted), wanted.casefold()
    tests = (
        lambda name: name == wanted,
        lambda name: name.casefold() == lower,
        lambda name: key and _plain(name) == key,
        lambda name: key and any(_plain(name[: m.start()]) == key for m in _TAIL.finditer(name)),
    )
    return next(filter(None, ([j for j, n in enumerate(names) if test(n)] for test in tests)), [])


def find_column(names: Sequence[str], wanted: str, source: str) -> int:
    """The column of that name, or of that number counted from one."""
    found = matching(names, wanted)
    if not found and wanted.isdecimal() and 0 < int(wanted) <= len(names):
        return int(wanted) - 1
    if len(found) > 1:
        which = ", ".join(f"{j + 1} ({names[j]!r})" for j in found)
        raise ValueError(f"{source}: {wanted!r} may be column {which}. Give its number.")
    if not found:
        listed = ", ".join(repr(name[:60]) for name in names[:40])
        raise ValueError(f"{source} has no column {wanted!r}. Its columns are {listed}.")
    name = names[found[0]]
    if _plain(wanted) not in (_plain(name), _plain(re.split(r"[(\[]", name)[0])):
        warnings.warn(f"{source}: {wanted!r} is taken to mean {name!r}.", stacklevel=2)
    return found[0]


@dataclass(frozen=True, eq=False)
class Layout:
    """The names of the columns, and the sheet's rows of data."""

    names: list[str]
    data: Sheet

    def column(self, j: int) -> Column:
        cells = [row[j] if j < len(row) else "" for row in self.data.rows]
        return Column(self.names[j], cells, self.data.lines, self.data.place)


def _numbers_in(row: list[str]) -> set[int]:
    return {j for j, cell in enumerate(row) if is_numeric(cell)}


def _uncommented(row: list[str], separator: str) -> list[str]:
    first = re.sub(r"^(#|%|//)+\s*", "", row[0])
    if not first and separator == " ":
        return row[1:]
    return [first or row[0], *row[1:]]


def _header(sheet: Sheet, wanted: Sequence[str]) -> tuple[int, list[str]]:
    """The position of the header, which is -1 if there is none, and its cells."""
    numbers = [_numbers_in(row) for row in sheet.rows[:SAMPLE]]
    later = list(filter(None, numbers))
    later = later[len(later) // 2 :]
    counts = Counter(j for row in later for j in row)
    full = {j for j, count in counts.items() if count >= 0.9 * max(counts.values())}
    first = next((i for i, row in enumerate(numbers) if full and row >= full), 1)
    width = max(map(len, sheet.rows[first : first + 20]), default=0)
    above = [_uncommented(row, sheet.separator) for row in sheet.rows[:first]]

    def merit(i: int) -> tuple[float, ...]:
        row = above[i]
        names = {cell for cell in row if cell and not is_number(cell) and not is_missing(cell)}
        asked = sum(bool(matching(row, name)) for name in wanted if not name.isdecimal())
        too_wide = sheet.separator == " " and len(row) > width
        units = sum(bool(re.fullmatch(r"[(\[].*[)\]]", cell)) for cell in row)
        return not too_wide, asked, min(len(names) - units, width), -len(numbers[i]), i

    best = max(range(len(above)), key=merit, default=-1)
    if best < 0:
        return first - 1, []
    narrow = 2 * sum(map(bool, above[best])) <= width and len(above[best]) < width
    return (first - 1, []) if narrow and not merit(best)[1] else (best, above[best])


def _is_total(row: list[str], before: list[str]) -> bool:
    label = next(filter(None, row))
    return _plain(label) in _TOTALS and label not in before


def _body(sheet: Sheet, start: int, header: list[str]) -> Sheet:
    """The rows from `start`, but for comments, repeated headers, units, notes and totals."""
    rows, stop = sheet.rows, len(sheet.rows)
    numeric = [i for i in range(start, min(stop, start + SAMPLE)) if _numbers_in(rows[i])]

    def words(row: list[str]) -> bool:
        return not _numbers_in(row) and not all(map(is_missing, row))

    first = start
    while numeric and words(rows[first]):
        first += 1
    while (
        numeric
        and stop > first
        and (words(rows[stop - 1]) or _is_total(rows[stop - 1], rows[stop - 2]))
    ):
        stop -= 1
    starts_with_number = 2 * sum(is_number(rows[i][0]) for i in numeric) > len(numeric)

    def comment(row: list[str]) -> bool:
        marked = row[0].startswith(("#", "//")) and not is_missing(row[0])
        return marked and (starts_with_number or row[0][1:2] in " #" or words(row))

    kept = [i for i in range(first, stop) if rows[i] != header and not comment(rows[i])]
    if dropped := sorted(set(range(start, len(rows))).difference(kept)):
        warnings.warn(
            f"{sheet.place} {sheet.lines[dropped[0]]}: skipped {len(dropped):,} row(s) "
            "of units, notes or totals, of which this is the first.",
            stacklevel=2,
        )
    lines = [sheet.lines[i] for i in kept]
    return Sheet([rows[i] for i in kept], lines, sheet.place, sheet.separator)


def lay_out(sheet: Sheet, wanted: Sequence[str]) -> Layout:
    """Columns without a name are called by their number. `wanted` helps to find the header."""
    at, header = (-1, sheet.names) if sheet.names else _header(sheet, wanted)
    data = _body(sheet, at + 1, header)
    if not data.rows:
        raise ValueError(f"{sheet.place.rpartition(',')[0]} has no rows of data.")
    widths = Counter(map(len, data.rows))
    numbered = all(row[0] == str(k) for k, row in enumerate(data.rows, 1))
    if numbered and header and sheet.separator in (" ", "\t") and set(widths) == {len(header) + 1}:
        header = ["", *header]  # R writes row numbers without a name.
    width = len(header) or (max(widths) if sheet.separator != " " else widths.most_common(1)[0][0])
    if not sheet.separator:
        width = max(width, *widths)  # In a workbook no cell can slip into another's place.
    for row, line in zip(data.rows, data.lines, strict=True):
        if len(row) > width or (len(row) < width and sheet.separator == " "):
            remedy = {
                ",": "Put quotes around text and decimal commas, and name every column.",
                " ": "With spaces as separators, write missing values as NA and quote names.",
            }.get(sheet.separator, f"Name every column, or give the {option('separator')}.")
            raise ValueError(
                f"{sheet.place} {line} has {len(row)} fields, but the table has {width} "
                f"columns. {remedy}"
            )
    header = header + [""] * (width - len(header))
    return Layout([" ".join(name.split()) or str(j) for j, name in enumerate(header, 1)], data)
