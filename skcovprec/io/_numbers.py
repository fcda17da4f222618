"""Numbers as people and spreadsheets write them."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from skcovprec._runtime._typing import Bools, Floats

_MISSING = {
    *("", "-", "--", "---", "–", "—", "?", ".", "..", "...", "*", "\\n", "<na>", "missing"),
    *("na", "n/a", "n.a.", "#n/a", "#na", "#nv", "nan", "-nan", "null", "(null)", "none", "nil"),
    *("nodata", "no data", "inf", "-inf", "+inf", "infinity", "-infinity"),
    *("#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"),
}
_UNDETECTED = {"nd", "bdl", "bd", "lod", "loq", "trace", "tr"}
_NO_DATA_FROM = 1e30  # Geo-EAS writes 1E31, Surfer 1.70141e38 and netCDF 9.97e36.
_SGEMS_NO_DATA = -9966699  # No measurement has this value by chance.
# Codes that may also be data: runs of nines, the ends of integer types, and the vast round
# numbers of CMIP, GrADS, GSLIB and ModelMuse.
_LIKELY_CODE = re.compile(
    r"-99+(\.9+|\.25)?|9999+(\.9+)?|-(7777|8888)+|-?3276[678]|6553[45]|-?214748364[678]"
    r"|429496729[45]|-?999+0{4,}|-?(1|9\.99+)e\+[12]\d"
)
_SPACES = " '’\u00a0\u2009\u202f"


def _pattern(mark: str, groups: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+|[1-9]\d?(?:[{groups}]\d\d)+[{groups}]\d{{3}}"
    digits = rf"(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[-+−–]?(?:{digits})(?:[eEdD][-+−]?\d+)?")


_PATTERNS = {".": _pattern(".", "," + _SPACES), ",": _pattern(",", "." + _SPACES)}
_TO_PLAIN = {
    mark: str.maketrans(
        {mark: ".", "−": "-", "–": "-", "d": "e", "D": "e"} | dict.fromkeys(other + _SPACES)
    )
    for mark, other in (".,", ",.")
}
_FULL_WIDTH = str.maketrans("．，－＋", ".,-+")
_LIMIT = re.compile(r"(<=|>=|[<>≤≥])\s*(.+)")
_SIDES = {"<": -2, "<=": -1, "≤": -1, ">": 2, ">=": 1, "≥": 1}
_EITHER = re.compile(r"[-+−–]?[1-9]\d{0,2}[.,]\d{3}")


class Stored(str):
    """The text of a number that a workbook holds as a number, so that no locale applies."""


def is_no_data(values: Any) -> Bools:
    """Which numbers stand for no data in whatever file they are."""
    wide = np.asarray(values, dtype=float)
    return ~(np.abs(wide) < _NO_DATA_FROM * (1 - 1e-7)) | (wide == _SGEMS_NO_DATA)


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    return bool(_PATTERNS["."].fullmatch(cell) or _PATTERNS[","].fullmatch(cell))


def is_limit(cell: str) -> bool:
    """Whether it is a result beyond a limit of detection, such as <1 or n.d."""
    return cell.startswith(("<", ">", "≤", "≥")) or cell.lower().replace(".", "") in _UNDETECTED


def decimal_marks(cells: Sequence[str]) -> set[str]:
    """The decimal marks that these cells prove to be in use."""
    return {
        mark
        for cell in cells
        for mark, other in (".,", ",.")
        if not isinstance(cell, Stored)
        if _PATTERNS[mark].fullmatch(cell) and not _PATTERNS[other].fullmatch(cell)
    }


class Column:
    """The cells of one column, with the `places` (such as "line 7") for messages."""

    def __init__(self, name: str, cells: Sequence[str], lines: Sequence[int], place: str) -> None:
        self.name, self.cells, self._lines, self._place = name, cells, lines, place

    def without_signs(self, nodata: Sequence[str]) -> tuple["Column", Floats]:
        """With 0.5 in place of <0.5, and each cell's side: ±2 for < and >, ±1 for ≤ and ≥, or 0."""
        cells, sides = list(self.cells), np.zeros(len(self.cells))
        for k, cell in enumerate(cells):
            if (found := _LIMIT.fullmatch(cell)) and is_number(found[2]) and cell not in nodata:
                cells[k], sides[k] = found[2], _SIDES[found[1]]
        return Column(self.name, cells, self._lines, self._place), sides

    def about(self, cell: str) -> str:
        line = self._lines[self.cells.index(cell)]
        return f"{self._place} {line}: {cell[:40]!r} in column {self.name!r}"

    def decimal_mark(self, elsewhere: set[str], separator: str) -> str:
        """By the column's own cells, or else by the marks proved `elsewhere` in the table."""
        for cell in self.cells:
            if ("." in cell or "," in cell) and (marks := decimal_marks([cell])):
                return marks.pop()
        doubtful = [c for c in self.cells if _EITHER.fullmatch(c) and not isinstance(c, Stored)]
        if not doubtful:
            return "."
        own = doubtful[0][-4]
        if len(elsewhere) == 1:
            (mark,) = elsewhere
            if mark != own:
                warnings.warn(
                    f"{self.about(doubtful[0])} is read with a thousands separator, because "
                    f"other columns have {mark!r} as their decimal mark.",
                    stacklevel=2,
                )
            return mark
        beside_whole = any(cell.lstrip("-").isdigit() and cell != "0" for cell in self.cells)
        if own == "." and (separator == "," or not (separator == ";" or beside_whole)):
            return "."
        raise ValueError(
            f"{self.about(doubtful[0])} may have a decimal mark or a thousands separator. Give "
            "the decimal mark: --decimal . or --decimal , (decimal= in Python)."
        )

    def _number(self, cell: str, mark: str) -> float:
        if isinstance(cell, Stored):
            return float(cell)
        if _PATTERNS[mark].fullmatch(cell):
            return float(cell.translate(_TO_PLAIN[mark]))
        if is_missing(cell):
            return np.nan
        if (narrow := cell.translate(_FULL_WIDTH)) != cell and _PATTERNS[mark].fullmatch(narrow):
            return self._number(narrow, mark)
        if is_number(cell):
            raise ValueError(
                f"{self.about(cell)} does not have {mark!r} as its decimal mark, as the column "
                "does. Write all its numbers in one way."
            )
        if is_limit(cell):
            raise ValueError(
                f"{self.about(cell)} is not a number, but a limit of detection. `skcovprec krige` "
                "reads one with its number, such as <0.5, as a censored --value. Elsewhere put a "
                "number in its place, such as half of a lower limit. Dropping such values with "
                "--nodata (nodata= in Python) would bias the map."
            )
        raise ValueError(
            f"{self.about(cell)} is not a number. Correct it, or if it marks a missing value, "
            "give it as --nodata (nodata= in Python)."
        )

    def numbers(self, mark: str, nodata: Sequence[str]) -> Floats:
        """The values, with NaN for the missing ones."""
        values = None
        if mark == "." and "_" not in "".join(self.cells):
            with suppress(ValueError):
                values = np.array(self.cells, dtype=float)
        if values is None:
            values = np.array(
                [np.nan if c in nodata else self._number(c, mark) for c in self.cells]
            )
        return blank_codes(values, nodata)


def numeric_codes(nodata: Sequence[str]) -> list[float]:
    """Those of the marks of a missing value that are numbers."""
    return [float(c.translate(_TO_PLAIN["."])) for c in nodata if _PATTERNS["."].fullmatch(c)]


def blank_codes(values: Any, nodata: Sequence[str]) -> Floats:
    """The values as floats, with NaN for those that mark a missing one."""
    with np.errstate(over="ignore"):
        codes = np.array(numeric_codes(nodata), values.dtype if values.dtype.kind == "f" else float)
    return np.where(is_no_data(values) | np.isin(values, codes), np.nan, values.astype(float))


def warn_of_codes(values: Floats, name: str) -> None:
    """Point out an extreme such as -9999 that lies far from all the other values."""
    values = values[~is_no_data(values)]
    for code in (values.min(), values.max()) if len(values) else ():
        # A code such as -999.9 has further digits once it has been through single precision.
        shown = f"{float(str(np.float32(code))) if code % 1 or abs(code) > 2**32 else code:.10g}"
        if _LIKELY_CODE.fullmatch(shown):
            rest = values[values != code]
            if len(rest) > 2 and np.abs(rest - code).min() > 0.5 * np.ptp(rest):
                warnings.warn(
                    f"{name} has {len(values) - len(rest):,} value(s) of {shown}, far from the "
                    f"rest, which are used as data. If they mark missing values, give "
                    f"--nodata={shown} (nodata= in Python).",
                    stacklevel=2,
                )
