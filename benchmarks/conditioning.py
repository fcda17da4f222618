"""Condition numbers in the filter papers' experiments: `python -m benchmarks.conditioning`."""

import numpy as np

from benchmarks.harness import print_table
from benchmarks.layouts import olive, square
from skcovprec.filters import (
    augmented_filter,
    condition_number,
    difference_filter,
    laplacian_filter,
    mesh_filter,
)
from skcovprec.geometry._sites import Sites
from skcovprec.kernels import Matern, PowerLaw
from skcovprec.kernels._translate import translate
from skcovprec.operators._covariance_matrix import CovarianceMatrix

SIDES = (16, 32, 48)


def cond(A):
    values = np.abs(np.linalg.eigvalsh(A))
    return "> 1e15" if values.max() > 1e15 * values.min() else f"{values.max() / values.min():.3g}"


def on_a_line(side, tau):
    X, kernel = 100 * np.random.default_rng(0).random((side**2, 1)), Matern(7, nu=tau - 0.5)
    K, full = kernel(X), difference_filter(X, tau, augment=True)
    filters = {"differences": difference_filter(X, tau), "augmented": full}
    return K, {**filters, "augmented, rescaled": full.rescaled(kernel)}


def on_a_grid(side):
    X, kernel = square(side, 100), Matern(7, nu=1.0)
    return kernel(X), {
        "Laplacian": laplacian_filter(X),
        "Laplacian, completed": laplacian_filter(X).completed(kernel),
        "augmented": augmented_filter(X),
        "augmented, as printed": augmented_filter(X, interior="product"),
    }


def on_the_mesh(side, kernel, taus=(1,)):
    X, simplices = olive(side)
    return kernel(X), {f"mesh, τ = {tau}": mesh_filter(X, tau, simplices=simplices) for tau in taus}


EXPERIMENTS = {
    "line, ν = 1/2": lambda side: on_a_line(side, 1),
    "line, ν = 3/2": lambda side: on_a_line(side, 2),
    "grid, ν = 1": on_a_grid,
    "deformed, ν = 3/2": lambda side: on_the_mesh(side, Matern(0.1, nu=1.5)),
    "deformed, ν = 3": lambda side: on_the_mesh(side, Matern(0.1, nu=3.0), (1, 2)),
    "deformed, α = 2": lambda side: on_the_mesh(side, PowerLaw(alpha=2)),
    "deformed, α = 3": lambda side: on_the_mesh(side, PowerLaw(alpha=3)),
}


def dense_rows():
    for name, experiment in EXPERIMENTS.items():
        columns = []
        for K, filters in map(experiment, SIDES):
            columns.append([cond(K), *(cond(F.covariance(K)) for F in filters.values())])
        for label, *values in zip(["none", *filters], *columns, strict=True):
            yield [name, label, *values]


def lanczos_row(side):
    X, kernel = square(side, 100), Matern(7, nu=1.0)
    sites, F = Sites.from_coordinates(X).gridded(), laplacian_filter(X)
    K = CovarianceMatrix(sites, translate(kernel, sites.axes), np.zeros(len(X)))
    numbers = (condition_number(G.covariance(K)) for G in (F, F.completed(kernel)))
    return [f"{side}²", *(f"{number:.3g}" for number in numbers)]


if __name__ == "__main__":
    print_table(["case", "filter", *(f"n = {side**2:,}" for side in SIDES)], list(dense_rows()))
    print_table(["grid", "Laplacian", "completed"], [lanczos_row(side) for side in (64, 128, 256)])
