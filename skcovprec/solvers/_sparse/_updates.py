"""A Cholesky factor built by rank-one updates and downdates."""

import numpy as np
from scipy.sparse import csr_array

from skcovprec._runtime._compile import compiled
from skcovprec._runtime._parallel import spans
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.solvers._sparse._analysis import Layout, panel
from skcovprec.solvers._sparse._factor import Factor, NotPositiveDefinite


def update(factor: Factor, rows: csr_array, sign: float) -> None:
    """Turn the factor of A into that of A + `sign` · `rows`ᵀ `rows`, which must fit its pattern.

    Each row is rotated in along its path to the root of the elimination tree: by plane
    rotations for an update, and hyperbolic ones for a downdate.
    """
    analysis = factor.analysis
    tree, columns = (analysis.layout, analysis.owner, analysis.parent), analysis.rank[rows.indices]
    for span in spans(rows.shape[0], 64):
        starts = rows.indptr[span.start : span.stop + 1].astype(np.int64)
        if not _rotate_in(*tree, starts, columns, rows.data, sign, factor.panels):
            raise NotPositiveDefinite


@compiled
def _rotate_in(
    layout: Layout,
    owner: Ints,
    parent: Ints,
    starts: Ints,
    columns: Ints,
    values: Floats,
    sign: float,
    panels: Floats,
) -> bool:
    w = np.zeros(len(owner))
    for row in range(len(starts) - 1):
        s = -1
        for entry in range(starts[row], starts[row + 1]):
            w[columns[entry]] = values[entry]
            s = owner[columns[entry]] if s < 0 else min(s, owner[columns[entry]])
        while s >= 0:
            offset, height, width = panel(layout, s)
            rows = layout.rows[layout.row_start[s] :]
            for j in range(width):
                column = offset + j * height
                old, x = panels[column + j], w[rows[j]]
                if x == 0.0:
                    continue
                if sign < 0 and not old > abs(x):
                    return False
                new = np.hypot(old, x) if sign > 0 else np.sqrt((old - x) * (old + x))
                panels[column + j], w[rows[j]] = new, 0.0
                cosine, sine = old / new, x / new
                for i in range(j + 1, height):
                    before, z = panels[column + i], w[rows[i]]
                    after = panels[column + i] = cosine * before + sign * sine * z
                    # The downdate is stable in its mixed form, which uses the new entry.
                    w[rows[i]] = (
                        cosine * z - sine * before if sign > 0 else (z - sine * after) / cosine
                    )
            s = parent[s]
    return True


def upper_triangle(factor: Factor) -> csr_array:
    """Gᵀ, with rows and columns in the elimination order."""
    layout, owner = factor.analysis.layout, factor.analysis.owner
    heights = np.diff(layout.row_start)[owner]
    row = np.repeat(np.arange(len(owner)), heights)
    within = np.arange(len(row)) - np.repeat(np.cumsum(heights) - heights, heights)
    column = layout.rows[layout.row_start[owner[row]] + within]
    keep = (column >= row) & (factor.panels != 0)
    return csr_array((factor.panels[keep], (row[keep], column[keep])), shape=(len(owner),) * 2)
