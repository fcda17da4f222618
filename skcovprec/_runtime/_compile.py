"""The one way in which inner loops are compiled."""

import logging
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache, NullCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

from skcovprec._runtime._shield import shielded

# Sums may be reordered and fused, but infinities and NaN keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}
_OPTIONS["no_cfunc_wrapper"] = True


@cache
def _explain_the_wait() -> None:
    logging.getLogger("skcovprec").warning(
        "skcovprec is compiling its inner loops, which takes about 20 s. Later runs "
        "find them in a cache, if there is a place to write one."
    )


class _OptionalCache:
    """One loop's cache on disk. If it is full, unreadable or damaged, that costs only time."""

    def __init__(self, loop: Callable[..., Any]) -> None:
        try:
            self._disk = FunctionCache(loop)
        except (RuntimeError, OSError):  # There is no writable place.
            self._disk = NullCache()
        self._ready: dict[Any, Any] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._disk, name)

    def _read(self, signature: Any, context: Any) -> Any:
        """Numba would first load all that its compiler knows, which takes a third of a second."""
        try:
            rtsys.initialize(context)
            return self._disk._load_overload(signature, context)
        except Exception:  # These are not public, and may change.
            return self._disk.load_overload(signature, context)

    def read_ahead(self, dispatcher: Any) -> None:
        """Hold all that is on disk, until it is asked for. Nothing is compiled."""
        with suppress(Exception), global_compiler_lock:
            for signature, *_ in self._disk._cache_file._load_index():
                if signature not in self._ready and signature not in dispatcher.overloads:
                    self._ready[signature] = self._read(signature, dispatcher.targetctx)

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Unpickling a damaged file can raise nearly anything.
        with suppress(Exception):
            if (found := self._ready.get(signature) or self._read(signature, context)) is not None:
                return found
        _explain_the_wait()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            self._disk.save_overload(signature, result)
        except Exception:
            # Numba writes the index first, so it may now name the code of an older source.
            with suppress(OSError):
                os.remove(self._disk._cache_file._index_path)


def compiled(loop: Callable[..., Any], **options: Any) -> Any:
    """Compile `loop` at its first call, cached on disk where that is possible."""
    dispatcher = njit(**_OPTIONS, **options)(loop)
    if dispatcher is not loop:  # With NUMBA_DISABLE_JIT it is the plain function.
        dispatcher._cache = _OptionalCache(loop)
    return shielded(dispatcher)


def borrowing(loop: Callable[..., Any]) -> Any:
    """As `compiled`, for a short loop that allocates nothing and returns no array.

    It counts no references to its arguments. Threads would contend for those counts.
    """
    return compiled(loop, _nrt=False)


def inlined(step: Callable[..., Any]) -> Any:
    """Compile `step` as a part of the loops that call it, with no call overhead."""
    return njit(forceinline=True, no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(step)
