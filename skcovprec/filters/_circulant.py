"""The block-circulant preconditioner of a covariance on a grid, filtered or not."""

from math import prod

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft
from scipy.sparse.linalg import LinearOperator
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._parallel import thread_map
from skcovprec._runtime._typing import Floats
from skcovprec.filters._arguments import check_kernel, check_noise, check_sites, check_tau
from skcovprec.filters._filter import complete
from skcovprec.filters._laplacian import Lattice, grid_laplacian
from skcovprec.kernels._covariance import Covariance, SingularCovariance


def axis_lengths(covariance: Covariance, points: Floats) -> Floats:
    """The covariance's length scales along the coordinate axes, up to a common factor."""
    return 1 / np.linalg.norm(covariance.whitening(points), axis=0)


def _eigenvalues(
    covariance: Covariance,
    nugget: float,
    spacing: Floats,
    weights: Floats,
    box: list[int],
    tau: int,
) -> Floats:
    """Of the circulant nearest, in Frobenius norm, to the filtered covariance on a full box."""
    steps = [np.arange(1 - size - 2 * tau, size + 2 * tau) for size in box]
    table = covariance.at(np.ix_(*map(np.multiply, spacing, steps)))
    table[tuple(len(step) // 2 for step in steps)] += nugget
    for _ in range(2 * tau):
        bends = (np.roll(table, 1, a) - 2 * table + np.roll(table, -1, a) for a in range(len(box)))
        table = np.sum([w * bend for w, bend in zip(weights, bends, strict=True)], axis=0)
        table = table[(slice(1, -1),) * len(box)]
    for size in box:
        # Lags j and j - size share a diagonal, in proportion to how often each occurs.
        table = np.moveaxis(table, 0, -1) * (1 - np.abs(np.arange(1 - size, size)) / size)
        table[..., size:] += table[..., : size - 1]
        table = table[..., size - 1 :]
    values = fft.rfftn(table).real
    if not values.max() > 0:
        raise SingularCovariance
    # They are positive but for rounding, the size of which the least of them shows.
    return np.maximum(values, max(-values.min(), np.finfo(float).eps * values.max()))


class Circulant(LinearOperator):
    """Fᵀ C⁻¹ F, for the Laplacian F applied `tau` times, plus the rows that complete F."""

    def __init__(self, lattice: Lattice, covariance: Covariance, noise: Floats, tau: int) -> None:
        super().__init__(np.float64, (len(noise), len(noise)))
        lengths = axis_lengths(covariance, lattice.points)
        lengths = lengths / np.max(lengths / lattice.spacing)
        inner = grid_laplacian(lattice, lengths, tau)
        # Of several sites in one cell, the later ones are left to the completion.
        cells = np.ravel_multi_index(tuple(lattice.cells[inner.centers].T), tuple(lattice.shape))
        once = np.unique(cells, return_index=True)[1]
        inner = type(inner)(inner.matrix[once], inner.centers[once], inner.sites)
        self._filter = complete(inner, covariance, noise).matrix
        self._transpose = self._filter.T.tocsr()
        self._box = [fft.next_fast_len(max(int(n) - 2 * tau, 1), real=True) for n in lattice.shape]
        self._cells = np.ravel_multi_index(
            tuple(lattice.cells[inner.centers].T), self._box, mode="wrap"
        )
        nugget, weights = covariance.nugget + float(np.median(noise)), lattice.weights(lengths)
        self._inverse = np.ones(1)
        if len(once):
            spacing = lattice.spacing
            self._inverse = 1 / _eigenvalues(covariance, nugget, spacing, weights, self._box, tau)

    def _matmat(self, columns: Floats) -> Floats:
        out = np.empty(columns.shape[::-1])

        def precondition(k: int) -> None:
            filtered = self._filter @ columns[:, k]
            inner = filtered[: len(self._cells)]
            image = np.bincount(self._cells, inner, prod(self._box)).reshape(self._box)
            inner[:] = fft.irfftn(fft.rfftn(image) * self._inverse, self._box).ravel()[self._cells]
            out[k] = self._transpose @ filtered

        thread_map(precondition, range(len(out)))
        return out.T

    def _adjoint(self) -> "Circulant":
        return self


def circulant_preconditioner(
    X: ArrayLike, kernel: Kernel, tau: int = 0, *, noise_var: ArrayLike = 0.0
) -> LinearOperator:
    """The inverse of the block-circulant matrix nearest to a covariance on a grid.

    With `tau` above zero the Laplacian filter comes first and the circulant preconditions what
    remains, which is the fastest pairing in figure 4.2 of Stein, Chen and Anitescu (2012). A
    product costs O(N log N) for a grid of N cells.

    Parameters
    ----------
    X : array-like of shape (n, n_coordinates)
        Sites on a regular grid, in any order. Gaps are allowed, and cost iterations.
    kernel : Kernel
        A stationary kernel, which may include a nugget.
    tau : int, default=0
        How often the Laplacian is applied first.
    noise_var : float or array-like of shape (n,), default=0.0
        Added to the diagonal of the covariance matrix.

    Returns
    -------
    LinearOperator of shape (n, n)
        Symmetric and positive definite, to be passed as `M` to `scipy.sparse.linalg.cg`.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.sparse.linalg import cg
    >>> from skcovprec.kernels import Matern
    >>> X, kernel = np.argwhere(np.ones((20, 20))), Matern(3.0, nu=1.0)
    >>> M = circulant_preconditioner(X, kernel)
    >>> solution, info = cg(kernel(X), np.sin(X[:, 0]), M=M, maxiter=40)
    >>> info
    0
    """
    points = check_sites(X)
    check_tau(tau, least=0)
    covariance, noise = check_kernel(kernel, points), check_noise(noise_var, points)
    return Circulant(Lattice.of(points), covariance, noise, tau)
