"""Threads that share out lists of work, in which the thread that asks takes part."""

from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import Context
from threading import Condition, Thread
from typing import Any


class _Batch:
    """The `number` of a batch is above those of the batches that it is nested in."""

    def __init__(self, number: int, task: Callable[[Any], Any], items: Sequence[Any]) -> None:
        self.number, self.task = number, task
        self.waiting, self.unfinished = deque(enumerate(items)), len(items)
        self.results: list[Any] = [None] * len(items)
        self.errors: dict[int, BaseException] = {}


class Pool:
    """`count` threads, of which the caller is one. Tasks run in a context that `prepare` has set.

    Waking a thread takes as long as many a task does. So the caller starts at once, and no thread
    sleeps while there is work that it can take, such as that of a task which another is running.
    """

    def __init__(self, count: int, prepare: Callable[["Pool"], Any]) -> None:
        self.count, self._prepare = count, prepare
        self._changed, self._closed, self._n_batches = Condition(), False, 0
        self._open: list[_Batch] = []
        self._threads: list[Thread] = []

    def _context(self) -> Context:
        context = Context()
        context.run(self._prepare, self)
        return context

    def _run_next(self, batch: _Batch) -> None:
        """The lock is held before and after, and released for the task."""
        k, item = batch.waiting.popleft()
        self._changed.release()
        try:
            batch.results[k] = batch.task(item)
        except Exception as error:
            batch.errors[k] = error
        except BaseException as error:  # Ctrl-C, which must not wait for other threads.
            batch.errors[k] = error
            raise
        finally:
            self._changed.acquire()
            batch.unfinished -= 1
            if batch.errors:  # The rest is of no use.
                batch.unfinished -= len(batch.waiting)
                batch.waiting.clear()
            if not batch.unfinished:
                self._changed.notify_all()

    def _take_or_wait(self, first: int) -> None:
        """Run an item of the earliest batch from number `first` on, or else wait for a change."""
        if batch := next((x for x in self._open if x.waiting and x.number >= first), None):
            self._run_next(batch)
        else:
            self._changed.wait(0.1)  # On Windows, a wait without end is deaf to Ctrl-C.

    def _serve(self) -> None:
        with self._changed:
            while not self._closed:
                with suppress(BaseException):  # The thread that asked raises it.
                    self._take_or_wait(0)

    def _work_through(self, task: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        with self._changed:
            self._n_batches += 1
            self._open.append(batch := _Batch(self._n_batches, task, items))
            try:
                while len(self._threads) < self.count - 1 and not self._closed:
                    thread = Thread(target=self._context().run, args=[self._serve])
                    thread.start()
                    self._threads.append(thread)
                self._changed.notify_all()
                while batch.unfinished and not self._closed:
                    self._take_or_wait(batch.number)
            finally:
                self._open.remove(batch)
        if batch.errors:
            raise batch.errors[min(batch.errors)]
        if batch.unfinished:
            raise KeyboardInterrupt  # It has closed the pool, and this task's result is dropped.
        return batch.results

    def map(self, task: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """`[task(item) for item in items]`. Tasks may call it too."""
        return self._context().run(self._work_through, task, items)

    def close(self, wait: bool) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        for thread in self._threads if wait else ():
            thread.join()
