"""The one way in which inner loops are compiled."""

import logging
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property, wraps
from typing import Any

from numba import njit

from skcovprec._runtime._fingerprint import field_names, fingerprint
from skcovprec._runtime._shield import shielded

# Sums may be reordered and fused, but infinities and NaN keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}
_OPTIONS["no_cfunc_wrapper"] = True
_INLINED = {"forceinline": True, "no_cpython_wrapper": True, "_nrt": False}
# They only save time, and Numba's manual does not have them.
_UNDOCUMENTED = {"no_cfunc_wrapper", "no_cpython_wrapper", "_nrt"}


def _known(options: dict[str, Any]) -> dict[str, Any]:
    """The options, without any undocumented ones that this Numba may refuse."""
    try:
        from numba.core.cpu import CPUTargetOptions

        unknown = {name for name in _UNDOCUMENTED if not hasattr(CPUTargetOptions, name)}
    except ImportError:
        unknown = _UNDOCUMENTED
    return {name: value for name, value in options.items() if name not in unknown}


@cache
def _explain_the_wait() -> None:
    logging.getLogger("skcovprec").warning(
        "skcovprec is compiling its inner loops, which takes about 20 s. Later runs find them in "
        "a cache, if there is a place to write one. `skcovprec compile` fills it ahead of need."
    )


class _OptionalCache:
    """One loop's cache on disk. If it is full, unreadable or damaged, that costs only time.

    So does a change to the parts of Numba that this uses, none of which is public.
    """

    def __init__(self, loop: Callable[..., Any], options: dict[str, Any], no_cache: Any) -> None:
        self._loop, self._options, self._disk = loop, options, no_cache
        self._ready: dict[Any, Any] = {}
        with suppress(Exception):  # There may be no writable place.
            from numba.core.caching import FunctionCache

            self._disk = FunctionCache(loop)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._disk, name)

    @cached_property
    def _sources(self) -> str:
        """It waits for the first call, when the steps further down the loop's file exist."""
        return fingerprint(self._loop, self._options)

    def _key(self, signature: Any) -> Any:
        """What Numba files the code under, in place of the signature alone."""
        return self._sources, field_names(getattr(signature, "args", signature)), signature

    def _read(self, key: Any, context: Any) -> Any:
        """Numba would first load all that its compiler knows, which takes a third of a second."""
        try:
            from numba.core.runtime import rtsys

            rtsys.initialize(context)
            return self._disk._load_overload(key, context)
        except Exception:
            return self._disk.load_overload(key, context)

    def read_ahead(self, dispatcher: Any) -> None:
        """Hold all that is on disk, until it is asked for. Nothing is compiled."""
        with suppress(Exception):
            from numba.core.compiler_lock import global_compiler_lock

            with global_compiler_lock:
                for key, *_ in self._disk._cache_file._load_index():
                    is_current = key[0] == self._sources
                    if is_current and key not in self._ready and key[2] not in dispatcher.overloads:
                        self._ready[key] = self._read(key, dispatcher.targetctx)

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Unpickling a damaged file can raise nearly anything.
        with suppress(Exception):
            key = self._key(signature)
            if (found := self._ready.get(key) or self._read(key, context)) is not None:
                return found
        _explain_the_wait()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            self._disk.save_overload(self._key(signature), result)
        except Exception:
            # Numba writes the index first, so it may now name the code of an older source.
            with suppress(OSError, AttributeError):
                os.remove(self._disk._cache_file._index_path)


def _interpreted(loop: Callable[..., Any]) -> Any:
    """`loop` as Python runs it, which it cannot if the loop has SIMD or BLAS instructions."""

    @wraps(loop)
    def run(*arguments: Any, **named: Any) -> Any:
        try:
            return loop(*arguments, **named)
        except NotImplementedError as error:
            raise RuntimeError(
                "This needs skcovprec's compiled loops, which NUMBA_DISABLE_JIT turns off. Unset "
                "that variable, or keep to small data and solver='dense'."
            ) from error

    return run


def compiled(loop: Callable[..., Any], **options: Any) -> Any:
    """Compile `loop` at its first call, cached on disk where that is possible."""
    dispatcher = njit(**_known(_OPTIONS | options))(loop)
    if dispatcher is loop:
        return _interpreted(loop)
    if hasattr(dispatcher, "_cache"):
        dispatcher._cache = _OptionalCache(loop, _OPTIONS | options, dispatcher._cache)
    return shielded(dispatcher)


def borrowing(loop: Callable[..., Any]) -> Any:
    """As `compiled`, for a short loop that allocates nothing and returns no array.

    It counts no references to its arguments. Threads would contend for those counts.
    """
    return compiled(loop, _nrt=False)


def inlined(step: Callable[..., Any]) -> Any:
    """Compile `step` as a part of the loops that call it, with no call overhead."""
    return njit(**_known(_OPTIONS | _INLINED))(step)


def cache_folder() -> str | None:
    """The folder under which compiled loops are kept, or None if there is no writable one."""
    path = getattr(getattr(compiled(_known), "_cache", None), "cache_path", None)
    return path and os.path.dirname(path).removesuffix(os.sep + "_runtime")
