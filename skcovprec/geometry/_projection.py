"""A region of the globe on a plane, for methods that need a flat lattice."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._boxes import Boxes, lags_of_rule
from skcovprec.geometry._grid import detect_grid
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._sphere import EARTH_RADIUS, to_cartesian
from skcovprec.kernels._anisotropy import Axes
from skcovprec.kernels._covariance import Covariance

# Up to this distortion, a grid in degrees is worth more than truer distances.
_MOST_FOR_A_GRID = 0.05
_WIDEST_BOX = 20  # In degrees. A wider box is too curved to pass for a parallelogram.
_ACROSS = np.array([-1, 1]) / np.sqrt(12)  # Gauss's two nodes on a side of length one.


def _degrees(points: Floats) -> Floats:
    """The longitudes and latitudes of Cartesian points, as two rows."""
    x, y, z = points.T[:3]
    return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])


@dataclass(frozen=True)
class Projection(ABC):
    """To km east and north of the centre at `lon` and `lat`, where the scale is `scale`.

    `distortion` is the largest relative error of a short distance among the sites it was made for.
    """

    lon: float
    lat: float
    scale: float = 1.0
    distortion: float = 0.0

    @abstractmethod
    def _plane(self, points: Floats) -> Floats:
        """Two columns, in radii of the globe."""

    def __call__(self, points: Floats) -> Floats:
        """From Cartesian points. Further columns stay as they are."""
        return np.column_stack([self.scale * EARTH_RADIUS * self._plane(points), points[:, 3:]])


class Equirectangular(Projection):
    """It keeps a grid in degrees a grid. East-west distances are true at one latitude."""

    @classmethod
    def of(cls, points: Floats, lon: float) -> Self:
        latitudes = _degrees(points)[1]
        least, most = np.quantile(np.cos(np.radians(latitudes)).clip(min=1e-12), [0, 1])
        true_at = np.degrees(np.arccos(2 / (1 / least + 1 / most)))
        side = 1.0 if latitudes.max() + latitudes.min() >= 0 else -1.0
        return cls(lon, float(side * true_at), 1.0, float((most - least) / (most + least)))

    def _plane(self, points: Floats) -> Floats:
        lon, lat = _degrees(points)
        east = ((lon - self.lon + 180) % 360 - 180) * np.cos(np.radians(self.lat))
        return np.radians(np.column_stack([east, lat - self.lat]))


class Stereographic(Projection):
    """It stretches all directions alike, so an isotropic kernel stays isotropic."""

    @classmethod
    def of(cls, points: Floats) -> Self:
        unit = points[:, :3] / EARTH_RADIUS
        centre = unit.mean(axis=0)
        # The middle of the sites' box is nearer to the outermost than their mean is.
        for _ in range(2):
            frame = cls(*_degrees(centre[None])[:, 0].tolist())._frame()
            local = unit @ frame.T
            east, north = (local.min(axis=0) + local.max(axis=0))[:2] / 2
            centre = np.array([east, north, np.sqrt(max(1 - east**2 - north**2, 0.0))]) @ frame
        found = cls(*_degrees(centre[None])[:, 0].tolist())
        least, most = np.quantile(found._stretch(unit @ found._frame()[2]), [0, 1])
        scale, distortion = 2 / (most + least), (most - least) / (most + least)
        return replace(found, scale=float(scale), distortion=float(distortion))

    def _frame(self) -> Floats:
        """The rows point east, north and up at the centre."""
        east, up = to_cartesian(np.array([[self.lon + 90, 0], [self.lon, self.lat]])) / EARTH_RADIUS
        return np.array([east, np.cross(up, east), up])

    @staticmethod
    def _stretch(height: Floats) -> Floats:
        return 2 / (1 + height).clip(min=1e-12)

    def _plane(self, points: Floats) -> Floats:
        # Not a matrix product, whose rounding would depend on the other rows.
        east, north, up = (np.sum(points[:, :3] * x, axis=1) / EARTH_RADIUS for x in self._frame())
        east = np.where(up < 1e-12 - 1, 1.0, east)  # The antipode is far off, not at the centre.
        return np.column_stack([east, north]) * self._stretch(up)[:, None]


@dataclass(frozen=True, kw_only=True)
class ProjectedAxes(Axes):
    """Flat axes, of which the first two stand for longitude and latitude."""

    projection: Projection

    @property
    def geographic(self) -> bool:
        return True

    def flattened(self, coordinates: Floats) -> Floats:
        return self.projection(to_cartesian(coordinates))


def projected(sites: Sites) -> tuple[Sites, Projection]:
    """Sites of the sphere on a plane that suits their region."""
    projection: Projection = Stereographic.of(sites.points)
    plain = Equirectangular.of(sites.points, projection.lon)
    flat = plain(sites.points)
    # Nothing may be near the meridian where the plane is cut.
    whole = np.ptp(flat[:, 0]) < np.pi * EARTH_RADIUS * np.cos(np.radians(plain.lat))
    if whole and plain.distortion <= _MOST_FOR_A_GRID and detect_grid(flat[:, :2]):
        projection = plain
    columns = Axes.euclidean(flat.shape[1]).columns
    axes = ProjectedAxes(columns, timed=sites.axes.timed, projection=projection)
    return Sites(projection(sites.points), axes), projection


@dataclass(frozen=True, eq=False)
class ProjectedBoxes(Boxes):
    """Boxes in degrees, each as the parallelogram that it nearly is on the plane.

    `size` is in km at the projection's centre. `frames[k]` takes an offset within a box of that
    size to one within box k.
    """

    frames: Floats

    @classmethod
    def of(cls, centres: Floats, size: Floats, axes: ProjectedAxes) -> Self:
        if size[:2].max() > _WIDEST_BOX:
            raise ValueError(
                f"On a projected lattice a block may span at most {_WIDEST_BOX}° each way, and "
                f"size is {size.tolist()}. Average smaller blocks, or use DifferenceFilterGP."
            )
        (m, d), step = centres.shape, 1e-4
        # Meridians converge, so a box has more of its area on the side of the equator.
        latitudes, areas = Boxes(centres, size, True).latitudes(centres[:, 1], _ACROSS)
        centres = np.column_stack([centres[:, 0], np.sum(latitudes * areas, 1), centres[:, 2:]])
        km = np.r_[np.full(2, np.radians(EARTH_RADIUS)), np.ones(d - 2)]
        km[0] *= max(np.cos(np.radians(axes.projection.lat)), 0.1)
        inside, frames = centres.copy(), np.tile(np.eye(d), (m, 1, 1))
        inside[:, 1] = inside[:, 1].clip(2 * step - 90, 90 - 2 * step)
        for axis, shift in enumerate(step * np.eye(d)[:2]):
            change = axes.flattened(inside + shift) - axes.flattened(inside - shift)
            frames[:, axis] = change / (2 * step * km[axis])
        return cls(axes.flattened(centres), size * km, False, frames)

    def __getitem__(self, rows: Ints | slice) -> Self:
        return replace(self, centres=self.centres[rows], frames=self.frames[rows])

    @property
    def widest(self) -> Self:
        return replace(super().widest, frames=np.eye(len(self.size))[None])

    def sides(self, whitening: Floats) -> Floats:
        return self.size * np.linalg.norm(self.frames @ whitening, axis=2)

    def quadrature(self, orders: Ints) -> tuple[Floats, Floats]:
        offsets, weights = Boxes(0 * self.centres, self.size, False).quadrature(orders)
        return self.centres[:, None] + offsets @ self.frames, weights

    def variances(self, covariance: Covariance, orders: Ints) -> Floats:
        """Boxes whose frames agree to four decimals share a result."""
        frames, which = np.unique(self.frames.round(4), axis=0, return_inverse=True)
        steps, shares = zip(*map(lags_of_rule, orders), strict=True)
        lags = np.stack(np.meshgrid(*steps, indexing="ij"), -1).reshape(-1, len(orders))
        weights = np.prod(np.meshgrid(*shares, indexing="ij"), axis=0).ravel()
        out = [
            covariance.at(list(np.moveaxis(lags * self.size @ part, -1, 0))) @ weights
            for part in np.array_split(frames, 1 + len(frames) * len(lags) // 2**18)
            if len(part)
        ]
        return np.concatenate(out)[which.ravel()]
