"""Numbers as people and spreadsheets write them."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from skcovprec._labels import LIKELY_CODE, is_missing
from skcovprec._runtime._terms import either, option
from skcovprec._runtime._typing import Bools, Floats
from skcovprec.geometry._coordinate_names import role_of
from skcovprec.io._angles import degrees

_TRUTHS = (
    *(("false", "true"), ("f", "t"), ("no", "yes"), ("n", "y"), ("absent", "present")),
    *(("falsch", "wahr"), ("faux", "vrai"), ("falso", "verdadero"), ("falso", "vero")),
)
_TRACES = {"t", "tr", "tr.", "trace"}
_NO_DATA_FROM = 1e30  # Geo-EAS writes 1E31, Surfer 1.70141e38 and netCDF 9.97e36.
_SGEMS_NO_DATA = -9966699  # No measurement has this value by chance.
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
# What laboratories write before or after a number, or in a column beside it. J marks a value
# that was detected, but is an estimate. B, D and E remark on detected values too.
_SIDES = {
    **dict.fromkeys(["<", "u", "uj", "nd", "bd", "bdl", "bql", "blq", "lt", "lessthan"], -2),
    **dict.fromkeys(
        [
            "lod",
            "loq",
            "dl",
            "mdl",
            "rl",
            "ld",
            "lq",
            "nn",
            "nwg",
            "bg",
            "notdetected",
            "nondetect",
        ],
        -2,
    ),
    **dict.fromkeys(["belowdetection", "belowdetectionlimit", "belowlod", "belowloq"], -2),
    **{"<=": -1, "≤": -1, ">": 2, "gt": 2, "greaterthan": 2, ">=": 1, "≥": 1},
    **dict.fromkeys(["", "=", "j", "jb", "detected", "detect"], 0),
}
_QUALIFIED = re.compile(r"(\D*?)([-−]?[.,]?\d(?:.*\d)?)(\D*)")
_EITHER = re.compile(r"[-+−–]?[1-9]\d{0,2}[.,]\d{3}")


class Stored(str):
    """The text of a number that a workbook holds as a number, so that no locale applies."""


def is_no_data(values: Any) -> Bools:
    """Which numbers stand for no data in whatever file they are."""
    wide = np.asarray(values, dtype=float)
    return ~(np.abs(wide) < _NO_DATA_FROM * (1 - 1e-7)) | (wide == _SGEMS_NO_DATA)


def is_number(cell: str) -> bool:
    return bool(_PATTERNS["."].fullmatch(cell) or _PATTERNS[","].fullmatch(cell))


def is_numeric(cell: str) -> bool:
    """Whether it is a number or an angle, and so no name or note."""
    return is_number(cell) or degrees(cell, False) is not None


def side_of(qualifier: str) -> int | None:
    """±2 for < and >, ±1 for ≤ and ≥, 0 for a detected value, and None if it is no qualifier."""
    text = re.sub(r"[\s.()\[\]/@:*_-]", "", qualifier.lower().replace("＜", "<").replace("＞", ">"))
    if sign := re.search("[<>]=?|[≤≥]", text):
        return _SIDES[sign[0]] if text.replace(sign[0], "") in _SIDES else None
    return _SIDES.get(text)


def _unqualified(cell: str) -> tuple[str, int] | None:
    """The number and the `side_of` such a cell as ND<10 or 10 U. The number may be empty."""
    if is_number(cell) or is_missing(cell):
        return None
    found = _QUALIFIED.fullmatch(cell)
    number, rest = (found[2], found[1] + found[3]) if found else ("", cell)
    side = 0 if found and not found[1] and rest in (" B", " D", " E") else side_of(rest)
    if side is None or not (
        is_number(number) and (side or rest.strip(" ()[].-/:")) or side and not found
    ):
        return None
    return number, side


def is_trace(cell: str) -> bool:
    return cell.lower() in _TRACES


def is_limit(cell: str) -> bool:
    """Whether it is a result beyond a limit of detection, such as <1, n.d. or a trace."""
    found = _unqualified(cell)
    return cell.startswith(("<", ">", "≤", "≥")) or is_trace(cell) or bool(found and found[1])


def truth_values(cells: Sequence[str], nodata: Sequence[str] = ()) -> dict[str, float]:
    """1 or 0 for each cell, if all that are not missing are such words as TRUE and FALSE."""
    words = {cell for cell in {*cells} if not is_missing(cell) and cell not in nodata}
    lower = {word.lower() for word in words}
    pair = next((pair for pair in _TRUTHS if lower <= {*pair}), None)
    return {word: float(pair.index(word.lower())) for word in words} if pair else {}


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
        """With 0.5 in place of <0.5, an empty cell in place of ND, and the `side_of` each cell."""
        distinct = set(self.cells).difference(nodata)
        found = {cell: parts for cell in distinct if (parts := _unqualified(cell))}
        pairs = [found.get(cell, (cell, 0)) for cell in self.cells]
        column = Column(self.name, [cell for cell, _ in pairs], self._lines, self._place)
        return column, np.array([side for _, side in pairs], float)

    def angle(self, cell: str) -> float | None:
        return degrees(cell, bool(role_of(self.name)))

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
            f"the decimal mark: {option('decimal', '.')} or {option('decimal', ',')}."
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
        if (angle := self.angle(cell)) is not None:
            return angle
        if is_limit(cell):
            raise ValueError(
                f"{self.about(cell)} is not a number, but a limit of detection. `skcovprec krige` "
                f"reads one with its number, such as <0.5, as a censored {option('value')}. "
                "Elsewhere put a number in its place, such as half of a lower limit. Dropping "
                "such values would bias the map."
            )
        if (detected := _unqualified(cell)) is not None:
            return self._number(detected[0], mark)
        if re.search("[°º′″]", cell):
            raise ValueError(
                f"{self.about(cell)} is not a number, nor degrees such as 48°51'24\"N or -2.35. "
                "Correct it. Minutes and seconds run to 60, and the sides are N, S, E and W."
            )
        if (found := _QUALIFIED.fullmatch(cell)) and is_number(found[2]):
            raise ValueError(
                f"{self.about(cell)} is not a number. Write the number alone, or if it is a limit "
                f"of detection, as <{found[2]}."
            )
        if truth_values([cell]):
            raise ValueError(
                f"{self.about(cell)} is not a number. Write the whole column as TRUE and FALSE, "
                f"or as 1 and 0. For other words, give {option('family', 'classes')}."
            )
        raise ValueError(
            f"{self.about(cell)} is not a number. Correct it, or if it marks a missing value, "
            f"give it as {option('nodata')}."
        )

    def numbers(self, mark: str, nodata: Sequence[str]) -> Floats:
        """The values, with NaN for the missing ones. A trace is zero, as in records of rain."""
        values = None
        if mark == "." and "_" not in "".join(self.cells):
            with suppress(ValueError):
                values = np.array(self.cells, dtype=float)
        if values is None:
            known = truth_values(self.cells, nodata)
            known = known or {cell: 0.0 for cell in {*self.cells} if is_trace(cell)}
            known |= dict.fromkeys(nodata, np.nan)
            values = np.array(
                [known[c] if c in known else self._number(c, mark) for c in self.cells]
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
        if LIKELY_CODE.fullmatch(shown):
            rest = values[values != code]
            if len(rest) > 2 and np.abs(rest - code).min() > 0.5 * np.ptp(rest):
                warnings.warn(
                    f"{name} has {len(values) - len(rest):,} value(s) of {shown}, far from the "
                    "rest, which are used as data. If they mark missing values, give "
                    f"{either('nodata', '--nodata')}={shown}.",
                    stacklevel=2,
                )
