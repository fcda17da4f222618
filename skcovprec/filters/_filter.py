"""A sparse filter, with the steps that turn it into a preconditioner."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.filters._adaptive import adaptive_filter
from skcovprec.filters._arguments import check_kernel, check_noise
from skcovprec.geometry._sites import Sites, repeats
from skcovprec.kernels._anisotropy import Axes
from skcovprec.kernels._covariance import Covariance, SingularCovariance, evaluate


@dataclass(frozen=True, eq=False)
class Filter:
    """A sparse matrix F for which F K Fᵀ is far better conditioned than a covariance K.

    The functions of `skcovprec.filters` make one. Methods return new objects.

    Attributes
    ----------
    matrix : csr_array of shape (n_rows, n_sites)
        F. Its columns follow the rows of `sites`.
    centers : ndarray of shape (n_rows,)
        The site that each row stands for. A filter lacks the rows of its boundary sites.
    sites : ndarray of shape (n_sites, n_coordinates)

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.sparse.linalg import cg
    >>> from skcovprec.filters import difference_filter
    >>> from skcovprec.kernels import Matern
    >>> X, kernel = np.random.default_rng(0).random((200, 1)), Matern(nu=0.5)
    >>> M = difference_filter(X).completed(kernel).preconditioner()
    >>> solution, info = cg(kernel(X), np.sin(9 * X[:, 0]), M=M, maxiter=10)
    >>> info
    0
    """

    matrix: sparse.csr_array
    centers: Ints
    sites: Floats

    def covariance(self, K: Any) -> Any:
        """F K Fᵀ, the covariance of the filtered data.

        Parameters
        ----------
        K : array, sparse array or LinearOperator of shape (n_sites, n_sites)

        Returns
        -------
        array or LinearOperator of shape (n_rows, n_rows)
            An array if `K` is one.
        """
        if np.shape(K) != (len(self.sites),) * 2:
            raise ValueError(f"K has shape {np.shape(K)}, but there are {len(self.sites)} sites.")
        if isinstance(K, np.ndarray):
            return self.matrix @ (self.matrix @ K).T
        F = aslinearoperator(self.matrix)
        return F @ aslinearoperator(K) @ F.T

    def rescaled(self, kernel: Kernel, noise_var: ArrayLike = 0.0) -> "Filter":
        """The rows scaled to unit variance, so that F K Fᵀ is a correlation matrix, in O(n).

        Parameters
        ----------
        kernel : Kernel
            A stationary kernel, or a `PowerLaw`.
        noise_var : float or array-like of shape (n_sites,), default=0.0
            Added to the diagonal of K.
        """
        return rescale(self, check_kernel(kernel, self.sites), check_noise(noise_var, self.sites))

    def completed(self, kernel: Kernel, noise_var: ArrayLike = 0.0) -> "Filter":
        """The rescaled filter with a row for every site: square and not singular, in O(n).

        The new rows whiten the boundary sites among themselves.

        Parameters
        ----------
        kernel : Kernel
            A stationary kernel.
        noise_var : float or array-like of shape (n_sites,), default=0.0
            Added to the diagonal of K.
        """
        covariance, noise = check_kernel(kernel, self.sites), check_noise(noise_var, self.sites)
        return complete(rescale(self, covariance, noise), covariance, noise)

    def preconditioner(self) -> LinearOperator:
        """Fᵀ F, to be passed as `M` to `scipy.sparse.linalg.cg`. F must be square."""
        n_rows, n_sites = self.matrix.shape
        if n_rows < n_sites:
            raise ValueError(
                f"This filter has {n_rows} rows for {n_sites} sites, so FᵀF is singular. Use "
                ".completed(kernel).preconditioner(), or solve with .covariance(K) on the "
                "filtered data."
            )
        return aslinearoperator(self.matrix.T.tocsr()) @ aslinearoperator(self.matrix)


def iterate(operator: sparse.csr_array, interior: Ints, sites: Floats, tau: int) -> Filter:
    """`operator` applied `tau` times. Its rows are valid at the `interior` sites alone."""
    inside = np.zeros(len(sites), bool)
    inside[interior] = True
    touches = sparse.csr_array(
        (np.ones(operator.nnz), operator.indices, operator.indptr), operator.shape
    )
    valid, matrix = np.ones(len(sites), bool), sparse.eye_array(len(sites), format="csr")
    for _ in range(tau):
        valid = inside & (touches @ ~valid == 0)
        matrix = operator @ matrix
    centers = np.flatnonzero(valid)
    return Filter(matrix[centers], centers, sites)


def _variances(matrix: sparse.csr_array, points: Floats, covariance: Covariance) -> Floats:
    """The diagonal of F K Fᵀ for the field, taking rows of equal length together."""
    lengths = np.diff(matrix.indptr)
    out = np.empty(len(lengths))

    def fill(rows: Ints) -> None:
        entries = matrix.indptr[rows, None] + np.arange(lengths[rows[0]])
        weights, near = matrix.data[entries], points[matrix.indices[entries]]
        i, j = np.triu_indices(entries.shape[1], 1)
        (values,) = evaluate(
            [covariance], lambda a: near[:, i, a] - near[:, j, a], (len(rows), len(i))
        )
        # In terms of the variogram, which cancels less where the weights add up to zero.
        pairs = weights[:, i] * weights[:, j] * (values - covariance.variance)
        total = covariance.variance * weights.sum(axis=1) ** 2 + 2 * pairs.sum(axis=1)
        rounding = np.finfo(float).eps * abs(covariance.variance) * np.sum(weights**2, axis=1)
        out[rows] = np.maximum(total, rounding)

    groups = ((np.flatnonzero(lengths == size), size) for size in np.unique(lengths))
    thread_map(fill, (g[s] for g, size in groups for s in spans(len(g), 1 + 2**17 // size**2)))
    return out


def rescale(F: Filter, covariance: Covariance, noise: Floats, alike: bool = False) -> Filter:
    """`F` with rows of unit variance. With `alike`, its rows are shifts of the first."""
    variances = _variances(
        F.matrix[:1] if alike and F.matrix.nnz else F.matrix, F.sites, covariance
    )
    variances = variances + F.matrix.power(2) @ (noise + covariance.nugget)
    if not np.all(variances > 0):
        raise SingularCovariance(
            "A row of the filter has no positive variance under this kernel. A PowerLaw needs a "
            "filter that removes the polynomials of its order: raise tau, and do not augment."
        )
    scale = np.repeat(variances**-0.5, np.diff(F.matrix.indptr))
    entries = (F.matrix.data * scale, F.matrix.indices, F.matrix.indptr)
    return replace(F, matrix=sparse.csr_array(entries, F.matrix.shape))


def _rows(weights: Floats, index: Ints, n_sites: int) -> sparse.csr_array:
    rows = np.repeat(np.arange(len(index)), index.shape[1])
    return sparse.csr_array((weights.ravel(), (rows, index.ravel())), (len(index), n_sites))


def _twins(F: Filter) -> Ints:
    """For each site, the one that stands for all at its place: with a row, if any has one."""
    order = np.lexsort([-np.bincount(F.centers, minlength=len(F.sites)), *F.sites.T])
    twins = np.empty_like(order)
    twins[order] = order[repeats(F.sites[order])]
    return twins


def complete(F: Filter, covariance: Covariance, noise: Floats) -> Filter:
    """`F` followed by the adaptive filter of the sites that it has no row for.

    A field is fixed by its Laplacian inside and its values on the boundary, and its norm is
    equivalent to theirs. So whitening each by itself keeps the condition number bounded.
    A repeated site gets its difference from the one that stands for it.
    """
    n_sites, n_axes = F.sites.shape
    left_out = np.flatnonzero(np.bincount(F.centers, minlength=n_sites) == 0)
    if not len(left_out):
        return F
    if covariance.variance + covariance.nugget <= 0 and not noise.all():
        raise SingularCovariance(
            "This kernel has no positive variance, so there is no matrix to precondition. For a "
            "PowerLaw, solve with Filter.covariance(K) on the filtered data."
        )
    twins = _twins(F) if covariance.nugget or noise.any() else np.arange(n_sites)
    edge, repeated = left_out[twins[left_out] == left_out], left_out[twins[left_out] != left_out]
    blocks = [F.matrix]
    if len(edge):
        boundary = Sites(F.sites[edge], Axes.euclidean(n_axes))
        whitener = adaptive_filter(covariance.fixed(), boundary, noise[edge])
        blocks.append(_rows(whitener.weights[0], edge[whitener.index], n_sites))
    pairs = np.c_[repeated, twins[repeated]]
    variances = 2 * covariance.nugget + noise[pairs].sum(axis=1, keepdims=True)
    if not variances.all():
        raise SingularCovariance
    blocks.append(_rows([1, -1] / np.sqrt(variances), pairs, n_sites))
    return Filter(sparse.vstack(blocks, format="csr"), np.r_[F.centers, edge, repeated], F.sites)
