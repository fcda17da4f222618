"""Keeping Ctrl-C out of Numba's compiler, which an exception would leave broken for good."""

from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import partial
from threading import Thread, current_thread, main_thread
from typing import Any


def _aside(task: Callable[..., Any], *arguments: Any) -> Any:
    """`task(*arguments)`. Ctrl-C ends the wait for it, and leaves it to finish on its own."""
    if current_thread() is not main_thread():  # No signal is raised in any other.
        return task(*arguments)
    outcome: Future[Any] = Future()

    def run() -> None:
        try:
            outcome.set_result(task(*arguments))
        except BaseException as error:
            outcome.set_exception(error)

    Thread(target=run, daemon=True).start()
    while not outcome.done():  # On Windows, a wait without end is deaf to Ctrl-C.
        wait([outcome], timeout=0.1)
    return outcome.result()


def shielded(dispatcher: Any) -> Any:
    """A Numba function, which from now on compiles and reads its cache off the main thread."""
    if hasattr(dispatcher, "compile"):
        dispatcher.compile = partial(_aside, dispatcher.compile)
    return dispatcher
