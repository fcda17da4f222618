"""The kernels that `AutoKriging` tries when it is given none."""

from dataclasses import dataclass
from enum import Enum

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Floats
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._tree import sides_of
from skcovprec.inference.data._bounds import apparent_bounds, check_bounds
from skcovprec.inference.data._dataset import Dataset
from skcovprec.inference.data._default_kernels import (
    Ranges,
    data_variance,
    scaled_correlation,
    scaled_kernel,
)
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._warps import Bounds, WarpSetting, has_many_zeros
from skcovprec.kernels._parameters import parameters
from skcovprec.kernels._radial import Matern
from skcovprec.kernels._two_scale import TwoScaleMatern

_SLENDER = 10.0  # A plane that is this much longer than wide may be a vertical section.
_SKEWED = 0.5  # Under this skewness, a warp has too little to gain to give up the units of y.


class Structure(Enum):
    """The kind of a default covariance, by its name in `cv_results_`."""

    ROUGH = "nu = 0.5"
    SMOOTH = "nu = 1.5"
    FREE = "nu estimated"
    TWO_SCALES = "two scales"
    SEPARABLE = "separable"
    METRIC = "metric"
    SUMMED = "regional + local"
    LASTING = "regional + local + lasting"
    GNEITING = "Gneiting"


@dataclass(frozen=True)
class Shape:
    """What tells one default kernel from another."""

    structure: Structure
    ranges: Ranges = Ranges.ONE

    @property
    def name(self) -> str:
        return ", ".join(filter(None, [self.structure.value, self.ranges.value]))


_IN_SPACE: dict[Structure, tuple[type, dict]] = {
    Structure.ROUGH: (Matern, {"nu": 0.5}),
    Structure.SMOOTH: (Matern, {"nu": 1.5}),
    Structure.FREE: (Matern, {"nu": 1.0, "nu_bounds": (0.2, 4.0)}),
    Structure.TWO_SCALES: (TwoScaleMatern, {}),
}


def default_correlation(sites: Sites, shape: Shape) -> Kernel:
    kind, settings = _IN_SPACE[shape.structure]
    return scaled_correlation(sites, kind, shape.ranges, **settings)


def default_kernel_of(data: Observations, shape: Shape) -> Kernel:
    """Sill × `default_correlation` + nugget."""
    kind, settings = _IN_SPACE[shape.structure]
    return scaled_kernel(data.sites, data_variance(data), kind, shape.ranges, **settings)


def spans_a_plane(sites: Sites) -> bool:
    """Sites on a line have no anisotropy."""
    unit = (sites.points - sites.points[0]) / sides_of(sites.points).clip(min=1e-300)
    return bool(np.linalg.matrix_rank(unit, rtol=1e-6) >= 2)


def needs_own_ranges(sites: Sites) -> bool:
    """Whether they lie in a volume or a section, and one range may suit their axes very badly.

    A vertical range may be a thousandth of the horizontal one. No isotropic model then comes near
    enough to earn a trial with anisotropy, and few sites suffice to tell the ranges apart.
    """
    sides = sides_of(sites.points)
    if sites.axes.sphere or sites.axes.timed or len(sides := sides[sides > 0]) < 2:
        return False
    return bool(len(sides) > 2 or sides.max() >= _SLENDER * sides.min())


def default_kernels(data: Observations, ranges: Ranges) -> dict[Shape, Kernel]:
    """The simplest first. With one range, two that have a range for each axis may follow."""
    shapes = [Shape(structure, ranges) for structure in _IN_SPACE]
    if ranges is not Ranges.ONE and not spans_a_plane(data.sites):
        return {}
    if ranges is Ranges.ONE and needs_own_ranges(data.sites) and data.sites.points.shape[1] <= 3:
        shapes += [Shape(x, Ranges.AXES) for x in (Structure.ROUGH, Structure.SMOOTH)]
    return {shape: default_kernel_of(data, shape) for shape in shapes}


def with_ratio_fixed(kernel: Kernel) -> Kernel:
    """A default kernel as it was raced, with the ratio of its two scales fixed if it has one.

    The race had all the coarse rows, which tell of the longer range. The data hardly tell it from
    its variance, and a fit would wander along that ridge for dozens of steps.
    """
    held = {f"{p.path}_bounds": "fixed" for p in parameters(kernel) if p.own_name == "ratio"}
    return clone(kernel).set_params(**held)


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


def _skewness(values: Floats) -> float:
    return float(np.mean(((values - values.mean()) / values.std()) ** 3))


def is_skewed_amount(values: Floats) -> bool:
    """Whether they are never negative, and have a long upper tail."""
    return bool(values.min() >= 0 and len(np.unique(values)) > 2 and _skewness(values) >= _SKEWED)


def default_bounds(dataset: Dataset) -> Bounds:
    """Those that `warp="auto"` finds. Skewed amounts and non-detects are never negative."""
    values, sides = dataset.values, dataset.censored
    low, high = apparent_bounds(values if sides is None else values[sides == 0]) or (None, None)
    detected = sides is not None and sides.min() < 0 <= values.min()
    if (low is None or low > values.min()) and (detected or is_skewed_amount(values)):
        low = 0.0
    low = low if low is not None and low <= values.min() else None
    return check_bounds((low, high if high is not None and high >= values.max() else None))


def default_warps(dataset: Dataset, bounds: Bounds = None) -> list[WarpSetting]:
    """Those that `warp="auto"` tries. Zeros need one, unless they are a bound."""
    values = dataset.values
    if has_many_zeros(values) and not bounds:
        return ["boxcox", "normal-score"]
    if not is_skewed_amount(values):
        return [None]
    warp = dataset.warped("boxcox", bounds).warp
    return [None] if warp and warp.setting == 1 else [None, "boxcox", "normal-score"]
