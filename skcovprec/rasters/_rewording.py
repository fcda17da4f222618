"""An estimator's messages, for a user who never saw the rows of its `X`."""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from skcovprec._runtime._typing import Floats

_ROW = re.compile(r"\brow\s+(\d+)\b(\s+\([^)]*\))?")
_TWO_ROWS = re.compile(r"\brows (\d+) and (\d+)\b")


def with_rows_named(text: str, name: Callable[[int], str], y: Floats) -> str:
    """`name` says where a row came from. A value that is quoted beside a row is taken from `y`."""

    def named(found: re.Match[str]) -> str:
        row = int(found[1])
        return name(row) + (f" ({y[row]:g})" if found[2] else "")

    return _ROW.sub(named, _TWO_ROWS.sub(r"row \1 and row \2", text))


def cell_name(labels: list[str], axes: tuple[Any, ...], index: Iterable[int]) -> str:
    """By its coordinate on each of the `axes`, the last first."""
    parts = [f"{x}={axis[i]:.10g}" for x, axis, i in zip(labels, axes, index, strict=True)]
    return "the cell " + " ".join(parts[::-1])


@contextmanager
def reworded(reword: Callable[[str], str]) -> Iterator[None]:
    """Pass each warning and `ValueError` through `reword`. A warning left empty is dropped."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield
    except ValueError as error:
        if (text := reword(str(error))) == str(error):
            raise
        raise ValueError(text) from error
    finally:
        for each in caught:
            if text := reword(str(each.message)):
                warnings.warn(text, each.category, stacklevel=3)
