"""CHOLMOD in the place of the built-in numeric factorisation."""

from threading import Lock
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csc_matrix

from skcovprec._runtime._compile import compiled
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.solvers._sparse._analysis import Analysis, Layout, panel
from skcovprec.solvers._sparse._factor import Factor, NotPositiveDefinite, checked


def import_cholmod() -> Any:
    """scikit-sparse's module, or an error that says how to get it."""
    try:
        from sksparse import cholmod
    except ImportError as error:
        raise ImportError(
            'solver="cholmod" needs scikit-sparse. Install SuiteSparse (on Debian, `apt-get '
            'install libsuitesparse-dev`), then `pip install ".[cholmod]"` in a clone. '
            'solver="cholesky" needs neither.'
        ) from error
    return cholmod


class Cholmod:
    """Factorises matrices of one pattern through scikit-sparse 0.4 or 0.5.

    CHOLMOD is given our elimination order, so its factor fits our supernodes, where the
    solves and the selected inverse then run.
    """

    def __init__(self, analysis: Analysis) -> None:
        self._analysis, self._lock = analysis, Lock()
        layout, n = analysis.layout, len(analysis.order)
        places, self._entries = np.unique(analysis.positions, return_index=True)
        s = np.searchsorted(layout.offset, places, side="right") - 1
        column, row = np.divmod(places - layout.offset[s], np.diff(layout.row_start)[s])
        # CHOLMOD indexes its factor, padded in its own way, with the matrix's integer type.
        index = np.int32 if layout.offset[-1] < 2**30 else np.int64
        indptr = np.searchsorted(layout.first[s] + column, np.arange(n + 1)).astype(index)
        indices = layout.rows[layout.row_start[s] + row].astype(index)
        self._lower = csc_array((np.ones(len(places)), indices, indptr), shape=(n, n))
        cholmod = import_cholmod()
        if hasattr(cholmod, "CholeskyFactor"):
            self._factor = cholmod.CholeskyFactor(
                self._lower, lower=True, order="natural", supernodal_mode="supernodal"
            )
        else:
            self._lower = csc_matrix(self._lower)
            self._lower.indices, self._lower.indptr = indices, indptr
            self._factor = cholmod.analyze(
                self._lower, "supernodal", ordering_method="natural", use_long=index is np.int64
            )

    def __reduce__(self) -> tuple[type, tuple[Analysis]]:
        return Cholmod, (self._analysis,)

    def factorise(self, values: Floats) -> Factor:
        """Cholesky factor of the matrix that has `values` on the analysed pattern."""
        cholmod = import_cholmod()
        with self._lock:
            self._lower.data = values[self._entries]
            try:
                if hasattr(cholmod, "CholeskyFactor"):
                    self._factor.factorize(self._lower)
                    lower = self._factor.get_factor(kind="LL", lower=True)
                else:
                    self._factor.cholesky_inplace(self._lower)
                    lower = self._factor.L()
            except cholmod.CholmodNotPositiveDefiniteError as error:
                raise NotPositiveDefinite from error
        layout = self._analysis.layout
        panels, place = self._analysis.zeros(), np.empty(lower.shape[0], np.int64)
        _copy_columns(layout, lower.indptr, lower.indices, lower.data, place, panels)
        return checked(Factor(self._analysis, panels))


@compiled
def _copy_columns(
    layout: Layout, indptr: Ints, indices: Ints, data: Floats, place: Ints, panels: Floats
) -> None:
    for s in range(len(layout.first) - 1):
        offset, height, width = panel(layout, s)
        for i in range(height):
            place[layout.rows[layout.row_start[s] + i]] = i
        for j in range(width):
            for entry in range(indptr[layout.first[s] + j], indptr[layout.first[s] + j + 1]):
                # The zeros that pad CHOLMOD's supernodes may lie outside ours.
                if data[entry] != 0.0:
                    panels[offset + j * height + place[indices[entry]]] = data[entry]
