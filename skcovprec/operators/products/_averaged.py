"""Covariances between weighted averages of the field and its values at points."""

import numpy as np

from skcovprec._runtime._compile import compiled
from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._sizes import FEW_PAIRS
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.kernels._contract import AnyCovariance
from skcovprec.kernels._program import Program, fill_block, program, workspace

_NODES, _POINTS = 8, 256


@compiled
def _accumulate(
    steps: Program, nodes: Floats, weights: Floats, runs: Ints, points: Floats, out: Floats
) -> None:
    n_axes, work = points.shape[1], workspace(steps, _NODES * _POINTS)
    for start in range(0, len(points), _POINTS):
        columns = points[start : start + _POINTS].T.copy()
        width = columns.shape[1]
        for i in range(len(runs)):
            total = out[i, start : start + width]
            for first in range(runs[i, 0], runs[i, 1], _NODES):
                rows = nodes[first : min(first + _NODES, runs[i, 1])].T.copy()
                fill_block(steps, rows, columns, work)
                for k in range(rows.shape[1]):
                    weight, values = weights[first + k], work[n_axes, k * width :]
                    for j in range(width):
                        total[j] += weight * values[j]


def _averages(steps: Program, nodes: Floats, weights: Floats, runs: Ints, points: Floats) -> Floats:
    """From the average over each of `runs` (first, stop) of `nodes` to `points`, on one thread."""
    out = np.zeros((len(runs), len(points)))
    arrays = (np.require(x, None, ["C", "W"]) for x in (nodes, weights, runs, points))
    _accumulate(steps, *arrays, out)
    return out


def averaged_between(
    covariance: AnyCovariance, nodes: Floats, weights: Floats, points: Floats, n_averages: int
) -> Floats:
    """From the averages over `nodes` (m, q, axes) with `weights` (m, q) to `points`: (m, n).

    They are part of a job of `n_averages`, whose size decides whether compiling pays.
    """
    m, q, n_axes = nodes.shape
    if covariance.stationary and n_averages * q * len(points) > FEW_PAIRS:
        model = program([covariance.stationary], n_axes), nodes.reshape(-1, n_axes), weights.ravel()
        runs = q * (np.arange(m)[:, None] + np.arange(2))
        return np.vstack(
            thread_map(
                lambda span: _averages(*model, runs[span], points),
                spans(m, 1 + 2**22 // (q * len(points))),
            )
        )
    out, pairs = np.zeros((m, len(points))), 1 + 2**16 // len(points)
    for rows in spans(m, 1 + pairs // q):
        for some in spans(q, pairs):
            part = nodes[rows, some]
            values = covariance.between(part.reshape(-1, n_axes), points)
            out[rows] += (weights[rows, None, some] @ values.reshape(*part.shape[:2], -1))[:, 0]
    return out
