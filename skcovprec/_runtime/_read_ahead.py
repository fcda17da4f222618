"""Reading the cache of compiled loops on a spare core, during the serial start of a fit."""

import time
from threading import Thread
from typing import Any

from skcovprec._runtime._parallel import has_workers, n_threads

_waiting: list[Any] = []


def usual(dispatcher: Any) -> Any:
    """Mark a compiled loop that most large fits call, and that takes long to read."""
    if hasattr(dispatcher, "_cache"):  # With NUMBA_DISABLE_JIT it is a plain function.
        _waiting.append(dispatcher)
    return dispatcher


def _read(dispatchers: list[Any]) -> None:
    for dispatcher in dispatchers:
        dispatcher._cache.read_ahead(dispatcher)
        time.sleep(1e-3)  # The fit may be waiting for the compiler's lock.


def read_ahead() -> None:
    """Start on the `usual` loops, once. A worker forked meanwhile would inherit a held lock."""
    if _waiting and n_threads() > 1 and not has_workers():
        dispatchers, _waiting[:] = _waiting[:], []
        Thread(target=_read, args=[dispatchers], daemon=True).start()
