"""The kernels that `AutoKriging` tries when it is given none."""

from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec.inference._defaults import with_sill_and_nugget
from skcovprec.inference._observations import Observations
from skcovprec.kernels._radial import Matern
from skcovprec.kernels._two_scale import TwoScaleMatern

_SITES_PER_PARAMETER = 10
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
    bounds = [(1e-8 * float(extent), 1e2 * float(extent)) for extent in extents]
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
