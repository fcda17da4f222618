"""Kernels whose starting values and bounds take their scales from the data."""

from enum import Enum
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process.kernels import ConstantKernel, Kernel, WhiteKernel

from skcovprec._runtime._sizes import FEW_SITES
from skcovprec._runtime._typing import Floats
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._tree import sides_of
from skcovprec.inference.data._observations import Observations
from skcovprec.kernels._parameters import parameters
from skcovprec.kernels._power_law import PowerLaw
from skcovprec.kernels._radial import Matern

LONGEST_RANGE = 100.0
"""The upper bound on a default length scale, in extents of the data."""

_SHORTEST_RANGE = 1e-8
FREE_NU: dict[str, Any] = {"nu": 1.0, "nu_bounds": (0.1, 10.0)}


class Ranges(Enum):
    """The anisotropy of a default kernel, by its name in `cv_results_`."""

    ONE = ""
    AXES = "a range for each axis"
    TURNED = "anisotropic"


def extents_of(sites: Sites, n_scales: int) -> Floats:
    """The size of the data along the axes of each of `n_scales` length scales."""
    sides = sides_of(sites.points)
    if sites.axes.sphere:
        sides[:3] = np.linalg.norm(sides[:3]) / np.sqrt(3)
    try:
        groups = sites.axes.groups(n_scales)
    except ValueError:  # The length scales of a kernel on some of the columns.
        groups = (tuple(range(len(sides))),) * n_scales
    extents = np.array([np.linalg.norm(sides[list(group)]) for group in groups])
    return np.where(extents > 0, extents, extents.max() or 1.0)


def data_variance(data: Observations) -> float:
    """A positive scale for variances, at rounding level if the trend explains the data."""
    if data.limits:
        return data.limits.variance
    level = float(np.sum(data.offset**2)) / data.values.size
    return data.residual_variance or 1e-24 * (level or 1.0)


def _geometry(sites: Sites, ranges: Ranges) -> dict[str, Any]:
    """The length scales and the angle of a radial kernel.

    A time, or a coordinate beside the sphere, has other units and always has its own length.
    """
    axes = sites.axes
    fewest = len(axes.columns) - 1 if axes.geographic else len(axes.columns) if axes.timed else 1
    extents = extents_of(sites, fewest if ranges is Ranges.ONE else len(axes.columns))
    in_a_plane = len(extents) - axes.timed >= 2 and not axes.sphere
    turns = ranges is Ranges.TURNED
    if turns and (in_a_plane or axes.sphere):
        extents[:2] = extents[:2].max()
    bounds = [(_SHORTEST_RANGE * float(x), LONGEST_RANGE * float(x)) for x in extents]
    return {
        "length_scale": 0.1 * extents if len(extents) > 1 else 0.1 * float(extents[0]),
        "length_scale_bounds": bounds if len(extents) > 1 else bounds[0],
        "angle_bounds": "free" if turns and in_a_plane and len(extents) <= 3 else "fixed",
    }


def least_nugget(n_sites: int) -> float:
    """The lower bound on a default nugget, as a share of the variance. Rounding grows with n."""
    return 1e-8 * float(np.sqrt(max(n_sites / FEW_SITES, 1)))


def scaled_correlation(sites: Sites, kind: type, ranges: Ranges = Ranges.ONE, **shape: Any) -> Any:
    """`kind(**shape)`, with lengths at the scale of the `sites`."""
    geometry = _geometry(sites, ranges)
    if kind is PowerLaw:  # It has no sill, so its lengths carry the scale and need more room.
        geometry["length_scale_bounds"] = np.multiply(geometry["length_scale_bounds"], 1e3).tolist()
    return kind(**geometry, **shape)


def scaled_sill(variance: float) -> Kernel:
    return ConstantKernel(0.9 * variance, (1e-6 * variance, 1e3 * variance))


def scaled_nugget(variance: float, n_sites: int) -> Kernel:
    return WhiteKernel(0.1 * variance, (least_nugget(n_sites) * variance, 1e2 * variance))


def scaled_kernel(
    sites: Sites, variance: float, kind: type, ranges: Ranges = Ranges.ONE, **shape: Any
) -> Kernel:
    """Sill × `kind(**shape)` + nugget, for values of this `variance` at `sites`."""
    sill = ConstantKernel(variance, "fixed") if kind is PowerLaw else scaled_sill(variance)
    correlation = scaled_correlation(sites, kind, ranges, **shape)
    return sill * correlation + scaled_nugget(variance, len(sites))


def default_kernel(data: Observations) -> Kernel:
    """Sill × isotropic Matérn + nugget, with ν free."""
    return scaled_kernel(data.sites, data_variance(data), Matern, **FREE_NU)


def with_wider_bounds(kernel: Kernel, factor: float) -> Kernel:
    """A default kernel for data of which those that it was scaled to are a small part."""
    kernel, free = clone(kernel), {p.path: p.role for p in parameters(kernel)}
    for h in kernel.hyperparameters:
        if free.get(h.name) in ("variance", "length", "nugget"):
            kernel.set_params(**{f"{h.name}_bounds": np.squeeze(h.bounds * [1.0, factor]).tolist()})
    return kernel
