"""The finite-element Laplacian on a mesh of simplices."""

from math import factorial

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import Delaunay, QhullError

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.filters._arguments import check_length_scale, check_sites, check_tau
from skcovprec.filters._filter import Filter, iterate


def triangulate(points: Floats) -> Ints:
    """The Delaunay simplices of sites in 1 to 3 dimensions."""
    n_axes = points.shape[1]
    if n_axes == 1:
        order = np.unique(points[:, 0], return_index=True)[1]
        return np.c_[order[:-1], order[1:]]
    # A slight shear breaks the ties among the corners of a lattice cell in the same way in
    # every cell. Broken at random, they leave flat simplices and irregular stencils.
    shear = np.eye(n_axes) - 1e-4 * np.triu(np.sqrt(np.arange(n_axes**2)).reshape(n_axes, -1), 1)
    try:
        return Delaunay((points - points.mean(axis=0)) @ shear).simplices
    except QhullError:
        raise ValueError(
            f"These {len(points)} sites do not span {n_axes} dimensions, so they have no mesh. "
            "Leave out the coordinate that is constant or follows from the others."
        ) from None


def _interior(simplices: Ints, n_sites: int) -> Ints:
    """The vertices that lie on no face with a simplex on one side only."""
    corners = np.sort(simplices, axis=1)
    faces = np.vstack([np.delete(corners, k, axis=1) for k in range(corners.shape[1])])
    faces = faces[np.lexsort(faces.T)]
    shared = np.all(faces[1:] == faces[:-1], axis=1)
    if np.any(shared[1:] & shared[:-1]):
        raise ValueError("A face belongs to three simplices. Remove those that repeat or overlap.")
    paired = np.zeros(len(faces), bool)
    paired[1:] |= shared
    paired[:-1] |= shared
    inside = np.bincount(simplices.ravel(), minlength=n_sites) > 0
    inside[faces[~paired]] = False
    return np.flatnonzero(inside)


def mesh_laplacian(points: Floats, scaled: Floats, simplices: Ints | None, tau: int) -> Filter:
    """Minus the stiffness matrix over the lumped mass, in the coordinates `scaled`."""
    n_sites, n_axes = scaled.shape
    if n_axes > 3:
        raise ValueError(
            f"The mesh filter serves 1 to 3 dimensions, and these sites have {n_axes}. Use the "
            "Laplacian on a grid, or the adaptive filter."
        )
    simplices = triangulate(scaled) if simplices is None else simplices
    edges = scaled[simplices[:, 1:]] - scaled[simplices[:, :1]]
    boxes = np.abs(np.linalg.det(edges))
    # A flat simplex has no gradient. Without it, its vertices count as boundary.
    solid = boxes > 1e-9 * np.abs(edges).max(axis=(1, 2), initial=0) ** n_axes
    simplices, volumes = simplices[solid], boxes[solid] / factorial(n_axes)
    gradients = np.linalg.inv(edges[solid])
    gradients = np.concatenate([-gradients.sum(axis=2, keepdims=True), gradients], axis=2)
    mass = np.bincount(simplices.ravel(), np.repeat(volumes, n_axes + 1), n_sites) / (n_axes + 1)
    local = np.einsum("eak,eai->eki", gradients, gradients)
    local *= -(volumes[:, None] / mass[simplices])[:, :, None]
    rows, columns = np.broadcast_arrays(simplices[:, :, None], simplices[:, None, :])
    operator = sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())), (n_sites,) * 2)
    return iterate(operator, _interior(simplices, n_sites), points, tau)


def mesh_filter(
    X: ArrayLike, tau: int = 1, *, simplices: ArrayLike | None = None, length_scale: ArrayLike = 1.0
) -> Filter:
    """The finite-element Laplacian at scattered sites, applied `tau` times, in O(n log n).

    It maps every affine function to zero (Chen, definition 6.4 and theorem 6.5). On an uneven
    mesh the variances of its rows differ widely, so rescale it or complete it.

    Parameters
    ----------
    X : array-like of shape (n, n_coordinates)
        Sites in 1 to 3 dimensions.
    tau : int, default=1
        For a Matérn in d dimensions, take the whole number nearest to (2ν + d) / 4.
    simplices : array-like of shape (n_simplices, n_coordinates + 1), default=None
        The rows of `X` at the corners of each triangle or tetrahedron. The mesh may have
        holes. None takes the Delaunay mesh.
    length_scale : float or array-like of shape (n_coordinates,), default=1.0
        The unit of each coordinate. Give those of an anisotropic kernel.

    Returns
    -------
    Filter
        With a row for each site that is at least `tau` edges from the boundary.

    Examples
    --------
    >>> X = [[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]]
    >>> mesh_filter(X).matrix.toarray()
    array([[-6. ,  1.5,  1.5,  1.5,  1.5]])
    """
    points = check_sites(X)
    check_tau(tau)
    corners = None if simplices is None else np.asarray(simplices)
    if corners is not None and not (
        corners.dtype.kind in "iu"
        and corners.shape[1:] == (points.shape[1] + 1,)
        and np.all((corners >= 0) & (corners < len(points)))
    ):
        raise ValueError(
            f"simplices must have {points.shape[1] + 1} columns of whole numbers, each a row of "
            f"X from 0 to {len(points) - 1}."
        )
    return mesh_laplacian(points, points / check_length_scale(length_scale, points), corners, tau)
