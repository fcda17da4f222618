"""Time against the number of sites, drawn to `doc/time_against_n.png`."""

import time
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.contenders import gpboost, ours
from benchmarks.harness import machine, measure, print_table
from benchmarks.jobs import uniform


def scikit_learn(problem):
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import Matern, WhiteKernel

    start = time.perf_counter()
    gp = GaussianProcessRegressor(1.0 * Matern(nu=0.5) + WhiteKernel()).fit(problem.X, problem.y)
    return *gp.predict(problem.X_test, return_std=True), time.perf_counter() - start


SIZES = [300, 1000, 3000, 10_000, 30_000, 100_000]
LARGEST = {
    "skcovprec": (ours, 100_000),
    "GPBoost": (gpboost, 10_000),
    "scikit-learn": (scikit_learn, 1000),
}


def main():
    print(machine(), end="\n\n")
    measure(ours, uniform(3000))  # Compiles, if that is needed.
    seconds, rows = {label: [] for label in LARGEST}, []
    for n in SIZES:
        problem, row = uniform(n), [f"{n:,}"]
        for label, (contender, largest) in LARGEST.items():
            run = measure(contender, problem) if n <= largest else None
            seconds[label] += [run.result[2]] if run else []
            row.append(f"{run.result[2]:.3g} s, {run.peak_mb:,.0f} MB" if run else "")
        rows.append(row)
    print_table(["sites", *LARGEST], rows)
    figure = Figure(figsize=(6, 4), layout="constrained")
    ax = figure.subplots()
    for label, times in seconds.items():
        ax.loglog(SIZES[: len(times)], times, "o-", label=label)
    ax.set(xlabel="scattered sites", ylabel="seconds to fit and predict")
    ax.grid(alpha=0.3)
    ax.legend()
    figure.savefig(Path(__file__).resolve().parents[1] / "doc" / "time_against_n.png", dpi=110)


if __name__ == "__main__":
    main()
