"""The progress bar of `verbose=True`."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_bar: ContextVar[Any] = ContextVar("bar", default=None)


@contextmanager
def progress(title: str, visible: bool) -> Iterator[None]:
    """Show the steps that the enclosed code reports through `advance`."""
    if not visible:
        yield
        return
    from tqdm import tqdm

    with tqdm(desc=title, unit=" steps") as bar:
        token = _bar.set(bar)
        try:
            yield
        finally:
            _bar.reset(token)


def advance(stage: str) -> None:
    """Count one step of `stage`."""
    if (bar := _bar.get()) is not None:
        bar.set_postfix_str(stage, refresh=False)
        bar.update()
