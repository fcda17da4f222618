"""Covariance products that evaluate every pair, a block at a time."""

from collections.abc import Sequence

import numpy as np

from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._typing import Floats
from skcovprec.kernels._covariance import Covariance
from skcovprec.kernels._program import fill_block, program, workspace

_ROWS, _COLUMNS = 64, 256


class DirectProduct:
    """Multiplies by the covariance between two sets of points in O(n m) time, O(n + m) memory."""

    def __init__(self, sources: Floats, targets: Floats | None = None) -> None:
        self._sources = sources
        self._targets = sources if targets is None else targets

    def serves(self, covariance: Covariance, tolerance: float) -> bool:
        """It has nothing to keep, and a faster product may suit the next covariance."""
        return False

    def multiply(self, parts: Sequence[Covariance], columns: Floats) -> Floats:
        """The field of each part times `columns`, shape (len(parts), n_targets, k)."""
        n_axes = self._sources.shape[1]
        steps = program(parts, n_axes)
        blocks = [
            (self._sources[span].T.copy(), np.ascontiguousarray(columns[span]))
            for span in spans(len(self._sources), _COLUMNS)
        ]
        out = np.zeros((len(parts), len(self._targets), columns.shape[1]))

        def rows(span: slice) -> None:
            targets = self._targets[span].T.copy()
            work = workspace(steps, _ROWS * _COLUMNS)
            for sources, values in blocks:
                fill_block(steps, targets, sources, work)
                block = work[n_axes : n_axes + len(parts), : targets.shape[1] * len(values)]
                out[:, span] += block.reshape(len(parts), -1, len(values)) @ values

        thread_map(rows, spans(len(self._targets), _ROWS))
        return out
