"""Length scales and angles as a quadratic form of the lag."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from skcovprec._runtime._typing import Floats
from skcovprec.kernels._covariance import Form, as_form

_PLANES = ((0, 1), (2, 0), (1, 2))


@dataclass(frozen=True)
class Axes:
    """Which axes of the points each of the user's coordinates stands for.

    On the sphere the points are Cartesian: longitude stands for the two axes in the plane
    of the equator, and latitude for the polar axis. `extent` is the side of the data's box on
    each axis, which an intrinsic kernel needs in order to be a proper covariance there. `timed`
    says that one of the coordinates is a date, and so has other units than the rest.
    """

    columns: tuple[tuple[int, ...], ...]
    sphere: bool = False
    extent: tuple[float, ...] | None = None
    timed: bool = False

    @classmethod
    def euclidean(cls, n_columns: int) -> "Axes":
        return cls(tuple((axis,) for axis in range(n_columns)))

    @classmethod
    def lonlat(cls, n_columns: int) -> "Axes":
        return cls(((0, 1), (2,), *((axis + 1,) for axis in range(2, n_columns))), sphere=True)

    @property
    def geographic(self) -> bool:
        """Whether the first two coordinates are longitude and latitude."""
        return self.sphere

    def flattened(self, coordinates: Floats) -> Floats:
        """Coordinates as points of a flat space, which they are unless they need projecting."""
        return coordinates

    def groups(self, n_scales: int) -> tuple[tuple[int, ...], ...]:
        """The axes that each of `n_scales` length scales applies to."""
        columns = self.columns
        if n_scales == len(columns):
            return columns
        if self.geographic and n_scales == len(columns) - 1:
            return (columns[0] + columns[1], *columns[2:])
        if self.geographic:
            raise ValueError(
                f"With metric='lonlat' and {len(columns)} coordinates, length_scale needs "
                f"{len(columns) - 1} value(s), not {n_scales}: one in km along the surface, and "
                "one for each further coordinate in its own unit."
            )
        if n_scales == 1:
            return (sum(columns, ()),)
        raise ValueError(
            f"The kernel has {n_scales} length scales, but there are {len(columns)} "
            "coordinates. Give one length scale, or one per coordinate; use coords= if some "
            "columns of X are covariates."
        )


@dataclass(frozen=True)
class Anisotropy:
    """The squared scaled distance, and its derivatives in log lengths and in radians."""

    form: Form
    by_length: tuple[Form, ...]
    by_angle: tuple[Form, ...]


def _rotation(angles: Floats, axes: Axes, size: int, differentiate: int = -1) -> Floats:
    """The matrix whose columns are the kernel's axes, or its derivative in one angle."""
    rotation = np.eye(size)
    for k, (angle, plane) in enumerate(zip(angles, _PLANES, strict=False)):
        pair = [axes.columns[column][0] for column in plane]
        turn = np.eye(size)
        if k == differentiate:
            turn, angle = np.zeros((size, size)), angle + np.pi / 2
        turn[np.ix_(pair, pair)] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        rotation = rotation @ turn
    return rotation


def _check_angles(n_angles: int, n_scales: int, axes: Axes) -> None:
    if axes.sphere:
        raise ValueError(
            "A rotated kernel has no meaning on the sphere. Leave out angle and angle_bounds, "
            "or project the coordinates and use metric='euclidean'."
        )
    if n_scales == 1:
        raise ValueError(
            "An angle needs one length scale per coordinate, in two or more dimensions: "
            "for example length_scale=[1, 1]."
        )
    if n_angles != 1 and (n_angles != 3 or n_scales != 3):
        raise ValueError(
            f"angle has {n_angles} values for {n_scales} coordinates. Give one angle, or three "
            "in three dimensions."
        )


def anisotropy(length_scale: ArrayLike, degrees: ArrayLike | None, axes: Axes) -> Anisotropy:
    """The geometry of a kernel. `degrees=None` stands for no rotation at all."""
    lengths = np.asarray(length_scale, dtype=float).ravel()
    if not np.all((lengths > 0) & np.isfinite(lengths)):
        raise ValueError(f"length_scale must be positive and finite, got {lengths}.")
    groups = axes.groups(len(lengths))
    weights = [float(length**-2.0) for length in lengths]
    if degrees is None:
        parts = [tuple((i, i, w) for i in group) for w, group in zip(weights, groups, strict=True)]
        slopes = tuple(tuple((i, j, -2 * w) for i, j, w in part) for part in parts)
        return Anisotropy(sum(parts, ()), slopes, ())

    angles = np.radians(np.asarray(degrees, dtype=float).ravel())
    if not np.isfinite(angles).all():
        raise ValueError(f"angle must be finite, got {degrees!r}.")
    _check_angles(len(angles), len(lengths), axes)
    own = [axis for (axis,) in groups]
    scaled = _rotation(angles, axes, max(own) + 1)[:, own] / lengths
    turns = (
        _rotation(angles, axes, max(own) + 1, k)[:, own] / lengths @ scaled.T
        for k in range(len(angles))
    )
    return Anisotropy(
        as_form(scaled @ scaled.T),
        tuple(as_form(-2 * np.outer(axis, axis)) for axis in scaled.T),
        tuple(as_form(turn + turn.T) for turn in turns),
    )
