"""Probes, draws, chains and candidates on a Dask cluster, against the same seed here."""

import numpy as np
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import WhiteKernel

from skcovprec import AutoKriging, CirculantEmbeddingGP, DifferenceFilterGP, simulate
from skcovprec.distributed import _cluster
from skcovprec.kernels import Matern

KERNEL = 1.0 * Matern(3.0, nu=0.5) + WhiteKernel(0.1)
GRID = np.argwhere(np.ones((26, 26))).astype(float)
y = np.linalg.cholesky(KERNEL(GRID)) @ np.random.default_rng(0).normal(size=len(GRID))

pytestmark = pytest.mark.slow


def probes(X):
    gp = DifferenceFilterGP(KERNEL, solver="pcg", n_probes=22, random_state=0).fit(X, y)
    return np.r_[gp.kernel_.theta, gp.theta_probe_cov_.ravel()]


def chains():
    gp = CirculantEmbeddingGP(KERNEL, method="mcmc", n_draws=4, n_chains=2, random_state=0)
    return np.ravel([*gp.fit(GRID[:104], y[:104]).chain_.values()])


def candidates():
    kernels = [1.0 * Matern(nu=nu) + WhiteKernel() for nu in (0.5, 1.5)]
    return AutoKriging(kernels, cv=3).fit(GRID[:130], y[:130]).cv_results_["crps"]


JOBS = {
    "probes on a grid": lambda: probes(GRID),
    "probes anywhere": lambda: probes(GRID + 0.2 * np.sin(GRID[:, ::-1])),
    "draws": lambda: simulate(KERNEL, GRID, 1600, random_state=0),
    "chains": chains,
    "candidates": candidates,
}


@pytest.mark.filterwarnings("ignore:The chains have not", "ignore:The range")
def test_a_cluster_gives_the_same_result():
    with _cluster.local_cluster(2, _cluster.WORKER_BYTES) as client:

        def n_done():
            return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

        for name, job in JOBS.items():
            before = n_done()
            with parallel_config(backend="dask"):
                there = job()
            assert n_done() >= before + 2, name
            assert_allclose(there, job(), rtol=0, atol=1e-9, err_msg=name)
