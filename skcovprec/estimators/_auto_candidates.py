"""The models that `AutoKriging` tries when it is given none."""

from dataclasses import dataclass

import numpy as np
from sklearn.gaussian_process.kernels import ConstantKernel, Kernel, WhiteKernel

from skcovprec.inference._defaults import data_variance
from skcovprec.inference._observations import Observations
from skcovprec.kernels._radial import Matern

_SITES_PER_PARAMETER = 10
_MOST_SITES_FOR_TWO_SHAPES = 20_000  # Off a grid, products with two anisotropies cost n².


@dataclass(frozen=True)
class Recipe:
    """A Matérn term for each of `smoothness`, in which None is an estimated ν, and a nugget."""

    smoothness: tuple[float | None, ...]
    anisotropic: bool

    @property
    def name(self) -> str:
        terms = " + ".join("free" if nu is None else f"{nu:g}" for nu in self.smoothness)
        return f"nu {terms}" + ", anisotropic" * self.anisotropic

    def _matern(self, data: Observations, nu: float | None) -> Matern:
        sides, sphere = np.ptp(data.sites.points, axis=0), data.sites.axes.sphere
        whole = float(np.linalg.norm(sides[:3] if sphere else sides)) or 1.0
        if sphere:
            # A second length along the surface is the polar axis's: north-south, in the tropics.
            extents = np.r_[[whole] * (1 + self.anisotropic), sides[3:]]
        else:
            extents = sides if self.anisotropic else np.array([whole])
        extents = np.where(extents > 0, extents, whole)
        rotated = self.anisotropic and not sphere and len(sides) <= 3
        if rotated:
            extents[:2] = extents[:2].max()
        bounds = [(1e-8 * float(extent), 1e2 * float(extent)) for extent in extents]
        return Matern(
            0.1 * extents if len(extents) > 1 else 0.1 * float(extents[0]),
            bounds if len(extents) > 1 else bounds[0],
            nu=nu or 1.0,
            nu_bounds="fixed" if nu else (0.2, 4.0),
            angle_bounds="free" if rotated else "fixed",
        )

    def kernel(self, data: Observations) -> Kernel:
        """With starts and bounds in the units of the data."""
        variance = data_variance(data)
        sill = 0.9 * variance / len(self.smoothness), (1e-6 * variance, 1e3 * variance)
        first, *others = (ConstantKernel(*sill) * self._matern(data, nu) for nu in self.smoothness)
        least = 1e-8 * float(np.sqrt(max(len(data.sites) / 500, 1)))
        return sum(others, first) + WhiteKernel(0.1 * variance, (least * variance, 1e2 * variance))


def recipes(data: Observations) -> list[Recipe]:
    """Those that the data are plenty for, the simplest first."""
    sites = data.sites
    sides = np.ptp(sites.points, axis=0)
    unit = (sites.points - sites.points[0]) / np.where(sides > 0, sides, 1.0)
    spanned = np.linalg.matrix_rank(unit, rtol=1e-6)
    shapes = [False, True] if sites.axes.sphere or spanned > 1 else [False]
    found = [
        Recipe(smoothness, anisotropic)
        for anisotropic in shapes
        for smoothness in [(0.5,), (1.5,), (None,), (0.5, 1.5)]
        if sites.grid
        or len(sites) <= _MOST_SITES_FOR_TWO_SHAPES
        or not (anisotropic and len(smoothness) > 1)
    ]
    allowed = len(sites) / _SITES_PER_PARAMETER
    return [recipe for recipe in found if recipe.kernel(data).n_dims <= allowed] or found[:1]
