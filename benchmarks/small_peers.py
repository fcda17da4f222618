"""Against scikit-learn, PyKrige and celerite2, each on the job that it is chosen for."""

import argparse
import time

import numpy as np
from scipy.signal import lfilter

from benchmarks.harness import machine, measure, print_table


def base(n, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.random((n, 2))
    waves, phases = rng.standard_t(3, (2, 300)) / 0.2, rng.uniform(0, 2 * np.pi, 300)
    return X, np.cos(X @ waves + phases).sum(axis=1) / np.sqrt(150) + rng.normal(0, 0.1, n)


def timed(job, repeats):
    """The last result and the median seconds, after a run that loads what is needed."""
    if repeats > 1:
        job()
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = job()
        seconds.append(time.perf_counter() - start)
    return result, float(np.median(seconds))


def regressor(n, ours):
    """One kernel for both: fit, then mean and `std` at 1,000 points."""
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

    (X, y), targets = base(n), base(1000, 1)[0]
    kernel = ConstantKernel() * Matern(nu=1.5) + WhiteKernel()
    gp = GaussianProcessRegressor(kernel, alpha=0)
    if ours:
        from skcovprec import DifferenceFilterGP

        gp = DifferenceFilterGP(kernel, trend=None, random_state=0)
    _, seconds = timed(lambda: gp.fit(X, y).predict(targets, True), 9 if n < 1000 else 1 + 2 * ours)
    judge = GaussianProcessRegressor(gp.kernel_, alpha=0, optimizer=None).fit(X, y)
    return seconds, judge.log_marginal_likelihood_value_


def scikit_learn():
    rows = []
    for n in (100, 500, 3000):
        theirs, ours = (measure(regressor, n, flag).result for flag in (False, True))
        seconds = [f"{theirs[0]:.3f}", f"{ours[0]:.3f}", f"{theirs[0] / ours[0]:.1f}"]
        rows.append([f"{n:,}", *seconds, f"{theirs[1]:.4f}", f"{ours[1]:.4f}"])
    header = ["sites", "scikit-learn, s", "ours, s", "speed-up", "its likelihood", "ours"]
    print_table(header, rows)


def kriged_map(backend, every=1):
    """Ordinary kriging of 5,000 sites to 500 x 500 cells, with a given exponential variogram."""
    (X, y), side = base(5000), (np.arange(500) + 0.5) / 500
    if backend:
        from pykrige.ok import OrdinaryKriging

        start = time.perf_counter()
        variogram = {"psill": 1.0, "range": 3 * 0.2, "nugget": 0.01}
        model = OrdinaryKriging(*X.T, y, "exponential", variogram)
        mean, variance = model.execute("grid", side, side[::every], backend=backend)
        return time.perf_counter() - start, mean.data.ravel(), np.sqrt(variance.data.ravel())
    from sklearn.gaussian_process.kernels import WhiteKernel

    from skcovprec import DifferenceFilterGP
    from skcovprec.kernels import Matern

    start = time.perf_counter()
    gp = DifferenceFilterGP(Matern(0.2, nu=0.5) + WhiteKernel(0.01), optimizer=None).fit(X, y)
    mean, std = gp.predict(np.dstack(np.meshgrid(side, side)).reshape(-1, 2), return_std=True)
    return time.perf_counter() - start, mean, std


def pykrige():
    """PyKrige's default needs over 50 GB for the whole map, so it is given a tenth of the rows."""
    measure(kriged_map, None)
    ours, theirs = measure(kriged_map, None), measure(kriged_map, "vectorized", 10)
    smaller = measure(kriged_map, "vectorized", 100)
    # Its time and memory are linear in the cells.
    costs = np.array([[run.result[0], run.peak_mb] for run in (smaller, theirs)])
    whole = costs[1] + (costs[1] - costs[0]) * (500 - 50) / (50 - 5)
    mean, std = (x.reshape(500, 500)[::10].ravel() for x in ours.result[1:])
    rows = [
        ["PyKrige, 25,000 cells", f"{costs[1, 0]:.1f}", f"{costs[1, 1]:,.0f}"],
        ["PyKrige, 250,000 cells, extrapolated", f"{whole[0]:.1f}", f"{whole[1]:,.0f}"],
        ["ours, 250,000 cells", f"{ours.result[0]:.2f}", f"{ours.peak_mb:,.0f}"],
    ]
    print_table(["", "seconds", "peak MB"], rows)
    print(f"Means differ by at most {np.max(np.abs(mean - theirs.result[1]) / std):.1e} of std,")
    print(f"and std by at most {np.abs(std / theirs.result[2] - 1).max():.2%}.\n")


def series(n=1_000_000):
    """An exponential field of range 100 with a nugget of 0.1, drawn on steps of 0.1."""
    rng, decay = np.random.default_rng(0), np.exp(-0.1 / 100)
    path = lfilter([np.sqrt(1 - decay**2)], [1, -decay], rng.normal(size=10 * n + 1))
    t = np.sort(rng.uniform(0, n, n))
    return t, 5 + path[np.rint(10 * t).astype(int)] + rng.normal(0, 0.1**0.5, n)


def fitted_series(ours):
    """Both start from variance 1, range 1 and nugget 1."""
    t, y = series()
    if ours:
        from sklearn.gaussian_process.kernels import ConstantKernel, WhiteKernel

        from skcovprec import DifferenceFilterGP
        from skcovprec.kernels import Matern

        gp = DifferenceFilterGP(ConstantKernel() * Matern(nu=0.5) + WhiteKernel())
        _, seconds = timed(lambda: gp.fit(t[:, None], y), 3)
        return seconds, gp.log_marginal_likelihood(), np.exp(gp.kernel_.theta)
    from celerite2 import GaussianProcess, terms
    from scipy.optimize import minimize

    def loss(p):
        gp = GaussianProcess(terms.RealTerm(a=np.exp(p[0]), c=np.exp(-p[1])), mean=p[3])
        gp.compute(t, diag=np.exp(p[2]), check_sorted=False, quiet=True)
        return -gp.log_likelihood(y) / len(y)

    found, seconds = timed(lambda: minimize(loss, [0, 0, 0, y.mean()], method="L-BFGS-B"), 1)
    return seconds, -found.fun * len(y), np.exp(found.x[:3])


def celerite2():
    rows = []
    for label, flag in {"celerite2": False, "ours": True}.items():
        run = measure(fitted_series, flag)
        seconds, value, theta = run.result
        estimates = [f"{x:.4g}" for x in theta]
        rows.append([label, f"{seconds:.2f}", f"{run.peak_mb:.0f}", f"{value:.2f}", *estimates])
    print_table(["", "seconds", "peak MB", "log-likelihood", "variance", "range", "nugget"], rows)


JOBS = {"scikit-learn": scikit_learn, "pykrige": pykrige, "celerite2": celerite2}

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.small_peers", description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(JOBS)}; the default is all")
    print(machine(), end="\n\n")
    for name in parser.parse_args().jobs or JOBS:
        JOBS[name]()
