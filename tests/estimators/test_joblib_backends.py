"""Work on joblib's worker processes, against the same seed in this one."""

import numpy as np
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import WhiteKernel

from skcovprec import (
    AutoKriging,
    CirculantEmbeddingGP,
    DifferenceFilterGP,
    TaylorMaternGMRF,
    simulate,
)
from skcovprec._runtime import _parallel
from skcovprec.kernels import Matern

KERNEL = 1.0 * Matern(3.0, nu=0.5) + WhiteKernel(0.1)
GRID = np.argwhere(np.ones((50, 50))).astype(float)
X = GRID[np.random.default_rng(0).permutation(len(GRID))[:60]]
y = np.sin(X[:, 0] / 5) + np.cos(X[:, 1])


def chains():
    gp = CirculantEmbeddingGP(KERNEL, method="mcmc", n_draws=4, n_chains=2, random_state=0)
    gp.fit(X // 5, y)
    return np.r_[np.ravel([*gp.chain_.values()]), gp.sample_y(GRID[:3], 4).ravel()]


def probes():
    gp = DifferenceFilterGP(KERNEL, solver="pcg", n_probes=32, random_state=0)
    return gp.fit(GRID[:400], np.sin(GRID[:400] / 3).sum(axis=1) + np.resize(y, 400)).kernel_.theta


def race():
    kernels = [KERNEL, 1.0 * Matern(3.0) + WhiteKernel(0.1)]
    return AutoKriging(kernels, random_state=0).fit(X, y).predict(GRID[:9], return_std=True)


JOBS = {
    "simulate on a grid": lambda: simulate(KERNEL, GRID, 500, random_state=0),
    "simulate anywhere": lambda: simulate(KERNEL, GRID[:500] ** 1.1, 2200, random_state=0),
    "sample_y": lambda: DifferenceFilterGP(KERNEL, optimizer=None).fit(X, y).sample_y(GRID, 450),
    "Markov": lambda: (
        TaylorMaternGMRF(KERNEL, optimizer=None, spacing=1).fit(X, y).sample_y(GRID, 200)
    ),
    "chains": chains,
    "probes": probes,
    "race": race,
}


@pytest.mark.slow_except(
    "multiprocessing-sample_y", "multiprocessing-chains", "multiprocessing-race"
)
@pytest.mark.filterwarnings("ignore:Only .* values estimate", "ignore:.*use of fork")
@pytest.mark.filterwarnings("ignore:The chains have not", "ignore:The Markov", "ignore:The range")
@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("backend", ["loky", "multiprocessing"])
def test_workers_give_the_same_result(backend, job, monkeypatch):
    here, sent, delayed = JOBS[job](), [], _parallel.delayed
    monkeypatch.setattr(_parallel, "delayed", lambda task: sent.append(task) or delayed(task))
    with parallel_config(backend=backend, n_jobs=2):
        there = JOBS[job]()
    assert len(sent) > 1
    assert_allclose(there, here, rtol=0, atol=1e-10)
