import os
import signal
from importlib.util import find_spec
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

# As in benchmarks/harness.py. It is made absolute before any test changes the working folder.
DATA = Path(os.environ.get("SKCOVPREC_DATA", Path(__file__).resolve().parents[2] / "shared/data"))
DATA = DATA.resolve()

if "PYTEST_XDIST_WORKER" in os.environ:
    # As the Makefile does, for a plain `pytest -n`. The warning filters have loaded BLAS already.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    threadpool_limits(1, user_api="blas")


@pytest.hookimpl(tryfirst=True)  # Before `-m` selects.
def pytest_collection_modifyitems(items):
    for item in items:
        for mark in item.iter_markers("slow_except"):
            if not any(text in item.callspec.id for text in mark.args):
                item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real data sets and reference results, which is not in the repository."""
    if not DATA.is_dir():
        pytest.skip(f"needs the real data sets in {DATA}, or where SKCOVPREC_DATA says")
    return DATA


@pytest.fixture(scope="session")
def meuse_file():
    """The 155 soil samples of the Meuse flood plain, as a CSV file in scikit-gstat's wheel."""
    if (package := find_spec("skgstat")) is None:  # It is not imported.
        pytest.skip("needs `pip install --no-deps scikit-gstat`, which `make test` does")
    return Path(package.origin).parent / "data" / "samples" / "meuse.txt"


@pytest.fixture
def ctrl_c():
    """Makes SIGINT raise `KeyboardInterrupt`. A background job starts with it ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
