"""The kernels that `AutoKriging` tries when it is given none."""

from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process.kernels import Kernel

from skcovprec.inference.data._default_kernels import with_sill_and_nugget
from skcovprec.inference.data._observations import Observations
from skcovprec.kernels._radial import Matern
from skcovprec.kernels._two_scale import TwoScaleMatern

_SITES_PER_PARAMETER = 10
_LONGEST = 100.0  # The bound on a length scale, in extents of the data.
_SHAPES: dict[str, tuple[type, dict[str, Any]]] = {
    "nu = 0.5": (Matern, {"nu": 0.5}),
    "nu = 1.5": (Matern, {"nu": 1.5}),
    "nu estimated": (Matern, {"nu": 1.0, "nu_bounds": (0.2, 4.0)}),
    "two scales": (TwoScaleMatern, {}),
}


def _geometry(data: Observations, anisotropic: bool) -> dict[str, Any]:
    """Length scales and an angle, with starts and bounds in the units of the data."""
    sides, sphere = np.ptp(data.sites.points, axis=0), data.sites.axes.sphere
    whole = float(np.linalg.norm(sides[:3] if sphere else sides)) or 1.0
    if sphere:
        # A second length along the surface is the polar axis's: north-south, in the tropics.
        extents = np.r_[[whole] * (1 + anisotropic), sides[3:]]
    else:
        extents = sides if anisotropic else np.array([whole])
    extents = np.where(extents > 0, extents, whole)
    rotated = anisotropic and not sphere and len(sides) <= 3
    if rotated:
        extents[:2] = extents[:2].max()
    bounds = [(1e-8 * float(extent), _LONGEST * float(extent)) for extent in extents]
    return {
        "length_scale": 0.1 * extents if len(extents) > 1 else 0.1 * float(extents[0]),
        "length_scale_bounds": bounds if len(extents) > 1 else bounds[0],
        "angle_bounds": "free" if rotated else "fixed",
    }


def default_kernels(data: Observations, anisotropic: bool) -> dict[str, Kernel]:
    """By the name of their shape: those that the data are plenty for, or else the simplest."""
    points = data.sites.points
    unit = (points - points[0]) / np.ptp(points, axis=0).clip(min=1e-300)
    if anisotropic and np.linalg.matrix_rank(unit, rtol=1e-6) < 2:
        return {}
    geometry = _geometry(data, anisotropic)
    kernels = {
        name: with_sill_and_nugget(data, kind(**geometry, **shape))
        for name, (kind, shape) in _SHAPES.items()
    }
    most = len(points) / _SITES_PER_PARAMETER
    allowed = {name: kernel for name, kernel in kernels.items() if kernel.n_dims <= most}
    return allowed if allowed or anisotropic else dict([next(iter(kernels.items()))])


def with_endless_scale_held(kernel: Kernel) -> Kernel:
    """A default kernel, with the ratio fixed if its second scale is over half of the data.

    The data cannot tell that range from its variance, and a fit would wander for dozens of steps.
    """
    shape = kernel.k1.k2
    if isinstance(shape, TwoScaleMatern):
        extents = np.reshape(shape.length_scale_bounds, (-1, 2))[:, 1] / _LONGEST
        if np.any(shape.ratio * np.asarray(shape.length_scale) > extents / 2):
            return clone(kernel).set_params(k1__k2__ratio_bounds="fixed")
    return kernel
