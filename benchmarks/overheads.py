"""What a second core gains, and what a first small fit costs in a new process."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from statistics import median

from benchmarks.contenders import ours, with_no_settings
from benchmarks.harness import machine, measure, print_table
from benchmarks.jobs import JOBS

SMALL = """
import numpy as np
from skcovprec import AutoKriging
rng = np.random.default_rng(0)
X = rng.random((1500, 2))
y = np.sin(X @ [6, 3]) + 0.3 * np.sin(25 * X[:, 0]) + rng.normal(0, 0.1, len(X))
AutoKriging().fit(X[:500], y[:500]).predict(X[500:], return_std=True)
"""


def new_process(script, environment):
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", script], check=True, env=environment)
    return time.perf_counter() - start


def second_core():
    rows = []
    for job in "argo", "heaton-satellite":
        problem = JOBS[job].load()
        for label, contender in ("exact, exponential", ours), ("`AutoKriging()`", with_no_settings):
            runs = [
                [measure(partial(contender, n_jobs=n), problem).result[2] for n in (1, 2)]
                for _ in range(3)
            ]
            one, two = map(median, zip(*runs, strict=True))
            rows.append([f"`{job}`", label, f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}"])
    print_table(["", "", "one core, s", "two cores, s", "gain"], rows)


def first_fit():
    """As after an install: Python's own bytecode is there, and none of Numba's."""
    scripts = {
        "`import sklearn.gaussian_process`": "import sklearn.gaussian_process",
        "`from skcovprec import AutoKriging`": "from skcovprec import AutoKriging",
        "that import, then 500 sites kriged to 1,000": SMALL,
    }
    with tempfile.TemporaryDirectory() as bytecode, tempfile.TemporaryDirectory() as loops:
        settings = {"PYTHONPYCACHEPREFIX": bytecode, "PYTHONDONTWRITEBYTECODE": ""}
        environment, rows = os.environ | settings | {"NUMBA_CACHE_DIR": loops}, []
        for label, script in scripts.items():
            seconds = [new_process(script, environment) for _ in range(4)][1:]
            rows.append([label, f"{median(seconds):.2f}"])
    print_table(["a new process", "seconds"], rows)


if __name__ == "__main__":
    print(machine(), end="\n\n")
    first_fit()
    second_core()
