"""Tables 1 to 3 of Guinness and Fuentes (2014): the range that a periodic likelihood aims at.

Run `python -m benchmarks.circulant_tables`.
"""

from functools import cache
from itertools import product

import numpy as np
from scipy import fft, linalg
from scipy.linalg import lapack
from threadpoolctl import threadpool_limits

from benchmarks.harness import print_table
from skcovprec.geometry._grid import Grid
from skcovprec.kernels import Matern
from skcovprec.kernels._anisotropy import Axes
from skcovprec.operators.periodic._embedding import Embedding

TAUS = {"1": 1, "17/16": 17 / 16, "9/8": 9 / 8, "5/4": 5 / 4, "3/2": 3 / 2, "5": 5}
SIDES = (32, 48, 64, 80)

# Each column's side, cells per unit of length over √2, and true range; then the printed rows.
TABLES = {
    1: (
        {f"{n}²": (n, 32, 0.15) for n in SIDES},
        [
            [0.1234, 0.1310, 0.1353, 0.1380],
            [0.1457, 0.1484, 0.1493, 0.1496],
            [0.1485, 0.1495, 0.1498, 0.1499],
            [0.1496, 0.1499, 0.1500, 0.1500],
            [0.1499, 0.1500, 0.1500, 0.1500],
            [0.1500, 0.1500, 0.1500, 0.1500],
        ],
    ),
    2: (
        {f"{length:.2f}": (64, 32, length) for length in (0.05, 0.10, 0.15, 0.20, 0.25)},
        [
            [0.0482, 0.0932, 0.1353, 0.1748, 0.2120],
            [0.0500, 0.0997, 0.1493, 0.1986, 0.2477],
            [0.0500, 0.0999, 0.1498, 0.1996, 0.2494],
            [0.0500, 0.1000, 0.1500, 0.1999, 0.2499],
            [0.0500, 0.1000, 0.1500, 0.2000, 0.2500],
            [0.0500, 0.1000, 0.1500, 0.2000, 0.2500],
        ],
    ),
    3: (
        {f"{n}²": (n, n, 0.15) for n in SIDES},
        [
            [0.1234, 0.1235, 0.1236, 0.1237],
            [0.1457, 0.1474, 0.1483, 0.1488],
            [0.1485, 0.1492, 0.1495, 0.1497],
            [0.1496, 0.1498, 0.1499, 0.1499],
            [0.1499, 0.1500, 0.1500, 0.1500],
            [0.1500, 0.1500, 0.1500, 0.1500],
        ],
    ),
}


def mirrored_blocks(table, side):
    """The matrix with entries `table[lag]`, in three blocks a quarter of its order.

    Fields that are even or odd about each mid-line of the square are independent. The two
    mixed kinds have the same matrix, which comes second.
    """
    i, j = np.ogrid[: side // 2, : side // 2]
    lags = np.abs(i - j), side - 1 - i - j
    same, across, along, opposite = (
        table[a[:, None, :, None], b[:, None]].reshape(side**2 // 4, -1)
        for a, b in product(lags, repeat=2)
    )
    both, either = same + opposite, across + along
    return both + either, same - opposite + along - across, both - either


@cache
def best_range(side, resolution, true_range, tau):
    """The minimiser of log det R₁₁ + tr(R₁₁⁻¹ K₁₁), to 1e-6."""
    step = 1 / (resolution * np.sqrt(2))
    grid = Grid(np.zeros(2), np.full(2, step), (side, side), np.zeros(2))
    embedding = Embedding(grid, (round(tau * side),) * 2, "wrapped")
    exact = np.exp(-step * np.hypot(*np.ogrid[:side, :side]) / true_range)
    halves = [np.triu(K) + np.triu(K, 1) for K in mirrored_blocks(exact, side)]

    def divergence(length):
        covariance = Matern(length, "fixed", nu=0.5)._covariance(Axes.euclidean(2))
        image = fft.irfftn(embedding.spectra([covariance])[0], embedding.period)
        total = 0.0
        for count, K, R in zip((1, 2, 1), halves, mirrored_blocks(image, side), strict=True):
            lower = linalg.cholesky(R.T, lower=True, overwrite_a=True, check_finite=False)
            logdet = 2 * np.log(lower.diagonal()).sum()
            total += count * (logdet + np.vdot(lapack.dpotri(lower, lower=True)[0].T, K))
        return total

    # It is close to a + b λ + c log λ. Minimise that curve through the last three points.
    lengths = list(true_range * np.array([0.95, 0.98, 0.995]))
    with threadpool_limits(1):
        values = list(map(divergence, lengths))
        while abs(lengths[-1] - lengths[-2]) > 1e-6:
            last = np.array(lengths[-3:])
            _, b, c = np.linalg.solve(np.c_[np.ones(3), last, np.log(last)], values[-3:])
            lengths.append(-c / b)
            if abs(lengths[-1] - lengths[-2]) > 1e-6:
                values.append(divergence(lengths[-1]))
    return lengths[-1]


def table(number):
    columns = TABLES[number][0].values()
    return np.array([[best_range(*column, tau) for column in columns] for tau in TAUS.values()])


def main():
    for number, (columns, printed) in TABLES.items():
        print(f"Table {number}. The paper's value is in brackets where it differs.\n")
        rows = [
            [tau]
            + [
                f"{a:.4f}" if f"{a:.4f}" == f"{b:.4f}" else f"{a:.6f} ({b:.4f})"
                for a, b in zip(ours, theirs, strict=True)
            ]
            for tau, ours, theirs in zip(TAUS, table(number), printed, strict=True)
        ]
        print_table(["`tau`", *columns], rows)


if __name__ == "__main__":
    main()
