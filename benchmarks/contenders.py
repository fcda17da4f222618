"""The contenders. Unless they say otherwise, they fit an exponential kernel with a nugget.

A contender fits, predicts mean and `std` at the test points, and returns them with the
seconds that this took. Imports are not timed.
"""

import os
import time
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Problem:
    X: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray
    trend: str = "constant"
    metric: str = "euclidean"


def ours(problem, estimator="DifferenceFilterGP", rotated=False, **settings):
    from sklearn.gaussian_process.kernels import ConstantKernel, WhiteKernel

    import skcovprec
    from skcovprec.kernels import Matern

    wide = (1e-5, 1e10)  # scikit-learn's default bounds are too narrow for depths in metres.
    matern = Matern([1, 1], nu=0.5, angle_bounds="free") if rotated else Matern(nu=0.5)
    kernel = ConstantKernel(1, wide) * matern + WhiteKernel(1, wide)
    Estimator = getattr(skcovprec, estimator)  # This is where it is imported.
    start = time.perf_counter()
    gp = Estimator(kernel, trend=problem.trend, metric=problem.metric, random_state=0, **settings)
    mean, std = gp.fit(problem.X, problem.y).predict(problem.X_test, return_std=True)
    return mean, std, time.perf_counter() - start


def with_no_settings(problem, estimator="AutoKriging", **settings):
    import skcovprec

    gp = getattr(skcovprec, estimator)(metric=problem.metric, random_state=0, **settings)
    start = time.perf_counter()
    mean, std = gp.fit(problem.X, problem.y).predict(problem.X_test, return_std=True)
    return mean, std, time.perf_counter() - start


def given_kernel(problem, **settings):
    """With the true kernel of the `uniform` field."""
    from sklearn.gaussian_process.kernels import WhiteKernel

    from skcovprec.kernels import Matern

    kernel = Matern(0.1, nu=0.5) + WhiteKernel(0.01)
    return with_no_settings(
        problem, "DifferenceFilterGP", kernel=kernel, optimizer=None, **settings
    )


def krigekit(problem):
    """As `given_kernel`, from 30 neighbours. Its range is three length scales."""
    from krigekit import ordinary_kriging

    start, variogram = time.perf_counter(), {"vtype": "exp", "nugget": 0.01, "a_major": 0.3}
    mean, variance = ordinary_kriging(problem.X, problem.y, problem.X_test, variogram, nmax=30)
    return mean, np.sqrt(variance), time.perf_counter() - start


def gpboost(problem, model=None, tuned=False):
    """Vecchia's approximation on all cores, with GPBoost's defaults unless it is `tuned`.

    `model` replaces the choice of kernel and approximation.
    """
    from gpboost import GPModel

    def sites(X):
        if problem.metric != "lonlat":
            return X
        lon, lat = np.radians(X.T)
        return 6371.0088 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]

    def design(X):
        return np.c_[np.ones(len(X)), X] if problem.trend == "linear" else np.ones((len(X), 1))

    start = time.perf_counter()
    model = model or {"cov_function": "exponential", "gp_approx": "vecchia", "num_neighbors": 20}
    model = model | ({"num_neighbors": 10} if tuned else {})
    model = GPModel(gp_coords=sites(problem.X), num_parallel_threads=os.cpu_count(), **model)
    model.fit(y=problem.y, X=design(problem.X), params={"delta_rel_conv": 1e-3} if tuned else None)
    if tuned:
        model.set_prediction_data(num_neighbors_pred=30)
    result = model.predict(
        gp_coords_pred=sites(problem.X_test),
        X_pred=design(problem.X_test),
        predict_var=True,
        predict_response=True,
    )
    return result["mu"], np.sqrt(result["var"]), time.perf_counter() - start
