"""The Dask cluster that the command works on."""

import logging
import math
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from tempfile import TemporaryDirectory
from typing import Any

from joblib import cpu_count

from skcovprec._runtime._extras import optional
from skcovprec._runtime._memory import memory_available
from skcovprec._runtime._terms import option

WORKER_BYTES = 2_000_000_000  # Twice what the largest task takes, which leaves room for Dask.
_PATIENCE = 20  # Seconds to wait for a scheduler, and then for its first worker.


@contextmanager
def _muted() -> Iterator[None]:
    """Dask logs tracebacks of what it recovers from. What it does not is raised."""
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


def _ignore_ctrl_c() -> None:
    """A terminal sends it to the workers too, but stopping them is left to the client."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def local_cluster(n_workers: int, worker_bytes: float) -> Iterator[Any]:
    """The client of worker processes that listen only on the loopback interface."""
    distributed = optional("distributed")
    with ExitStack() as stack:
        cluster = distributed.LocalCluster(
            n_workers=n_workers,
            threads_per_worker=1,
            processes=True,
            memory_limit=int(worker_bytes) if math.isfinite(worker_bytes) else "auto",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
            local_directory=stack.enter_context(TemporaryDirectory(ignore_cleanup_errors=True)),
        )
        client = stack.enter_context(distributed.Client(stack.enter_context(cluster)))
        client.register_worker_callbacks(_ignore_ctrl_c)
        yield client


@contextmanager
def _remote_cluster(address: str) -> Iterator[Any]:
    try:
        client = optional("distributed").Client(address, timeout=_PATIENCE)
    except (OSError, ValueError) as error:
        raise OSError(
            f"No Dask scheduler answers at {address} ({error}). Check that it runs."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_PATIENCE)
        except TimeoutError:
            raise OSError(f"The scheduler has no workers. Run `dask worker {address}`.") from None
        yield client


@contextmanager
def connect(address: str | None, n_jobs: int | None) -> Iterator[Any]:
    """The client of the scheduler at `address`, or of as many local workers as fit in memory."""
    distributed = optional("distributed")
    # This process keeps as much as one worker gets, and there is always one worker.
    room = max(memory_available() - WORKER_BYTES, WORKER_BYTES)
    count = int(min(n_jobs or cpu_count(), room / WORKER_BYTES))
    opened = _remote_cluster(address) if address else local_cluster(count, room / count)
    with _muted(), opened as client:
        try:
            yield client
        except distributed.KilledWorker:
            raise MemoryError(
                "Workers died again and again on one chunk, most likely for lack of memory. Give "
                f"each thread 2 GB, or use a smaller {option('chunk')}."
            ) from None
