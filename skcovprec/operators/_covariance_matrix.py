"""The covariance matrix of the data, as an operator."""

import copy
from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np
from scipy.sparse.linalg import LinearOperator

from skcovprec._runtime._memory import require_memory
from skcovprec._runtime._parallel import over_rows, spans
from skcovprec._runtime._sizes import FEW_PAIRS
from skcovprec._runtime._typing import Floats
from skcovprec.geometry._sites import Sites
from skcovprec.kernels._contract import AnyCovariance, require_stationary
from skcovprec.kernels._covariance import Covariance
from skcovprec.kernels._noise import Noise
from skcovprec.operators.products._contract import FieldProduct
from skcovprec.operators.products._table import field_product, multiply_across


def require_dense_memory(n: int, n_parameters: int) -> None:
    """Refuse dense work on `n` sites if its matrices would not fit."""
    n_bytes = 8.0 * n * n * (3 + 2 * n_parameters)
    require_memory(n_bytes, f"A dense matrix of {n:,} sites", "Use solver='auto'.")


class CovarianceMatrix(LinearOperator):
    """K = field covariance + nugget + diag(`noise`) at `sites`, with its derivatives.

    This is what a solver is given. It is a SciPy `LinearOperator` whose products cost
    near-linear time, and whose rows are in an order of skcovprec's choosing.
    """

    def __init__(self, sites: Sites, covariance: AnyCovariance, noise: Noise | Floats) -> None:
        super().__init__(np.float64, (len(sites), len(sites)))
        self.sites, self.covariance, self.own_noise = sites, covariance, Noise.of(noise)
        self._product: FieldProduct | None = None
        self._previous: FieldProduct | None = None
        self._arrays: Floats | None = None
        self._total_noise: Noise | None = None
        self._resolution = 0.0

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | dict.fromkeys(["_product", "_previous", "_arrays", "_total_noise"])

    @property
    def noise(self) -> Floats:
        """The error variance of each row, without the nugget."""
        return self.own_noise.variances

    @property
    def total_noise(self) -> Noise:
        """All that is on the diagonal alone: the rows' own noise and the nugget."""
        if self._total_noise is None:
            self._total_noise = self.own_noise.with_nugget(require_stationary(self.covariance))
        return self._total_noise

    def updated(self, covariance: AnyCovariance, noise: Noise | None = None) -> Self:
        """The matrix of another covariance or noise, sharing the work that depends on the sites."""
        other = copy.copy(self)
        other.covariance, other.own_noise = covariance, noise or self.own_noise
        other._previous, other._resolution = self._product or self._previous, 0.0
        return other

    @property
    def resolution(self) -> float:
        """The variance that products must resolve: that of a well predicted site, or else zero."""
        return self._resolution

    def resolve(self, variances: Floats) -> None:
        """Let products be only as accurate as sites with these `variances` given others need.

        Without this call, products on scattered sites are accurate to rounding.
        """
        self._resolution = min(float(np.quantile(variances, 0.01)), 1e3 * float(variances.min()))

    def _with_own_noise(self, arrays: Floats) -> Floats:
        for array, diagonal in zip(arrays, (self.noise, *self.own_noise.slopes), strict=False):
            array.flat[:: len(array) + 1] += diagonal
        return arrays

    def arrays(self) -> Floats:
        """K, then its derivative in each entry of `theta`, dense: shape (1 + p, n, n)."""
        if self._arrays is None:
            n_parameters = len(self.covariance.matrices(self.sites.points[:1])) - 1
            require_dense_memory(self.shape[0], n_parameters)
            self._arrays = self._with_own_noise(self.covariance.matrices(self.sites.points))
        return self._arrays

    def toarray(self) -> Floats:
        """K, dense."""
        return self.arrays()[0].copy()

    def _field_product(self) -> FieldProduct:
        if self._product is None:
            covariance, previous = require_stationary(self.covariance), self._previous
            self._previous = None
            self._product = field_product(self.sites, covariance, self._resolution, previous)
        return self._product

    def _fields(self, parts: Sequence[Covariance], columns: Floats) -> Iterable[Floats]:
        """The field of each part times `columns`."""
        return self._field_product().multiply(parts, columns)

    def _multiply(
        self, parts: Sequence[Covariance], diagonals: Sequence[Floats | float], columns: Floats
    ) -> Floats:
        varying = [part for part in parts if part.terms]
        fields = iter(self._fields(varying, columns) if varying else ())
        each = [next(fields) if part.terms else None for part in parts]
        scales = [np.broadcast_to(diagonal, len(columns))[:, None] for diagonal in diagonals]
        out = np.empty((len(parts), *columns.shape))

        def add(rows: slice) -> None:
            for result, scale, field in zip(out[:, rows], scales, each, strict=True):
                np.multiply(columns[rows], scale[rows], out=result)
                if field is not None:
                    result += field[rows]

        over_rows(add, columns.shape)
        return out

    def _matmat(self, columns: Floats) -> Floats:
        if self._arrays is not None:
            return self._arrays[0] @ columns
        covariance = require_stationary(self.covariance)
        return self._multiply([covariance], [self.total_noise.variances], columns)[0]

    def _adjoint(self) -> Self:
        return self

    def derivative_products(self, columns: Floats) -> Floats:
        """∂K/∂θⱼ times `columns` (n, k) for each j, shape (p, n, k)."""
        if self._arrays is not None or (covariance := self.covariance.stationary) is None:
            return self.arrays()[1:] @ columns
        return self._multiply(covariance.derivatives, self.total_noise.slopes, columns)

    def products_with_derivatives(self, columns: Floats) -> Floats:
        """K times `columns`, and then `derivative_products`, from one pass over the pairs."""
        covariance, noise = require_stationary(self.covariance), self.total_noise
        parts = [covariance, *covariance.derivatives]
        return self._multiply(parts, [noise.variances, *noise.slopes], columns)

    def cross_product(self, targets: Floats, columns: Floats) -> Floats:
        """The field's covariance from `targets` to the sites, times `columns`."""
        points, stationary = self.sites.points, self.covariance.stationary
        if stationary and len(targets) * len(points) > FEW_PAIRS:
            field, among = stationary.fixed(), self._product
            return multiply_across(self.sites, field, self._resolution, targets, columns, among)
        out = np.empty((len(targets), columns.shape[1]))
        for span in spans(len(targets), 1 + 2**16 // len(points)):
            out[span] = self.covariance.between(targets[span], points) @ columns
        return out
