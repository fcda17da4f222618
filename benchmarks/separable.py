"""How a fit and a map with a `Separable` kernel grow with the number of dates.

python -m benchmarks.separable
"""

import time
import tracemalloc

import numpy as np
from sklearn.gaussian_process.kernels import ConstantKernel, WhiteKernel

from skcovprec import DifferenceFilterGP
from skcovprec.kernels import Matern, Separable

KERNEL = ConstantKernel() * Separable(Matern(0.3, nu=1.0), Matern(2.0, nu=0.5)) + WhiteKernel(0.1)
LAYOUTS = {
    "20 stations, daily": (20, 400),
    "20 stations, uneven dates": (20, 400),
    "20 stations, each at its own times": (20, 300),
    "20 new places a day": (20, 300),
}


def sites(layout: str, n_places: int, n_dates: int) -> np.ndarray:
    rng, n = np.random.default_rng(0), n_places * n_dates
    days = np.arange(n_dates) + ("uneven" in layout) * rng.random(n_dates)
    places = np.tile(rng.random((n_places, 2)), (n_dates, 1))
    places = rng.random((n, 2)) if "new places" in layout else places
    times = np.repeat(days, n_places) + ("own times" in layout) * rng.random(n)
    return np.column_stack([places, times])[rng.random(n) < 0.9]


def cost(X: np.ndarray) -> tuple[float, float]:
    """CPU seconds and peak megabytes, to condition on the data and predict as many points."""
    y = np.sin(6 * X[:, 0] + X[:, 2] / 3) + np.random.default_rng(1).normal(0, 0.3, len(X))
    gp = DifferenceFilterGP(KERNEL, optimizer=None, n_jobs=1)
    start = time.process_time()
    gp.fit(X, y).predict(X + [0.01, 0.01, 0.5])
    seconds = time.process_time() - start
    tracemalloc.start()
    gp.fit(X, y).predict(X + [0.01, 0.01, 0.5])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


def main() -> None:
    print("| sites | dates | CPU s | MB | ten times the dates: time | memory |")
    print("| --- | --- | --- | --- | --- | --- |")
    for layout, (n_places, n_dates) in LAYOUTS.items():
        cost(sites(layout, n_places, n_dates))  # Loads the compiled loops.
        few, many = (cost(sites(layout, n_places, k * n_dates)) for k in (1, 10))
        print(
            f"| {layout} | {10 * n_dates:,} | {many[0]:.2f} | {many[1]:.0f} "
            f"| {many[0] / few[0]:.1f}× | {many[1] / few[1]:.1f}× |",
            flush=True,
        )


if __name__ == "__main__":
    main()
