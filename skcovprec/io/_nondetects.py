"""The values of a laboratory's table that are limits of detection, however it marks them."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from skcovprec._labels import LIKELY_CODE, is_missing
from skcovprec._runtime._terms import option
from skcovprec._runtime._typing import Bools, Floats
from skcovprec.geometry._coordinate_names import words_of
from skcovprec.io._numbers import is_number, side_of, truth_values
from skcovprec.io._table import Table

_CENSORED = {"censored", "cens", "cen", "nondetect", "nondetects", "nd", "bdl", "below", "non"}
_DETECTED = {"detect", "detected"}
_LIMITS = {"limit", "lod", "loq", "dl", "mdl", "rl", "pql"}
_RESULTS = {"result", "value", "concentration", "conc"}
_FLAGS = {"qualifier", "qualifiers", "qual", "q", "flag", "remark", "sign", "code", "condition"}
_COMMON_WORDS = _CENSORED | _DETECTED | _LIMITS | _RESULTS | _FLAGS | {"detection", "is"}
_MOST_QUALIFIERS = 50  # Different ones in a column. More are names or notes.
_MOST_LIMITS = 6  # Different ones among negative numbers. A survey has a few batches or methods.


@dataclass(frozen=True, eq=False)
class Results:
    """A number and a `side_of` for each row. `inferred` marks were found outside the cells."""

    values: Floats
    sides: Floats
    inferred: str = ""


def _qualifiers(table: Table, k: int, stated: bool) -> Floats | None:
    """The sides that a column gives, if it holds such marks as < and U, or says yes and no."""
    words = words_of(table.names[k])
    is_yes_or_no = stated or words & (_CENSORED | _DETECTED)
    if not is_yes_or_no and table.starts_with_a_number(k):
        return None
    cells = table.texts(k)
    marks = {cell for cell in {*cells} if not is_missing(cell)}
    truths = {m: float(m) for m in marks} if marks <= {"0", "1"} else truth_values(cells)
    if truths and is_yes_or_no:
        censored = bool(words & _CENSORED or not words & _DETECTED)
        return np.array([-2.0 * (truths.get(cell) == censored) for cell in cells])
    if len(marks) > _MOST_QUALIFIERS:
        return None
    sides = {mark: side_of(mark) for mark in marks}
    # A column that is named for qualifiers has others too, which remark on detected values.
    others = [mark for mark, side in sides.items() if side is None]
    if any(map(is_number, others)) or (
        others and not (stated or words & _FLAGS) and {*others} - {*"BDE"}
    ):
        return None
    return np.array([sides.get(cell) or 0 for cell in cells], float)


def _concerns(table: Table, k: int, j: int) -> bool | None:
    """Whether column `k` is named after column `j`, as As_flag is after As, or after another."""
    own = [
        words_of(re.split(r"[(\[]", name)[0], digits=True) - _COMMON_WORDS for name in table.names
    ]
    shared = [len(own[k] & words) * (words != own[k] or i == j) for i, words in enumerate(own)]
    if own[k] and shared[j] == max(shared) > 0:
        return True
    return (
        False
        if any(words and words <= own[k] for i, words in enumerate(own) if i not in (j, k))
        else None
    )


def _look_like_limits(values: Floats, sides: Floats) -> int:
    """How many signs of limits the marked values show: they are extreme, and they recur."""
    marked, rest = values[sides != 0], values[(sides == 0) & ~np.isnan(values)]
    if np.isnan(marked).all():
        return 2
    side = -1 if (sides < 0).any() else 1
    marked = values[(sides * side > 0) & ~np.isnan(values)]
    if not (len(marked) and len(rest)):
        return 0
    extreme = np.median(side * marked) >= np.quantile(side * rest, 0.75)
    return int(extreme) * (1 + (2 * len(np.unique(marked)) <= len(marked)))


def likely_qualifiers(table: Table, j: int, values: Floats) -> list[tuple[bool, int, int, Floats]]:
    """For each column that may qualify column `j`: whether it is named after that, how many signs
    there are that it does, its number, and its sides."""
    found = []
    for k in range(len(table.names)):
        sides = None if k == j else _qualifiers(table, k, stated=False)
        if sides is None or not sides.any() or (named := _concerns(table, k, j)) is False:
            continue
        signs = _look_like_limits(values, sides)
        is_result = bool(words_of(table.names[j]) & _RESULTS)
        if named or signs + is_result + (abs(k - j) == 1) > 1:
            found.append((bool(named), signs + is_result, k, sides))
    return found


def _find_qualifiers(table: Table, j: int, values: Floats) -> tuple[int, Floats] | None:
    """The column that qualifies column `j`. One that may or may not do so gets a warning."""
    if not (found := likely_qualifiers(table, j, values)):
        return None
    named, signs, k, sides = max(found, key=lambda each: each[:2])
    if named or signs > 1:
        return k, sides
    warnings.warn(
        f"The column {table.names[k]!r} holds qualifiers, as on "
        f"{table.row(int(np.flatnonzero(sides)[0]))}, and they are not used. If they mark limits "
        f"of detection in {table.names[j]!r}, give {option('nondetects', table.names[k])}; if "
        f"not, {option('nondetects', 'none')}.",
        stacklevel=2,
    )
    return None


def _negatives_are_limits(table: Table, j: int, values: Floats) -> bool:
    """Whether a few negative numbers stand apart, and the others start where their sizes end."""
    limits, measured = np.unique(-values[values < 0]), values[values >= 0]
    if not 0 < len(limits) <= _MOST_LIMITS or len(np.unique(measured)) < 2 * _MOST_LIMITS:
        return False
    count, least = np.sum(values < 0), measured.min()
    # A value that only dips under zero has no gap about it, and a code is far from the data.
    is_round = all(float(f"{x:.1g}") == x for x in limits)
    is_round &= limits[0] > 5 * np.diff(np.unique(measured)).min()
    recurs = count >= 2 * len(limits)
    if not (recurs or is_round) or least < 0.9 * limits[0] or limits[0] > np.median(measured):
        return False
    may_be_code = any(x in (1, 9) or LIKELY_CODE.fullmatch(f"{-x:g}") for x in limits)
    if (
        recurs
        and least <= 1.5 * limits[0]
        and not (may_be_code and (measured % 1 == 0).all())
        and limits[-1] < measured.max()
    ):
        return True
    warnings.warn(
        f"{count:,} values of {table.names[j]!r} are {' or '.join(f'{-x:g}' for x in limits)}, "
        f"the first on {table.row(int((values < 0).argmax()))}, and all others are positive. They "
        "are used as data. If they are limits of detection, give "
        f"{option('nondetects', 'negative')}; if they are measurements, "
        f"{option('nondetects', 'none')}.",
        stacklevel=2,
    )
    return False


def _find_limits(table: Table, j: int, lacking: Bools) -> Floats:
    """Each row's limit, if a single column is named for those of column `j`."""
    columns = [k for k, name in enumerate(table.names) if k != j and words_of(name) & _LIMITS]
    found: list[Floats] = []
    for concerns in (True, None):
        for k in [] if found else [k for k in columns if _concerns(table, k, j) is concerns]:
            with suppress(ValueError):  # Such as the limit's unit.
                found.append(table.numbers(k))
    return found[0] if len(found) == 1 else np.full(len(lacking), np.nan)


def read_results(table: Table, j: int, hints: Sequence[str] = ()) -> Results:
    """Column `j`, with a limit in place of each non-detect.

    `hints` say what is otherwise found out: "none", "negative", a limit, or the name of a column of
    qualifiers or of limits.
    """
    (values, sides), inferred = table.numbers_or_limits(j), ""
    limits, marks = np.full(len(values), np.nan), np.zeros(len(values))
    for hint in hints:
        if is_number(hint):
            limits = np.where(np.isnan(limits), float(hint), limits)
        elif hint not in ("none", "negative"):
            if (found := _qualifiers(table, k := table.find(hint), stated=True)) is None:
                limits = np.where(np.isnan(own := table.numbers(k)), limits, own)
            else:
                marks = found
    negative = "negative" in hints
    if not (negative or marks.any() or "none" in hints or (sides.any() and not hints)):
        if column := _find_qualifiers(table, j, values):
            marks, inferred = column[1], f"by the column {table.names[column[0]]!r}"
        elif negative := _negatives_are_limits(table, j, values):
            inferred = f"written as negative numbers such as {values[values < 0][0]:g}"
    if negative:
        values, marks = np.abs(values), np.where(values < 0, -2, marks)
    sides = np.where(sides == 0, marks, sides)
    # Beside a qualifier, a zero stands for no number.
    if (lacking := (sides != 0) & (np.isnan(values) | ((marks < 0) & (values == 0)))).any():
        limits = _find_limits(table, j, lacking) if np.isnan(limits).all() else limits
        values = np.where(lacking, limits, values)
        if (lacking := lacking & np.isnan(limits)).any():
            raise ValueError(
                f"{table.path}, {table.row(int(lacking.argmax()))}: {table.names[j]!r} is not a "
                "number, but beyond a limit of detection that is not given, as in "
                f"{lacking.sum():,} row(s). Give the limit, or its column, as in "
                f"{option('nondetects', 0.5)}. Dropping such rows would bias the map."
            )
    return Results(values, sides, inferred)
