from threading import Barrier, get_ident

import pytest
from joblib import parallel_config

from skcovprec._runtime._parallel import n_threads, thread_map, threads, worker_map


@pytest.mark.filterwarnings("ignore:.*use of fork")
def test_a_forked_worker_runs_closures_without_the_parents_threads():
    offset = 10
    with threads(2), parallel_config(backend="multiprocessing", n_jobs=2):
        assert thread_map(abs, [-1, -2]) == [1, 2]
        assert worker_map(lambda k: (k + offset, n_threads()), [1, 2]) == [(11, 1), (12, 1)]


@pytest.mark.parametrize("n_jobs", [1, 2, 5])
def test_nested_work_keeps_its_order(n_jobs):
    def row(i):
        return thread_map(lambda j: thread_map(lambda k: (i, j, k), range(3)), range(20))

    with threads(n_jobs):
        found = thread_map(row, range(7))
    assert found == [[[(i, j, k) for k in range(3)] for j in range(20)] for i in range(7)]


def test_an_idle_thread_joins_a_task_and_its_error_comes_back():
    both = Barrier(2, timeout=30)

    def task(busy):
        own = get_ident()

        def part(_):
            both.wait()
            if get_ident() != own:
                raise ValueError("from the other thread")

        return thread_map(part, range(2)) if busy else None

    with threads(2), pytest.raises(ValueError, match="the other thread"):
        thread_map(task, [True, False])
