"""How messages name a row or a setting, which depends on how the user gave them.

A user of the command knows lines and flags, and one who fills a raster knows cells.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

_FLAGS = {"warp", "bounds", "outliers", "family", "error_bars"}  # The others go through --set.


@dataclass(frozen=True)
class _Terms:
    row: Callable[[int], str] = "row {}".format
    command: bool = False


_current: ContextVar[_Terms | None] = ContextVar("terms", default=None)


def _terms() -> _Terms:
    return _current.get() or _Terms()


@contextmanager
def in_terms(**changes: Any) -> Iterator[None]:
    """Within it, `row(k)` says where row k came from, and with `command` settings are flags."""
    token = _current.set(replace(_terms(), **changes))
    try:
        yield
    finally:
        _current.reset(token)


def among_rows(rows: Sequence[int] | Any) -> Any:
    """A context for work on some of the rows, whose row k is `rows[k]` to the user."""
    outer = _terms().row
    return in_terms(row=lambda k: outer(int(rows[k])))


def row_name(row: int) -> str:
    return _terms().row(int(row))


def row_names(first: int, second: int) -> str:
    """As in "rows 3 and 7". Names of more than a word and a number are each given in full."""
    a, b = row_name(first).split(), row_name(second).split()
    return " ".join([f"{a[0]}s", a[1], "and", b[1]] if len(a) == len(b) == 2 else [*a, "and", *b])


def setting(name: str, *values: Any) -> str:
    """A parameter with one of `values`: "warp='log' or 'boxcox'", or "--warp log or boxcox"."""
    if not _terms().command:
        return f"{name}={' or '.join(map(repr, values))}"
    words = (",".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in values)
    flag = f"--{name.replace('_', '-')} " if name in _FLAGS else f"--set {name}="
    return flag + " or ".join(words)


def either(in_python: str, in_the_command: str) -> str:
    """For a remedy that is worded differently in the two."""
    return in_the_command if _terms().command else in_python
