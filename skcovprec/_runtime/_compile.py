"""The one way in which inner loops are compiled."""

import logging
from collections.abc import Callable
from typing import Any

from numba import njit
from numba.core import event

from skcovprec._runtime._shield import shielded

# Sums may be reordered and fused, but infinities and NaN keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}
_OPTIONS["no_cfunc_wrapper"] = True


class _Announcer(event.Listener):
    """Explains the wait, once in a process, when one of our loops is not in the cache."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("skcovprec"):
            self.said = True
            logging.getLogger("skcovprec").warning(
                "skcovprec is compiling its inner loops, which takes about 20 s. Later runs "
                "find them in a cache, if there is a place to write one."
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def compiled(loop: Callable[..., Any], **options: Any) -> Any:
    """Compile `loop` at its first call, cached on disk where there is a writable place."""
    try:
        return shielded(njit(cache=True, **_OPTIONS, **options)(loop))
    except RuntimeError:
        return shielded(njit(**_OPTIONS, **options)(loop))


def borrowing(loop: Callable[..., Any]) -> Any:
    """As `compiled`, for a short loop that allocates nothing and returns no array.

    It counts no references to its arguments. Threads would contend for those counts.
    """
    return compiled(loop, _nrt=False)


def inlined(step: Callable[..., Any]) -> Any:
    """Compile `step` as a part of the loops that call it, with no call overhead."""
    return njit(forceinline=True, no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(step)
