"""What the process may use, read from made-up system files and tried under a real cap."""

import ctypes
import os
import struct
import subprocess
import sys
from types import SimpleNamespace

import pytest

from skcovprec._runtime import _memory
from skcovprec._runtime._memory import (
    explaining_shortage,
    memory_available,
    memory_limit,
    require_memory,
)
from skcovprec.distributed._cluster import connect

GB = 10**9
MACHINE = {"proc/meminfo": "MemTotal: 64000000 kB\nMemFree: 1 kB\nMemAvailable: 50000000 kB\n"}
V2 = "30 24 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = "36 32 0:33 {} /sys/fs/cgroup/memory rw,relatime - cgroup cgroup rw,memory\n"
SYSTEMS = {
    "no container": ({}, 65.536, 51.2),
    "version 2, limited above its own group": (
        {
            "proc/self/cgroup": "0::/job/step\n",
            "proc/self/mountinfo": V2,
            "sys/fs/cgroup/job/step/memory.max": "max\n",
            "sys/fs/cgroup/job/memory.max": f"{8 * GB}\n",
            "sys/fs/cgroup/job/memory.current": f"{7 * GB}\n",
            "sys/fs/cgroup/job/memory.stat": f"anon 5\ninactive_file {GB}\nactive_file {GB}\n",
        },
        8,
        3,
    ),
    "version 1, nested": (
        {
            "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/a/b\n0::/\n",
            "proc/self/mountinfo": V1.format("/"),
            "sys/fs/cgroup/memory/other/memory.limit_in_bytes": "1\n",
            "sys/fs/cgroup/memory/a/memory.limit_in_bytes": f"{6 * GB}\n",
            "sys/fs/cgroup/memory/a/memory.usage_in_bytes": f"{5 * GB}\n",
            "sys/fs/cgroup/memory/a/b/memory.limit_in_bytes": f"{4 * GB}\n",
            "sys/fs/cgroup/memory/a/b/memory.usage_in_bytes": f"{GB}\n",
        },
        4,
        1,
    ),
    "version 1, seen from inside": (
        {
            "proc/self/cgroup": "4:memory:/docker/abc\n",
            "proc/self/mountinfo": V1.format("/docker/abc"),
            "sys/fs/cgroup/memory/memory.limit_in_bytes": f"{2 * GB}\n",
            "sys/fs/cgroup/memory/memory.usage_in_bytes": f"{2 * GB}\n",
            "sys/fs/cgroup/memory/memory.stat": f"inactive_file 7\ntotal_inactive_file {GB}\n",
        },
        2,
        1,
    ),
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_tightest_limit_less_what_is_in_use(system, tmp_path, monkeypatch):
    files, limit, free = SYSTEMS[system]
    for name, text in (MACHINE | files).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(_memory, "_ROOT", tmp_path)
    assert (memory_limit(), memory_available()) == pytest.approx((limit * GB, 0.9 * free * GB))
    require_memory(0.8 * free * GB, "This", "")
    with pytest.raises(MemoryError, match="That would need .* GB.*Use less"):
        require_memory(free * GB, "That", "Use less.")


@pytest.fixture
def not_posix(tmp_path, monkeypatch):
    monkeypatch.setattr(_memory, "_ROOT", tmp_path)
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setitem(sys.modules, "resource", None)


@pytest.mark.parametrize(("commit_free", "free"), [(9, 5), (2, 2)])
def test_windows_is_asked_for_its_memory(not_posix, monkeypatch, commit_free, free):
    def status(pointer):
        assert struct.unpack_from("=I", pointer.contents) == (64,)
        struct.pack_into("=4Q", pointer.contents, 8, 16 * GB, 5 * GB, 20 * GB, commit_free * GB)
        return 1

    libraries = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=status))
    monkeypatch.setattr(ctypes, "windll", libraries, raising=False)
    assert (memory_limit(), memory_available()) == pytest.approx((16 * GB, 0.9 * free * GB))


def test_where_memory_is_unknown_dask_sets_its_workers_limits(not_posix, monkeypatch):
    def cluster(**options):
        raise LookupError(options["n_workers"], options["memory_limit"])

    monkeypatch.delattr(ctypes, "windll", raising=False)
    monkeypatch.setattr("distributed.LocalCluster", cluster)
    with pytest.raises(LookupError, match="3, 'auto'"), connect(None, 3):
        pass


def test_an_unforeseen_shortage_says_what_to_change():
    with (
        pytest.raises(MemoryError, match="fit ran out.*Use less"),
        explaining_shortage("fit", "Use less."),
    ):
        raise MemoryError


CAPPED = """
import re, resource
import numpy as np
import pytest
from sklearn.gaussian_process.kernels import WhiteKernel
from skcovprec import *
from skcovprec.kernels import Matern

kernel, X = Matern(0.1) + WhiteKernel(0.1), np.random.default_rng(0).random((1_000_000, 2))
small = DifferenceFilterGP(kernel, n_jobs=1).fit(X[:300], X[:300, 0])
used = 1024 * int(re.search(r"VmSize:\\s+(\\d+)", open("/proc/self/status").read())[1])
resource.setrlimit(resource.RLIMIT_AS, (used + 600_000_000,) * 2)
for estimator, n, parameter in [
    (DifferenceFilterGP(solver="dense"), 5000, "solver"),
    (DifferenceFilterGP(), len(X), "fewer rows"),
    (AutoKriging(), len(X), "fewer rows"),
    (TaperedMLE(taper_range=0.1), 30_000, "taper_range"),
    (CirculantEmbeddingGP(spacing=5e-4), 5000, "spacing"),
    (TaylorMaternGMRF(spacing=1e-3), 5000, "spacing"),
]:
    with pytest.raises(MemoryError, match=f"would need.*may use 0.[1-5].*{parameter}"):
        estimator.set_params(n_jobs=1).fit(X[:n], X[:n, 0])
with pytest.raises(MemoryError, match="would need.*fewer rows"):
    small.sample_y(X)
assert small.fit(X[:400], X[:400, 0]).score(X[:1000], X[:1000, 0]) > 0.9
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_under_a_cap_every_estimator_refuses_and_small_work_goes_on():
    subprocess.run([sys.executable, "-W", "ignore", "-c", CAPPED], check=True)
