"""The kernels that `AutoKriging` tries when it is given none."""

from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Floats
from skcovprec.geometry._tree import sides_of
from skcovprec.inference.data._dataset import Dataset
from skcovprec.inference.data._default_kernels import data_variance, scaled_kernel
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._warps import WarpSetting, has_many_zeros
from skcovprec.kernels._parameters import parameters
from skcovprec.kernels._radial import Matern
from skcovprec.kernels._two_scale import TwoScaleMatern

_SITES_PER_PARAMETER, _SITES_PER_LAYERED = 10, 4
_SLENDER = 10.0  # A plane that is this much longer than wide may be a vertical section.
_SKEWED = 0.5  # Under this skewness, a warp has too little to gain to give up the units of y.
SMOOTH, FREE, LAYERED = "nu = 1.5", "nu estimated", ", a range for each axis"
_SHAPES: dict[str, tuple[type, dict[str, Any]]] = {
    "nu = 0.5": (Matern, {"nu": 0.5}),
    SMOOTH: (Matern, {"nu": 1.5}),
    FREE: (Matern, {"nu": 1.0, "nu_bounds": (0.2, 4.0)}),
    "two scales": (TwoScaleMatern, {}),
}


def affordable(kernels: dict[str, Kernel], n_sites: int) -> dict[str, Kernel]:
    """Those whose parameters so many sites can tell."""
    return {name: k for name, k in kernels.items() if k.n_dims <= n_sites / _SITES_PER_PARAMETER}


def default_kernels(data: Observations, anisotropic: bool) -> dict[str, Kernel]:
    """By the name of their shape: those that the data are plenty for, or else the simplest."""
    points = data.sites.points
    unit = (points - points[0]) / sides_of(points).clip(min=1e-300)
    if anisotropic and np.linalg.matrix_rank(unit, rtol=1e-6) < 2:
        return {}
    kernels = {
        name: scaled_kernel(data.sites, data_variance(data), kind, anisotropic, **shape)
        for name, (kind, shape) in _SHAPES.items()
    }
    allowed = affordable(kernels, len(points))
    return allowed if allowed or anisotropic else dict([next(iter(kernels.items()))])


def with_ratio_fixed(kernel: Kernel) -> Kernel:
    """A default kernel as it was raced, with the ratio of its two scales fixed if it has one.

    The race had all the coarse rows, which tell of the longer range. The data hardly tell it from
    its variance, and a fit would wander along that ridge for dozens of steps.
    """
    if isinstance(kernel.k1.k2, TwoScaleMatern):
        return clone(kernel).set_params(k1__k2__ratio_bounds="fixed")
    return kernel


def stretched_like(kernel: Kernel, plain: Kernel, before: Kernel, after: Kernel) -> Kernel:
    """An anisotropic `kernel` at the values of `plain`, changed as `before` was to give `after`."""

    def values(source: Kernel) -> dict[str, float]:
        return {p.name: x for p, x in zip(parameters(source), source.theta, strict=True)}

    def size(source: Kernel) -> float:
        return float(np.mean(source.theta[[p.role == "length" for p in parameters(source)]]))

    own, turned, theta = values(plain), values(after), kernel.theta
    for j, p in enumerate(parameters(kernel)):
        if p.role in ("length", "angle"):
            theta[j] = turned[p.name] + (size(plain) - size(before) if p.role == "length" else 0.0)
        else:
            theta[j] = own.get(p.name, theta[j])
    return kernel.clone_with_theta(theta.clip(*kernel.bounds.T))


def layered_kernels(data: Observations) -> dict[str, Kernel]:
    """With a range along each axis and no angle, for boreholes and sections.

    A vertical range may be a thousandth of the horizontal one. No isotropic model then comes near
    enough to earn a trial with anisotropy, and few sites suffice to tell the two ranges apart.
    """
    sites, variance = data.sites, data_variance(data)
    sides = sides_of(sites.points)
    if sites.axes.sphere or sites.axes.timed or not 2 <= np.count_nonzero(sides) <= len(sides) <= 3:
        return {}
    if np.count_nonzero(sides) == 2 and sides.max() < _SLENDER * sides[sides > 0].min():
        return {}
    kernels = {
        f"nu = {nu}{LAYERED}": scaled_kernel(sites, variance, Matern, "axes", nu=nu)
        for nu in (0.5, 1.5)
    }
    return {name: k for name, k in kernels.items() if k.n_dims <= len(sites) / _SITES_PER_LAYERED}


def _skewness(values: Floats) -> float:
    return float(np.mean(((values - values.mean()) / values.std()) ** 3))


def default_warps(dataset: Dataset) -> list[WarpSetting]:
    """Those that `warp="auto"` tries."""
    values = dataset.values
    if has_many_zeros(values):
        return ["boxcox", "normal-score"]
    if values.min() < 0 or not np.ptp(values) or _skewness(values) < _SKEWED:
        return [None]
    warp = dataset.warped("boxcox").warp
    return [None] if warp and warp.setting == 1 else [None, "boxcox", "normal-score"]
