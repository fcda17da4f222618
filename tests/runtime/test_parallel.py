import pytest
from joblib import parallel_config

from skcovprec._runtime._parallel import n_threads, thread_map, threads, worker_map


@pytest.mark.filterwarnings("ignore:.*use of fork")
def test_a_forked_worker_runs_closures_without_the_parents_threads():
    offset = 10
    with threads(2), parallel_config(backend="multiprocessing", n_jobs=2):
        assert thread_map(abs, [-1, -2]) == [1, 2]
        assert worker_map(lambda k: (k + offset, n_threads()), [1, 2]) == [(11, 1), (12, 1)]
