"""What is borrowed from scikit-learn's private modules, with stand-ins in case it moves."""

import math
from collections.abc import Callable
from importlib import import_module
from numbers import Integral, Real
from typing import Any

import numpy as np


def _borrowed(module: str, name: str, stand_in: Any) -> Any:
    try:
        return getattr(import_module(f"sklearn.utils.{module}"), name)
    except (ImportError, AttributeError):
        return stand_in


def _values_that(test: Callable[[Any], bool], description: str) -> type:
    """A class whose instances are the values that pass the test. A class is a constraint too."""
    meta = type("Constraint", (type,), {"__instancecheck__": lambda _, value: test(value)})
    return meta(description, (), {"__module__": "builtins"})


def _interval(kind: Any, left: float | None, right: float | None, *, closed: str) -> type:
    low, high = -math.inf if left is None else left, math.inf if right is None else right
    ends = [end for end, side in ((low, "left"), (high, "right")) if closed in (side, "both")]
    return _values_that(
        lambda value: isinstance(value, kind) and (low < value < high or value in ends),
        f"{kind.__name__} from {low} to {high}",
    )


def _options(options: set[str]) -> type:
    description = f"str among {sorted(options)}"
    return _values_that(lambda value: isinstance(value, str) and value in options, description)


def _has_methods(names: list[str]) -> type:
    return _values_that(lambda value: all(hasattr(value, n) for n in names), f"object with {names}")


def _n_rows(X: Any) -> int:
    return int((X.shape if hasattr(X, "shape") else np.asarray(X, object).shape)[0])


_FRACTIONAL = _values_that(lambda v: isinstance(v, Real) and not isinstance(v, Integral), "float")

Interval = _borrowed("_param_validation", "Interval", _interval)
StrOptions = _borrowed("_param_validation", "StrOptions", _options)
HasMethods = _borrowed("_param_validation", "HasMethods", _has_methods)
Hidden = _borrowed("_param_validation", "Hidden", lambda constraint: constraint)
RealNotInt = _borrowed("_param_validation", "RealNotInt", _FRACTIONAL)
num_samples = _borrowed("validation", "_num_samples", _n_rows)
