"""Finite-difference Laplacians on a grid with gaps."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.filters._arguments import check_length_scale, check_sites, check_tau
from skcovprec.filters._filter import Filter, iterate
from skcovprec.geometry._grid import detect_grid


@dataclass(frozen=True, eq=False)
class Lattice:
    """The cell of each site, counted from zero, on a grid of any dimension."""

    cells: Ints
    spacing: Floats
    points: Floats

    @classmethod
    def of(cls, points: Floats) -> "Lattice":
        cells, spacing = [], []
        for axis, column in enumerate(points.T):
            line = detect_grid(column[:, None])
            if line is None:
                raise ValueError(
                    f"This filter needs sites on a regular grid, and coordinate {axis} is not "
                    "evenly spaced. Use the mesh filter, or the difference filter on a line."
                )
            cells.append(line.indices(column[:, None]))
            spacing.append(line.spacing)
        return cls(np.hstack(cells), np.hstack(spacing), points)

    @property
    def shape(self) -> Ints:
        return self.cells.max(axis=0) + 1

    def weights(self, lengths: Floats) -> Floats:
        """(length / spacing)² for each axis, and zero for an axis with a single line."""
        return (lengths / self.spacing) ** 2 * (self.shape > 1)

    def stencil(self, offsets: Ints, weights: Floats) -> tuple[sparse.csr_array, Ints]:
        """The square matrix of a stencil, and the sites at which all its cells are observed.

        Of several sites in one cell, the first is used.
        """
        box = tuple(self.shape + 2)
        own = np.ravel_multi_index(tuple(self.cells.T + 1), box)
        keys, first = np.unique(own, return_index=True)
        steps = offsets @ np.cumprod((1, *box[:0:-1]))[::-1]
        found = np.stack([np.searchsorted(keys, keys + step) for step in steps], axis=1) % len(keys)
        whole = np.all(keys[found] == keys[:, None] + steps, axis=1)
        centers = first[whole]
        index = (np.repeat(centers, len(steps)), first[found[whole]].ravel())
        shape = (len(own), len(own))
        return sparse.csr_array((np.tile(weights, len(centers)), index), shape), np.sort(centers)


def grid_laplacian(lattice: Lattice, lengths: Floats, tau: int) -> Filter:
    """The Laplacian in the coordinates over `lengths`, applied `tau` times."""
    weights = lattice.weights(lengths)
    steps, weights = np.eye(len(weights), dtype=int)[weights > 0], weights[weights > 0]
    offsets = np.vstack([np.zeros((1, steps.shape[1]), int), steps, -steps])
    operator, interior = lattice.stencil(offsets, np.r_[-2 * weights.sum(), weights, weights])
    return iterate(operator, interior if len(weights) else interior[:0], lattice.points, tau)


def laplacian_filter(X: ArrayLike, tau: int = 1, *, length_scale: ArrayLike = 1.0) -> Filter:
    """The discrete Laplacian on a grid of any dimension, applied `tau` times, in O(n log n).

    For a spectrum that falls as |ω|^(-4 tau), the condition number of F K Fᵀ stays bounded as
    the grid is refined (Stein, Chen and Anitescu 2012, theorem 3.1; Chen, eq. 4.1).

    Parameters
    ----------
    X : array-like of shape (n, n_coordinates)
        Sites on a regular grid, in any order, with any gaps and a spacing of its own on each
        axis.
    tau : int, default=1
        For a Matérn in d dimensions, take the whole number nearest to (2ν + d) / 4.
    length_scale : float or array-like of shape (n_coordinates,), default=1.0
        The unit of each coordinate. Give those of an anisotropic kernel.

    Returns
    -------
    Filter
        With a row for each site that is more than `tau` steps from any cell without data.

    Examples
    --------
    >>> X = [[i, j] for i in (0, 1, 2) for j in (0, 2, 4)]
    >>> laplacian_filter(X).matrix.toarray().reshape(3, 3)
    array([[ 0.  ,  1.  ,  0.  ],
           [ 0.25, -2.5 ,  0.25],
           [ 0.  ,  1.  ,  0.  ]])
    """
    points = check_sites(X)
    check_tau(tau)
    return grid_laplacian(Lattice.of(points), check_length_scale(length_scale, points), tau)


def augmented_filter(X: ArrayLike, *, interior: str = "laplacian") -> Filter:
    """A 2-D grid filter with rows on the edges too: on a full grid it lacks only the corners.

    An edge row is the stencil [[-1, 2, -1], [2, -4, 2], [-1, 2, -1]] without the side that is
    off the grid (Stein, Chen and Anitescu 2012, section 5). It needs no kernel, but its
    condition number is not bounded, unlike that of `laplacian_filter(X).completed(kernel)`.

    Parameters
    ----------
    X : array-like of shape (n, 2)
        Sites on a regular grid, in any order. Sites beside a gap get no row.
    interior : {"laplacian", "product"}, default="laplacian"
        The stencil away from the edges: the five-point Laplacian in grid steps, or the whole
        of the stencil above, as the paper prints it. That one is a product of second
        differences, which suits a `Separable` kernel and not an isotropic one.

    Returns
    -------
    Filter

    Examples
    --------
    >>> augmented_filter([[i, j] for i in range(5) for j in range(6)]).matrix.shape
    (26, 30)
    """
    points = check_sites(X)
    if points.shape[1] != 2:
        raise ValueError(
            f"The augmented filter is two-dimensional, and X has {points.shape[1]} column(s). "
            "Use laplacian_filter(X).completed(kernel)."
        )
    if interior not in ("laplacian", "product"):
        raise ValueError(f"interior must be 'laplacian' or 'product', got {interior!r}.")
    lattice = Lattice.of(points)
    offsets = np.argwhere(np.ones((3, 3))) - 1
    product = -np.outer([1.0, -2, 1], [1, -2, 1]).ravel()
    inner = product if interior == "product" else np.array([0.0, 1, 0, 1, -4, 1, 0, 1, 0])
    pieces = [lattice.stencil(offsets[inner != 0], inner[inner != 0])]
    for axis in (0, 1):
        for outward, edge in ((-1, 0), (1, lattice.shape[axis] - 1)):
            kept = offsets[:, axis] != outward
            operator, centers = lattice.stencil(offsets[kept], product[kept])
            pieces.append((operator, centers[lattice.cells[centers, axis] == edge]))
    matrix = sparse.vstack([operator[centers] for operator, centers in pieces], format="csr")
    return Filter(matrix, np.concatenate([centers for _, centers in pieces]), points)
