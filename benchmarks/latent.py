"""The latent Gaussian estimators against GPBoost's iterative Vecchia-Laplace method.

    python -m benchmarks.latent [--only ours|gpboost] [--threads N] [JOB ...]

Both fit an exponential kernel and the same mean, and predict the field's mean and variance at
held-out sites. The log score is computed from those here, in the same way for both. Lower is
better. GPBoost is left out of the jobs of 200,000 sites unless `--only` names it. The jobs
"coverage" and "censoring" are simulations of our estimator alone.
"""

import argparse
import os
import time
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import fft, ndimage, special, stats
from sklearn.gaussian_process.kernels import ConstantKernel

import skcovprec
from benchmarks.harness import DATA, machine, measure, print_table
from skcovprec.kernels import Matern

IN_GPBOOST = {"binomial": "bernoulli_logit", "poisson": "poisson", "tweedie": "tweedie"}
SMOOTH = ConstantKernel() * Matern(0.2, nu=1.5)
FEW_SITES = 3000  # Up to here GPBoost uses the exact covariance and its own tolerance.


@dataclass(frozen=True)
class Task:
    """The first two columns of `X` are coordinates, and the rest are covariates."""

    family: str
    X: np.ndarray
    y: np.ndarray
    test: np.ndarray
    field: np.ndarray | None = None


def with_fifth_held_out(family, X, y):
    return Task(family, X, y.astype(float), np.random.default_rng(0).random(len(y)) < 0.2)


def simulated(family, n):
    """An exponential field of range 0.1 and variance 1, at `n` sites to fit and n / 5 to test."""
    rng, side = np.random.default_rng(0), 1536
    lags = fft.fftfreq(2 * side, 1 / 2)
    spectrum = fft.rfft2(np.exp(-np.hypot(lags[:, None], lags) / 0.1)).real.clip(min=0)
    image = fft.irfft2(np.sqrt(spectrum) * fft.rfft2(rng.standard_normal((2 * side, 2 * side))))
    X = rng.random((n + n // 5, 2))
    field = ndimage.map_coordinates(image, X.T * side, order=0)
    counts = family == "poisson"
    y = rng.poisson(np.exp(field)) if counts else rng.binomial(1, special.expit(field))
    return Task(family, X, y.astype(float), np.arange(len(y)) >= n, field)


def hemlock():
    data = np.load(DATA / "hemlock.npz")
    return with_fifth_held_out("binomial", np.c_[data["X"], data["covariates"]], data["present"])


def pcod():
    data = np.genfromtxt(DATA / "pcod.csv", delimiter=",", names=True)
    depth = stats.zscore(np.log(data["depth"]))
    X = np.c_[data["x"], data["y"], depth, depth**2]
    return with_fifth_held_out("tweedie", X, data["density"])


def bei_trees():
    """Counts in cells of 10 m, with the elevation and the slope at their centres."""
    data = np.load(DATA / "bei_trees.npz")
    counts = np.histogram2d(*data["trees"].T[::-1], [data["y"][::2], data["x"][::2]])[0]
    centres = np.meshgrid(data["x"][1::2], data["y"][1::2])
    terrain = [stats.zscore(data[name][1::2, 1::2], axis=None) for name in ("elevation", "slope")]
    X = np.column_stack([column.ravel() for column in (*centres, *terrain)])
    return with_fifth_held_out("poisson", X, counts.ravel())


def modis_cloud(split):
    data = np.load(DATA / "modis_cloud.npz")
    X = np.argwhere(np.ones(data["cloud"].shape)).astype(float)
    return Task("binomial", X, data["cloud"].ravel().astype(float), data[f"test_{split}"].ravel())


JOBS = {
    "binary-20k": partial(simulated, "binomial", 20_000),
    "counts-20k": partial(simulated, "poisson", 20_000),
    "binary-200k": partial(simulated, "binomial", 200_000),
    "counts-200k": partial(simulated, "poisson", 200_000),
    "hemlock": hemlock,
    "pcod": pcod,
    "bei-trees": bei_trees,
    "modis-random": partial(modis_cloud, "random"),
    "modis-block": partial(modis_cloud, "block"),
}


def ours(task, threads):
    """Yields once when it has fitted, and then the field's moments and the parameters."""
    extent = np.ptp(task.X[:, :2], axis=0).max()
    kernel = ConstantKernel() * Matern(0.1 * extent, (1e-5 * extent, 100 * extent), nu=0.5)
    gp = skcovprec.LatentGPRegressor(
        kernel, family=task.family, coords=[0, 1], n_jobs=threads, random_state=0
    )
    yield gp.fit(task.X[~task.test], task.y[~task.test])
    mean, std = gp.predict_latent(task.X[task.test], return_std=True, centre="mean")
    yield mean, std, [*np.exp(gp.kernel_.theta), *gp.family_params_.values()]


def gpboost(task, threads):
    from gpboost import GPModel

    train, design = ~task.test, np.c_[np.ones(len(task.X)), task.X[:, 2:]]
    large = {"gp_approx": "vecchia", "num_neighbors": 20, "matrix_inversion_method": "iterative"}
    large = large if train.sum() > FEW_SITES else {}
    model = GPModel(
        gp_coords=task.X[train, :2],
        cov_function="exponential",
        likelihood=IN_GPBOOST[task.family],
        num_parallel_threads=threads,
        **large,
    )
    yield model.fit(task.y[train], design[train], params={"delta_rel_conv": 1e-3} if large else {})
    places = {"gp_coords_pred": task.X[task.test, :2], "X_pred": design[task.test]}
    field = model.predict(**places, predict_var=True, predict_response=False)
    own = np.ravel(model.get_aux_pars()) if task.family == "tweedie" else []
    yield field["mu"], np.sqrt(field["var"]), [*np.ravel(model.get_cov_pars()), *own]


def tweedie_density(y, mean, dispersion, power):
    """As a Poisson number of gamma amounts."""
    rate = mean ** (2 - power) / (dispersion * (2 - power))
    shape, scale = (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)
    amounts = sum(
        stats.poisson.pmf(k, rate) * stats.gamma.pdf(y + (y == 0), k * shape, scale=scale)
        for k in range(1, 100)
    )
    return np.where(y == 0, np.exp(-rate), amounts)


def scores(task, mean, std, parameters):
    """The log score, and for binary data the Brier score."""
    nodes = np.linspace(-6, 6, 241)
    weights, y = special.softmax(-(nodes**2) / 2), task.y[task.test, None]
    field = mean[:, None] + std[:, None] * nodes
    if task.family == "binomial":
        chance = special.expit((2 * y - 1) * field) @ weights
        return f"{-np.log(chance).mean():.4f} | {np.mean((1 - chance) ** 2):.4f}"
    if task.family == "poisson":
        density = stats.poisson.pmf(y, np.exp(field))
    else:
        density = tweedie_density(y, np.exp(field), *parameters[2:])
    return f"{-np.log(density @ weights).mean():.4f} | "


def coverage(mean, std, truth):
    return np.mean(np.abs(mean - truth) < stats.norm.ppf(0.975) * std)


def small_field(seed, n, variance=1.0):
    """A Matérn field of range 0.2 and smoothness 1.5, at `n` sites to fit and 300 to test."""
    rng = np.random.default_rng(seed)
    X = rng.random((n + 300, 2))
    lower = np.linalg.cholesky(variance * Matern(0.2, nu=1.5)(X) + 1e-10 * np.eye(len(X)))
    return X, lower @ rng.standard_normal(len(X)), rng


def coverage_table(threads, n=500, n_fields=16):
    """Of 95% intervals for the field at new sites, with all parameters estimated."""
    draws = {
        "gaussian": lambda f, rng: rng.normal(f, 0.5),
        "student-t": lambda f, rng: f + 0.4 * rng.standard_t(4, len(f)),
        "poisson": lambda f, rng: rng.poisson(np.exp(f)),
        "negative-binomial": lambda f, rng: rng.poisson(np.exp(f) * rng.gamma(3, 1 / 3, len(f))),
        "binomial": lambda f, rng: rng.binomial(1, special.expit(f)),
        "gamma": lambda f, rng: rng.gamma(3, np.exp(f) / 3),
        "tweedie": lambda f, rng: rng.gamma(rng.poisson(np.exp(f / 2)), np.exp(f / 2)),
    }
    rows = []
    for family, draw in draws.items():
        gp = skcovprec.LatentGPRegressor(SMOOTH, family=family, n_jobs=threads)
        shares = []
        for X, field, rng in (small_field(seed, n) for seed in range(n_fields)):
            gp.fit(X[:n], draw(field[:n], rng))
            both = (gp.predict_latent(X[n:], True, centre) for centre in ("mode", "mean"))
            shares.append([coverage(*moments, field[n:]) for moments in both])
        pairs = zip(np.mean(shares, axis=0), stats.sem(shares), strict=True)
        rows.append([family, *(f"{mean:.3f} ± {error:.3f}" for mean, error in pairs)])
    print_table(["family", "coverage about the mode", "about the mean"], rows)


def censoring_table(threads, n=200, n_fields=16):
    """The error of the logarithm's field at new sites, if low values are under a limit."""
    gp, rows = skcovprec.LatentGPRegressor(SMOOTH, n_jobs=threads), []
    for share in (0.2, 0.5):
        squares = []
        for X, field, rng in (small_field(seed, n, variance=2.0) for seed in range(n_fields)):
            y = rng.normal(field[:n], 0.3)
            under = y < (limit := np.quantile(y, share))
            censored = gp.fit(X[:n], y.clip(limit), censored=-1 * under).predict(X[n:])
            halved = gp.fit(X[:n], np.where(under, limit - np.log(2), y)).predict(X[n:])
            squares.append(np.mean((np.array([censored, halved]) - field[n:]) ** 2, axis=1))
        rows.append([f"{share:.0%}", *(f"{x:.3f}" for x in np.sqrt(np.mean(squares, axis=0)))])
    print_table(["censored", "RMSE as censored", "as half of the limit"], rows)


STUDIES = {"coverage": coverage_table, "censoring": censoring_table}


def run(job, contender, threads):
    task = JOBS[job]()
    # A short run loads the compiled code before anything is timed.
    few = slice(0, FEW_SITES + 500 if contender is ours and len(task.y) > FEW_SITES else 200)
    list(contender(Task(task.family, task.X[few], task.y[few], np.arange(few.stop) < 9), threads))
    clocks, results = [(time.perf_counter(), time.process_time())], []
    for result in contender(task, threads):
        clocks.append((time.perf_counter(), time.process_time()))
        results.append(result)
    seconds = " | ".join(f"{x:.1f}" for x in np.diff(clocks, axis=0).T.ravel())
    estimates = ", ".join(f"{x:.4g}" for x in results[-1][2])
    mean, std, _ = results[-1]
    covered = "" if task.field is None else f"{coverage(mean, std, task.field[task.test]):.3f}"
    return f"{scores(task, *results[-1])} | {covered} | {estimates} | {seconds}"


def main():
    contenders = {"ours": ours, "gpboost": gpboost}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "jobs", nargs="*", default=[*JOBS, *STUDIES], help=", ".join(JOBS | STUDIES)
    )
    parser.add_argument("--only", choices=contenders)
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    options = parser.parse_args()
    print(f"{machine()}; {options.threads} thread(s)\n")
    header = "job | by | log score | Brier | coverage | estimates | fit s | predict s"
    print(f"| {header} | fit CPU | predict CPU | peak MB |\n" + "| --- " * 11 + "|")
    for job in (job for job in options.jobs if job not in STUDIES):
        for name in [options.only] if options.only else list(contenders)[: 2 - ("200k" in job)]:
            found = measure(run, job, contenders[name], options.threads)
            print(f"| {job} | {name} | {found.result} | {found.peak_mb:.0f} |", flush=True)
    for job in (job for job in options.jobs if job in STUDIES):
        print()
        STUDIES[job](options.threads)


if __name__ == "__main__":
    main()
