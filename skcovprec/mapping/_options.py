"""The options of `krige` and `fill`, from text or from values.

Nothing heavy is imported here, so that the command's help and its typos are quick.
"""

import json
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

ESTIMATORS = {
    "auto": "AutoKriging",
    "exact": "DifferenceFilterGP",
    "tapered": "TaperedMLE",
    "circulant": "CirculantEmbeddingGP",
    "markov": "TaylorMaternGMRF",
    "local": "LocalKriging",
}
KERNELS = ("exponential", "matern", "matern32", "matern52", "gaussian", "spherical", "power")
FAMILIES = (
    *("gaussian", "student-t", "poisson", "negative-binomial"),
    *("binomial", "gamma", "tweedie", "classes"),
)
CHOICES = {
    "estimator": tuple(ESTIMATORS),
    "family": FAMILIES,
    "trend": ("none", "constant", "linear", "quadratic", "learned"),
    "warp": ("auto", "none", "log", "boxcox", "normal-score"),
    "error_bars": ("local", "model"),
    "outliers": ("downweight", "keep"),
}
MOST_GRID_CELLS = 25_000_000
MOST_RASTER_CELLS = 2_000_000_000
_FILE_NAME = re.compile(r"[/\\]|\.[A-Za-z]\w{0,3}(:|$)")


@dataclass(frozen=True)
class Covariate:
    """A column of the table, or the raster at `path`, or in memory, with its band or `variable`."""

    name: str
    path: Any = None
    variable: str | None = None


@dataclass(frozen=True)
class Distance:
    """Without a `unit`, it is in that of the coordinates."""

    size: float
    unit: str


def _items(given: Any) -> list[Any]:
    """Text has commas between them."""
    if isinstance(given, str):
        return given.split(",")
    return list(given) if isinstance(given, Iterable) else [given]


def _names(given: Any) -> list[str]:
    if not all(names := [str(name).strip() for name in _items(given)]):
        raise ValueError(f"{given!r} has an empty name")
    return names


def _floats(given: Any, valid: Callable[[float], bool], needs: str) -> list[float]:
    try:
        numbers = [float(number) for number in _items(given)]
    except (TypeError, ValueError):
        numbers = [math.nan]
    if not all(map(valid, numbers)):
        raise ValueError(f"needs {needs}, not {given!r}")
    return numbers


def _bounds(given: Any) -> tuple[float | None, ...]:
    needs = "the least and the greatest value, such as 0,100, of which either may be left out"
    ends = [None if str(x).strip().lower() in ("", "none") else x for x in _items(given)]
    if given == "none":
        return None, None
    numbers = _floats([x for x in ends if x is not None], lambda x: not math.isnan(x), needs)
    if len(ends) != 2 or numbers != sorted({*numbers}):
        raise ValueError(f"needs {needs}, not {given!r}")
    return tuple(None if x is None or math.isinf(float(x)) else float(x) for x in ends)


def _source(given: Any, name: str) -> Any:
    """A path as text, or else an object in memory."""
    if isinstance(given, str | os.PathLike):
        return os.fspath(given)
    from skcovprec.io._in_memory import InMemory

    return InMemory(given, name)


def _covariate(text: str) -> Covariate:
    name, _, path = (part.strip() for part in text.partition("="))
    exists = os.path.exists(os.path.expanduser(path))
    if not (name and (exists or _FILE_NAME.search(path))):  # A column's name may hold a "=" too.
        return Covariate(text)
    file, _, variable = path.rpartition(":")
    return Covariate(name, path) if exists or len(file) < 2 else Covariate(name, file, variable)


def _covariates(given: Any) -> list[Covariate]:
    if isinstance(given, Covariate):
        return [given]
    given = os.fspath(given) if isinstance(given, os.PathLike) else given
    if isinstance(given, str):
        whole = _covariate(given)  # The name of a file may hold a comma.
        is_one_file = whole.path and "," not in whole.name and os.path.exists(whole.path)
        return [whole] if is_one_file else list(map(_covariate, _names(given)))
    if isinstance(given, Mapping):
        return [Covariate(str(name), _source(raster, str(name))) for name, raster in given.items()]
    if hasattr(given, "dims") and given.name:
        return _covariates({given.name: given})
    if hasattr(given, "dims") or not isinstance(given, Iterable):
        raise ValueError("needs names of columns, or rasters by name, as in {'height': dem}")
    return [c for x in given for c in ([_covariate(x)] if isinstance(x, str) else _covariates(x))]


def _distance(given: Any) -> Distance:
    if isinstance(given, Distance):
        return given
    found = re.fullmatch(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([a-zA-Z]*)\s*", str(given))
    if not (found and 0 < float(found[1]) < math.inf):
        raise ValueError(f"needs a positive distance such as 300 or 5km, not {given!r}")
    return Distance(float(found[1]), found[2])


def _count(least: int) -> Callable[[Any], int]:
    def parse(given: Any) -> int:
        if not (str(given).isdecimal() and least <= int(given) < 2**31):
            raise ValueError(f"needs a whole number from {least}, not {given!r}")
        return int(given)

    return parse


def _pairs(given: Any, read: Callable[[str], Any] = str) -> list[tuple[str, Any]]:
    if not isinstance(given, str):
        return list(dict(given).items())
    name, equals, value = given.partition("=")
    if not (name and equals):
        raise ValueError(f"needs NAME=VALUE, not {given!r}")
    return [(name, read(value))]


def _literal(text: str) -> Any:
    try:
        return json.loads({"none": "null"}.get(text.lower(), text.lower()))
    except ValueError:
        return text


def _estimator(given: Any) -> str:
    text = str(given).lower()
    return {kind.lower(): name for name, kind in ESTIMATORS.items()}.get(text, text)


def _kernels(given: Any) -> list[str]:
    names = [name.lower() for name in _names(given)]
    if unknown := set(names).difference(KERNELS):
        raise ValueError(f"{min(unknown)!r} is not one of {', '.join(KERNELS)}")
    return names


PARSERS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(["coords", "classes", "keep", "times", "nondetects"], _names),
    **dict.fromkeys(["neighbors", "jobs", "suggest"], _count(1)),
    **dict.fromkeys(["draws", "seed"], _count(0)),
    **dict.fromkeys(["noise", "exposure", "variable", "sheet", "at_sheet", "within_layer"], str),
    **dict.fromkeys(["model", "output", "plot", "save_model", "report"], os.fspath),
    **dict.fromkeys(["by", "weight"], str),
    "chunk": _count(16),
    "estimator": _estimator,
    "family": lambda name: str(name).lower(),
    "kernel": _kernels,
    "bounds": _bounds,
    "covariates": _covariates,
    "max_distance": _distance,
    "set": lambda given: _pairs(given, _literal),
    "select": lambda given: [(name, str(label)) for name, label in _pairs(given)],
    "nodata": lambda given: [given] if isinstance(given, str) else list(map(str, _items(given))),
    "cell": lambda x: _floats(x, lambda n: 0 < n < math.inf, "positive sizes such as 40 or 0.5"),
    "max_lag": lambda x: _floats([x], lambda n: 0 < n < math.inf, "a positive distance")[0],
    "above": lambda x: _floats(x, math.isfinite, "numbers, such as 100,500"),
    "quantiles": lambda x: _floats(x, lambda n: 0 < n < 1, "levels between 0 and 1, such as 0.9"),
}
"""Each reads the command's text, a caller's values, and what it has itself returned."""

_LISTS = [
    "covariates",
    "classes",
    "keep",
    "nondetects",
    "set",
    "select",
    "nodata",
    "above",
    "quantiles",
    "values",
]
_OF_ONE_FUNCTION = [
    *("at", "at_crs", "noise", "exposure", "gaps", "across", "chunk", "scheduler"),
    *("barriers", "lines", "by", "weight", "block", "suggest", "report"),
]


class Options(SimpleNamespace):
    """The keywords of `krige` or `fill`, in one form each. `input` is the table or the raster.

    A run settles some of them as it reads. `values` then name the columns of a cokriging. `log`
    stays true only if the model has no warp of its own, and must be given logarithms.
    `command` is the command or the call, and `warned` has the warnings so far.
    """

    @classmethod
    def read(cls, **given: Any) -> "Options":
        options = cls(**dict.fromkeys(_OF_ONE_FUNCTION), **{name: [] for name in _LISTS})
        for name, value in given.items():
            if value is None:
                value = getattr(options, name, None)
            elif name in ("input", "at", "within", "barriers"):
                label = name if name != "input" else "data" if "value" in given else "raster"
                files = name == "input" and isinstance(value, list | tuple)
                value = list(map(os.fspath, value)) if files else _source(value, label)
            elif name in PARSERS:
                try:
                    value = PARSERS[name](value)
                except ValueError as error:
                    raise ValueError(f"{name}: {error}.") from None
            if name in CHOICES and value not in (None, *CHOICES[name]):
                raise ValueError(f"{name} must be one of {CHOICES[name]}; got {given[name]!r}.")
            setattr(options, name, value)
        options.hull = options.within == "hull" and not os.path.exists("hull")
        return options

    def changed(self, **changes: Any) -> "Options":
        return Options(**vars(self) | changes)
