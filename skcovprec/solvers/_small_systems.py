"""Many small systems, each with the covariance matrix of a few of the sites."""

import numpy as np

from skcovprec._runtime._compile import compiled
from skcovprec._runtime._lanes import LANES, aligned, load, splat, store
from skcovprec._runtime._packed import (
    at,
    back_substitute,
    cholesky,
    differences,
    forward_substitute,
)
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.kernels._covariance import SMALLEST_PIVOT, Covariance
from skcovprec.kernels._program import Program, program, run, workspace

_ENTRY_SHARE = 1e-7  # Of the least noise. It bounds the relative error of a solution.


@compiled
def _solve(steps: Program, points: Floats, noise: Floats, index: Ints, rhs: Floats) -> None:
    n_axes, size = points.shape[1], index.shape[1]
    work = workspace(steps, at(size, 0))
    near = aligned((n_axes + 3) * size * LANES).reshape(n_axes + 3, size * LANES)
    factor, errors, floor, x = work[n_axes], near[n_axes], near[n_axes + 1], near[n_axes + 2]
    for first in range(0, len(index), LANES):
        for lane in range(LANES):
            row = min(first + lane, len(index) - 1)
            for i in range(size):
                site = index[row, i]
                for axis in range(n_axes):
                    near[axis, i * LANES + lane] = points[site, axis]
                errors[i * LANES + lane] = noise[site]
                floor[i * LANES + lane] = np.inf if site < 0 else 0.0
        for axis in range(n_axes):
            differences(near[axis], work[axis], size)
        run(steps, work, at(size, 0))
        for i in range(size):
            diagonal = load(factor, at(i, i)) + load(errors, i * LANES)
            store(factor, at(i, i), diagonal)
            store(floor, i * LANES, load(floor, i * LANES) + diagonal * splat(SMALLEST_PIVOT))
        cholesky(factor, floor, size)
        for column in range(rhs.shape[1]):
            for lane in range(LANES):
                for i in range(size):
                    x[i * LANES + lane] = rhs[min(first + lane, len(index) - 1), column, i]
            forward_substitute(factor, x, size)
            back_substitute(factor, x, size)
            for lane in range(min(LANES, len(index) - first)):
                for i in range(size):
                    rhs[first + lane, column, i] = x[i * LANES + lane]


class SmallSystems:
    """For the field of `covariance` at `points`, whose whole error variances are `noise`."""

    def __init__(self, covariance: Covariance, points: Floats, noise: Floats) -> None:
        self._steps = program([covariance], points.shape[1], _ENTRY_SHARE * noise.min())
        self._points, self._noise = (np.require(x, np.float64, ["C", "W"]) for x in (points, noise))

    def solve(self, index: Ints, rhs: Floats) -> Floats:
        """System j is among the sites `index[j]`, and `rhs[j]` has its right-hand sides as rows.

        A negative entry is no site. It gets a zero, as does a site that those before it determine.
        """
        solution = np.array(rhs, np.float64, order="C")
        _solve(
            self._steps, self._points, self._noise, np.array(index, np.int64, order="C"), solution
        )
        return solution
