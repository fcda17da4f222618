"""The one way in which inner loops are compiled."""

from collections.abc import Callable
from typing import Any

from numba import njit

# Sums may be reordered and fused, but infinities and NaN keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}


def compiled(loop: Callable[..., Any]) -> Any:
    """Compile `loop` at its first call, cached on disk where there is a writable place."""
    try:
        return njit(cache=True, **_OPTIONS)(loop)
    except RuntimeError:
        return njit(**_OPTIONS)(loop)


def inlined(step: Callable[..., Any]) -> Any:
    """Compile `step` as a part of the loops that call it, with no call overhead."""
    return njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(step)
