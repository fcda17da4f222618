"""Running independent pieces of work side by side."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import Context, ContextVar
from functools import cache
from numbers import Integral
from threading import Lock
from typing import TypeVar

from joblib import Parallel, cpu_count, delayed, wrap_non_picklable_objects
from joblib.parallel import MultiprocessingBackend, get_active_backend
from threadpoolctl import ThreadpoolController

from skcovprec._runtime._pool import Pool

Item = TypeVar("Item")
Result = TypeVar("Result")

# A task starts from the defaults, and then learns which pool is its own.
_pool: ContextVar[Pool | None] = ContextVar("pool", default=None)
_own_pool: ContextVar[Pool | None] = ContextVar("own pool", default=None)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _count_threads(n_jobs: int | None) -> int:
    if isinstance(n_jobs, Integral):
        return n_jobs if n_jobs > 0 else max(1, cpu_count() + 1 + n_jobs)
    if not get_active_backend()[0].nesting_level:
        return int(cpu_count())
    # Inside a joblib worker, whose share of the cores joblib has given to BLAS.
    return int(min([cpu_count(), *(library["num_threads"] for library in _blas().info())]))


@contextmanager
def threads(n_jobs: int | None) -> Iterator[None]:
    """Let `thread_map` use `n_jobs` threads, counted as the estimators' parameter is.

    One pool serves the whole block, because a solve makes thousands of calls that each
    last milliseconds, less than `joblib.Parallel` takes to notice that a task is done.
    """
    pool = Pool(_count_threads(n_jobs), _own_pool.set)
    token, patient = _pool.set(pool), True
    try:
        yield
    except KeyboardInterrupt:
        patient = False  # A task may be compiling. What it writes to is dropped anyway.
        raise
    finally:
        _pool.reset(token)
        pool.close(wait=patient)


def n_threads() -> int:
    """The threads that work here can count on. Within a task, that is its own."""
    active = _pool.get()
    return 1 if active is None else active.count


class _SerialBlas:
    """Holds BLAS at one thread while any caller is inside, then restores it."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._callers = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                self._limit = _blas().limit(limits=1)
            self._callers += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.restore_original_limits()


# Idle BLAS threads spin on the cores that our own need, and their number changes rounding.
serial_blas = _SerialBlas()


def thread_map(task: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`[task(item) for item in items]` on the threads of the enclosing `threads` block.

    Cut work into items by its size, never by the number of threads: sums then round the
    same way at any `n_jobs`. Keep an item under a second, so that Ctrl-C is prompt.
    """
    items = list(items)
    active = _pool.get() or _own_pool.get()
    if active is None or active.count == 1 or len(items) < 2:
        return [task(item) for item in items]
    with serial_blas:
        return active.map(task, items)


def has_workers() -> bool:
    """Whether `joblib.parallel_config` has named other processes to work with."""
    backend, n_jobs = get_active_backend()
    if backend.nesting_level or getattr(backend, "supports_sharedmem", False):
        return False
    return backend.effective_n_jobs(backend.default_n_jobs if n_jobs is None else n_jobs) > 1


def _on_worker(task: Callable[[Item], Result], item: Item) -> Result:
    # A forked worker inherits our context, with a pool whose threads did not come along.
    with serial_blas:
        return Context().run(task, item)


def worker_map(
    task: Callable[[Item], Result], items: Iterable[Item], threaded: bool = True
) -> list[Result]:
    """`[task(item) for item in items]` on joblib's workers, such as Dask's, if there are any.

    Otherwise it is `thread_map`; or, unless `threaded`, a loop that leaves the threads to
    each task. A task must pickle and change nothing, and an item carries its own seed.
    """
    items = list(items)
    if len(items) > 1 and has_workers():
        if isinstance(get_active_backend()[0], MultiprocessingBackend):
            # Its plain pickle cannot carry a closure, as that of the other backends can.
            task = wrap_non_picklable_objects(task, keep_wrapper=False)
        return list(Parallel(batch_size=1)(delayed(_on_worker)(task, item) for item in items))
    return thread_map(task, items) if threaded else [task(item) for item in items]


def over_rows(task: Callable[[slice], Result], shape: tuple[int, ...]) -> list[Result]:
    """`thread_map` over runs of rows of an array of this shape, of about a megabyte each."""
    return thread_map(task, spans(shape[-2], 1 + 2**17 // max(shape[-1], 1)))


def spans(total: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` that cover `range(total)`."""
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]


def even_spans(total: int, size: int) -> list[slice]:
    """As `spans`, but of one length, and if several then in a number that two threads can share."""
    count = 1 if 2 * total <= size else 2 * -(-total // (2 * size))
    return spans(total, max(1, -(-total // count)))
