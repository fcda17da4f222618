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
    value: Callable[[int], float] | None = None
    command: bool = False
    mapping: bool = False
    line: str = ""


_current: ContextVar[_Terms | None] = ContextVar("terms", default=None)


def _terms() -> _Terms:
    return _current.get() or _Terms()


@contextmanager
def in_terms(**changes: Any) -> Iterator[None]:
    """Within it, `row(k)` says where row k came from, and `value(k)` what the user gave there.

    With `command`, settings are flags, and with `mapping` the keywords of `krige` and `fill`.
    `line` is the command as it was typed.
    """
    token = _current.set(replace(_terms(), **changes))
    try:
        yield
    finally:
        _current.reset(token)


def among_rows(rows: Sequence[int] | Any) -> Any:
    """A context for work on some of the rows, whose row k is `rows[k]` to the user."""
    row, value = _terms().row, _terms().value
    return in_terms(row=lambda k: row(int(rows[k])), value=value and (lambda k: value(rows[k])))


def command_line() -> str:
    return _terms().line


def row_name(row: int) -> str:
    return _terms().row(int(row))


def row_and_values(row: int, values: Sequence[float] | Any) -> str:
    """As in "row 3 (0.5)". The user's own value replaces `values` that were derived from it."""
    given = _terms().value
    return f"{row_name(row)} ({', '.join(f'{x:g}' for x in ([given(row)] if given else values))})"


def row_names(first: int, second: int) -> str:
    """As in "rows 3 and 7". Names of more than a word and a number are each given in full."""
    a, b = row_name(first).split(), row_name(second).split()
    return " ".join([f"{a[0]}s", a[1], "and", b[1]] if len(a) == len(b) == 2 else [*a, "and", *b])


def setting(name: str, *values: Any) -> str:
    """A parameter with one of `values`: "warp='log' or 'boxcox'", or "--warp log or boxcox"."""
    if name in _FLAGS or not (_terms().command or _terms().mapping):
        return option(name, *values)
    in_python = f"set={{{name!r}: {' or '.join(map(repr, values))}}}"
    return either(in_python, f"--set {name}={' or '.join(map(_typed, values))}")


def _typed(value: Any) -> str:
    if isinstance(value, tuple | list):
        return ",".join("" if x is None else _typed(x) for x in value)
    text = f"{value:g}" if isinstance(value, float) else str(value)
    return repr(text) if " " in text else text


def option(name: str, *values: Any) -> str:
    """A keyword of `krige`, `fill` or a reader, or its flag, with any of `values`."""
    if _terms().command:
        words = " or ".join(_typed(x) for x in values if x is not True)
        return f"--{name.replace('_', '-')} {words}".rstrip()
    return f"{name}={' or '.join(map(repr, values))}" if values else f"`{name}`"


def either(in_python: str, in_the_command: str) -> str:
    """For a remedy that is worded differently in the two."""
    return in_the_command if _terms().command else in_python
