"""The covariance matrix of the data, as an operator."""

import copy
from collections.abc import Sequence
from typing import Protocol, Self

import numpy as np
from scipy.sparse.linalg import LinearOperator

from skcovprec._runtime._memory import require_memory
from skcovprec._runtime._parallel import over_rows, spans
from skcovprec._runtime._typing import Floats
from skcovprec.geometry._grid import MAX_CELLS_PER_SITE
from skcovprec.geometry._sites import Sites
from skcovprec.kernels._covariance import Covariance
from skcovprec.kernels._translate import AnyCovariance, require_stationary
from skcovprec.operators.products._grid import GridProduct
from skcovprec.operators.products._kronecker import KroneckerProduct
from skcovprec.operators.products._line import LineProduct, decay_rate
from skcovprec.operators.products._scattered import scattered_cross_product, scattered_product

# Up to this many pairs, plain NumPy is done before a compiler would be.
_FEW_PAIRS = 20_000_000


def require_dense_memory(n: int, n_parameters: int) -> None:
    """Refuse dense work on `n` sites if its matrices would not fit."""
    n_bytes = 8.0 * n * n * (3 + 2 * n_parameters)
    require_memory(n_bytes, f"A dense matrix of {n:,} sites", "Use solver='auto'.")


class FieldProduct(Protocol):
    """A way to multiply by covariances between fixed sets of points."""

    def multiply(self, parts: Sequence[Covariance], columns: Floats) -> Floats: ...


class CovarianceMatrix(LinearOperator):
    """K = field covariance + nugget + diag(`noise`) at `sites`, with its derivatives.

    This is what a solver is given. It is a SciPy `LinearOperator` whose products cost
    near-linear time, and whose rows are in an order of skcovprec's choosing.
    """

    def __init__(self, sites: Sites, covariance: AnyCovariance, noise: Floats) -> None:
        super().__init__(np.float64, (len(sites), len(sites)))
        self.sites, self.covariance, self.noise = sites, covariance, noise
        self._product: FieldProduct | None = None
        self._previous: FieldProduct | None = None
        self._arrays: Floats | None = None
        self._resolution = 0.0

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_product": None, "_previous": None, "_arrays": None}

    def updated(self, covariance: AnyCovariance) -> Self:
        """The matrix of another covariance, sharing the work that depends on the sites."""
        other = copy.copy(self)
        other.covariance, other._resolution = covariance, 0.0
        reusable = self.sites.grid and not isinstance(self._product, LineProduct)
        other._product = self._product if reusable else None
        other._previous = self._product or self._previous
        return other

    def resolve(self, variances: Floats) -> None:
        """Let products be only as accurate as sites with these `variances` given others need.

        Without this call, products on scattered sites are accurate to rounding.
        """
        self._resolution = min(float(np.quantile(variances, 0.01)), 1e3 * float(variances.min()))

    def arrays(self) -> Floats:
        """K, then its derivative in each entry of `theta`, dense: shape (1 + p, n, n)."""
        if self._arrays is None:
            n = self.shape[0]
            require_dense_memory(n, len(self.covariance.matrices(self.sites.points[:1])) - 1)
            arrays = self.covariance.matrices(self.sites.points)
            arrays[0].flat[:: n + 1] += self.noise
            self._arrays = arrays
        return self._arrays

    def toarray(self) -> Floats:
        """K, dense."""
        return self.arrays()[0].copy()

    def _field_product(self) -> FieldProduct:
        if self._product is None:
            sites, covariance = self.sites, require_stationary(self.covariance)
            previous, self._previous = self._previous, None
            if decay_rate(sites, covariance):
                self._product = LineProduct(sites.points)
            elif split := KroneckerProduct.if_fastest(sites, covariance):
                self._product = split
            elif sites.grid is None:
                self._product = scattered_product(sites, covariance, self._resolution, previous)
            else:
                self._product = GridProduct(sites.grid.spacing, sites.grid.indices(sites.points))
        return self._product

    def _multiply(self, parts: Sequence[Covariance], columns: Floats) -> Floats:
        varying = [part for part in parts if part.terms]
        fields = iter(self._field_product().multiply(varying, columns) if varying else ())
        each = [next(fields) if part.terms else None for part in parts]
        out = np.empty((len(parts), *columns.shape))

        def add(rows: slice) -> None:
            for result, part, field in zip(out[:, rows], parts, each, strict=True):
                np.multiply(columns[rows], part.nugget, out=result)
                if field is not None:
                    result += field[rows]

        over_rows(add, columns.shape)
        return out

    def _matmat(self, columns: Floats) -> Floats:
        if self._arrays is not None:
            return self._arrays[0] @ columns
        (out,) = self._multiply([require_stationary(self.covariance)], columns)
        return out + self.noise[:, None] * columns if self.noise.any() else out

    def _adjoint(self) -> Self:
        return self

    def derivative_products(self, columns: Floats) -> Floats:
        """∂K/∂θⱼ times `columns` (n, k) for each j, shape (p, n, k)."""
        if self._arrays is not None or not isinstance(self.covariance, Covariance):
            return self.arrays()[1:] @ columns
        return self._multiply(self.covariance.derivatives, columns)

    def cross_product(self, targets: Floats, columns: Floats) -> Floats:
        """The field's covariance from `targets` to the sites, times `columns`."""
        points, grid, covariance = self.sites.points, self.sites.grid, self.covariance
        out = np.empty((len(targets), columns.shape[1]))
        if len(targets) * len(points) <= _FEW_PAIRS or not isinstance(covariance, Covariance):
            for span in spans(len(targets), 1 + 2**16 // len(points)):
                out[span] = covariance.between(targets[span], points) @ columns
            return out
        if decay_rate(self.sites, covariance):
            return LineProduct(points, targets).multiply([covariance], columns)[0]
        parts, near = [covariance.fixed()], np.zeros(len(targets), bool)
        if grid is not None:
            nodes = grid.indices(targets)
            margin = np.array(grid.shape) * (MAX_CELLS_PER_SITE ** (1 / len(grid.shape)) - 1) / 4
            inside = np.all((nodes >= -margin) & (nodes < grid.shape + margin), axis=1)
            near = grid.holds(targets) & inside
            if near.any():
                product = GridProduct(grid.spacing, grid.indices(points), nodes[near])
                out[near] = product.multiply(parts, columns)[0]
        if not near.all():
            out[~near] = scattered_cross_product(
                self.sites, parts[0], self._resolution, targets[~near], columns
            )
        return out
