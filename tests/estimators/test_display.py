"""Looking at a fitted estimator costs nothing."""

import inspect

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import WhiteKernel
from sklearn.utils import estimator_html_repr

from skcovprec import (
    AutoKriging,
    CirculantEmbeddingGP,
    DifferenceFilterGP,
    TaperedMLE,
    TaylorMaternGMRF,
)
from skcovprec.kernels import Matern
from skcovprec.operators.markov._field import MarkovField

KERNEL = 1.0 * Matern(0.2) + WhiteKernel(0.01)
FIXED = [
    kind(KERNEL, optimizer=None)
    for kind in (DifferenceFilterGP, TaperedMLE, CirculantEmbeddingGP, TaylorMaternGMRF)
]


@pytest.mark.parametrize("gp", [*FIXED, AutoKriging(FIXED[:1])], ids=lambda gp: type(gp).__name__)
def test_showing_an_estimator_runs_no_solves(gp, monkeypatch):
    X, calls = np.random.default_rng(0).random((40, 2)), []
    gp.fit(X, np.sin(6 * X[:, 0]))
    with monkeypatch.context() as patch:
        patch.setattr(
            type(getattr(gp, "best_estimator_", gp)), "_theta_cov", lambda self: calls.append(self)
        )
        patch.setattr(MarkovField, "precision", lambda self: calls.append(self))
        repr(gp), estimator_html_repr(gp), inspect.getmembers(gp)
    assert not calls and "kernel_" in dir(gp)
    assert gp.theta_cov_.shape == (3, 3)
