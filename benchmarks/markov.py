"""Accuracy and cost of the Markov fields: `python -m benchmarks.markov [JOB ...]`."""

import argparse
import time
import warnings

import numpy as np
from scipy import fft, ndimage
from sklearn.gaussian_process.kernels import ConstantKernel, WhiteKernel

from benchmarks.contenders import Problem
from benchmarks.harness import DATA, machine, measure, print_table
from skcovprec import DifferenceFilterGP, TaylorMaternGMRF, markov, simulate
from skcovprec.kernels import Matern

SMOOTHNESSES = (0.3, 0.8, 1.3, 2.2)
STATIONS = ("sic97", "sic2004", "jura", "walker", "parana")


def paper():
    """The two-dimensional example: α = π, κ = 1 and h = 0.1."""
    nu, lags = np.pi - 1, np.indices((101, 101)).reshape(2, -1)
    exact = Matern(np.sqrt(2 * nu), nu=nu)([[0, 0]], 0.1 * lags.T)[0]
    orders, errors = markov.valid_orders(np.pi, 2), []
    for order in orders:
        field = markov.taylor_covariance((400, 400), np.pi, order, spacing=0.1)
        errors.append(f"{np.abs(4 * np.pi * nu * field[tuple(lags)] - exact).max():.2%}")
    print_table(["K", *orders], [["error", *errors]])


def prior_error(gp, reach=60):
    """Of the covariance that `precision_` implies, at lags from two cells up to `reach`."""
    shape, lags = tuple(map(len, gp.lattice_)), np.mgrid[:reach, -reach:reach].reshape(2, -1)
    n, precision, lags = np.prod(shape), gp.precision_, lags[:, np.hypot(*lags) >= 2]
    rows = (precision[[k], k : k + n].toarray() for k in range(0, precision.shape[0], n))
    field = sum(fft.ifftn(1 / fft.fftn(row.reshape(shape))).real for row in rows)
    return np.abs(field[tuple(lags)] - gp.kernel_([[0, 0]], lags.T * gp.spacing_)[0]).max()


def covariance():
    """With 20 cells in a length scale."""
    rows = []
    for nu in SMOOTHNESSES:
        rows.append([nu])
        for approximation in ("taylor", "rational"):
            gp = TaylorMaternGMRF(Matern(20.0, nu=nu), optimizer=None, spacing=1, padding=60)
            gp.set_params(approximation=approximation).fit([[0, 0], [60, 60]], [0, 1])
            rows[-1] += [gp.order_, f"{prior_error(gp):.2%}"]
    print_table(["ν", "Taylor order", "error", "poles", "error"], rows)


def recovered(nu, seed=0, side=40, n_fields=8):
    """Estimates from Matérn fields on a grid, of variance 1 and length scale 10 cells."""
    X = np.indices((side, side), dtype=float).reshape(2, -1).T
    y = simulate(Matern(10.0, nu=nu) + WhiteKernel(1e-3), X, n_fields, random_state=seed)
    kernel = ConstantKernel() * Matern(nu_bounds=(0.1, 5)) + WhiteKernel()
    fitted = TaylorMaternGMRF(kernel, approximation="rational").fit(X, y).kernel_.k1
    return fitted.k2.nu, fitted.k2.length_scale, fitted.k1.constant_value


def smoothness():
    rows = [[nu, *(f"{value:.3f}" for value in recovered(nu))] for nu in SMOOTHNESSES]
    print_table(["ν", "estimate", "length scale (10)", "variance (1)"], rows)


def held_out_rmse(gp, name, folder=DATA):
    """On the data's own test set, or by five-fold cross-validation."""
    data = np.load(folder / f"{name}.npz")
    if "X_test" in data:
        splits = [[data[key] for key in ("X_train", "y_train", "X_test", "y_test")]]
    else:
        X, y = data["X"], data["y"]
        tests = (np.arange(len(y)) % 5 == k for k in range(5))
        splits = [(X[~test], y[~test], X[test], y[test]) for test in tests]
    errors = [gp.fit(X, y).predict(X_test) - y_test for X, y, X_test, y_test in splits]
    return np.sqrt(np.mean(np.concatenate(errors) ** 2))


def stations():
    models = DifferenceFilterGP(), TaylorMaternGMRF(), TaylorMaternGMRF(approximation="rational")
    rows = []
    for name in STATIONS:
        dense, *others = (held_out_rmse(gp, name) for gp in models)
        rows.append([name, f"{dense:.4g}", *(f"{rmse / dense - 1:+.1%}" for rmse in others)])
    print_table(["data", "dense RMSE", "Taylor", "rational"], rows)


def scattered(n):
    """Uniform sites in the unit square: a Matérn field with ν = 1 and length 0.05, nugget 0.01."""
    rng, side = np.random.default_rng(0), 3072
    waves = 2 * np.pi * fft.fftfreq(side, 1.5 / side)
    spectrum = (2 / 0.05**2 + waves[:, None] ** 2 + waves**2) ** -2.0
    root = np.sqrt(spectrum / spectrum.mean())[:, : side // 2 + 1]
    image = fft.irfft2(root * fft.rfft2(rng.standard_normal((side, side))))
    X = rng.random((n + n // 10, 2))
    y = ndimage.map_coordinates(image, X.T * side / 1.5, order=1) + rng.normal(0, 0.1, len(X))
    return Problem(X[:n], y[:n], X[n:], y[n:])


def _on_a_fixed_lattice(problem):
    kernel = ConstantKernel() * Matern(nu=1.0) + WhiteKernel()
    gp = TaylorMaternGMRF(kernel, spacing=1 / 399, padding=50 / 399)
    start = time.perf_counter()
    gp.fit(problem.X, problem.y).predict(problem.X_test, return_std=True)
    return time.perf_counter() - start, gp.n_iter_, " x ".join(str(len(x)) for x in gp.lattice_)


def sites():
    """Fit, and predict a tenth as many points with `std`."""
    rows = []
    for n in (100_000, 1_000_000):
        run = measure(_on_a_fixed_lattice, scattered(n))
        seconds, steps, lattice = run.result
        rows.append([f"{n:,}", lattice, steps, f"{seconds:.1f}", f"{run.peak_mb:.0f}"])
    print_table(["sites", "lattice", "evaluations", "seconds", "peak MB"], rows)


JOBS = {job.__name__: job for job in (paper, covariance, smoothness, stations, sites)}


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.markov", description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(JOBS)}; the default is all")
    names = parser.parse_args().jobs or JOBS
    if unknown := set(names) - set(JOBS):
        parser.error(f"no such job: {', '.join(unknown)}")
    print(machine(), end="\n\n")
    warnings.filterwarnings("ignore", "Predictions suffer")
    for name in names:
        JOBS[name]()


if __name__ == "__main__":
    main()
