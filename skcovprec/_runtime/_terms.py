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
    row: Callable[[int], str] | None = None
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
    outer = _terms().row or "row {}".format
    return in_terms(row=lambda k: outer(int(rows[k])))


def row_name(row: int) -> str:
    return (_terms().row or "row {}".format)(int(row))


def row_names(first: int, second: int) -> str:
    if _terms().row is None:
        return f"rows {first} and {second}"
    return f"{row_name(first)} and {row_name(second)}"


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
