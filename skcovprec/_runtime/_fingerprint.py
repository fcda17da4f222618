"""A digest of all that goes into the machine code of a compiled loop.

Numba builds the steps that a loop calls, and the constants that it reads, into the loop's code,
but judges its cache by the loop's own file alone.
"""

import inspect
from collections.abc import Callable, Iterator
from functools import cache
from hashlib import sha256
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np


@cache
def _file_digest(path: str) -> str:
    try:
        return sha256(Path(path).read_bytes()).hexdigest()
    except OSError:  # A frozen program has no sources.
        return ""


def _names(code: CodeType) -> list[str]:
    inner = (name for c in code.co_consts if isinstance(c, CodeType) for name in _names(c))
    return [*code.co_names, *inner]


def _used_by(function: FunctionType) -> list[Any]:
    """Its code, defaults and closure, and the globals that it names, in modules too."""
    names = _names(function.__code__)
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    for module in used:  # This reaches the modules that are added on the way.
        if isinstance(module, ModuleType) and _is_own(module.__name__):
            found = [vars(module)[name] for name in names if name in vars(module)]
            used += [value for value in found if not any(value is known for known in used)]
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    return [function.__code__, function.__defaults__, *cells, *used]


def _is_own(module: str | None) -> bool:
    return str(module).partition(".")[0] == "skcovprec"


def _described(value: Any, home: str, seen: set[Any]) -> Iterator[Any]:
    """Texts and numbers that are the same in every process. Other libraries are only named."""
    if callable(value) and not isinstance(value, type):
        value = inspect.unwrap(value)  # The Python function of a compiled step or an intrinsic.
    parts: Any = ()
    if value is None or isinstance(value, Number | str | bytes | np.generic | np.dtype):
        yield value
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, tuple | list | frozenset):
        yield len(value), getattr(value, "_fields", None)
        parts = sorted(value, key=repr) if isinstance(value, frozenset) else value
    elif isinstance(value, CodeType):
        # The code in memory counts as well as its file, which may have changed since the import.
        yield value.co_code, value.co_names, _file_digest(value.co_filename)
        parts = value.co_consts
    else:
        name = getattr(value, "__name__", None) or getattr(value, "name", None)
        yield name if isinstance(name, str) else type(value).__name__
        if isinstance(value, type):
            yield getattr(value, "_fields", None)
        elif isinstance(value, FunctionType) and value not in seen:
            seen.add(value)
            parts = _used_by(value) if value.__module__ == home or _is_own(value.__module__) else ()
    for part in parts:
        yield from _described(part, home, seen)


def fingerprint(loop: Callable[..., Any], options: dict[str, Any]) -> str:
    """It changes with the `options`, and with any file or constant that `loop` uses."""
    settings = [(k, frozenset(v) if isinstance(v, set) else v) for k, v in sorted(options.items())]
    described = list(_described([loop, settings], loop.__module__, set()))
    return sha256(repr(described).encode()).hexdigest()


def field_names(kinds: Any) -> tuple[Any, ...]:
    """Those of the named tuples among Numba's types, which compare equal in any order of fields."""
    return tuple(
        (tuple(getattr(kind, "fields", None) or ()), field_names(getattr(kind, "types", ())))
        for kind in kinds
    )
