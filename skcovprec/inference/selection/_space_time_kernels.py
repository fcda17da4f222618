"""The kernels that `AutoKriging` tries where the last coordinate is a time."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process.kernels import ConstantKernel, Kernel

from skcovprec._runtime._sizes import DENSE_LIMIT
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._stations import distinct_places, share_filled
from skcovprec.inference.data._default_kernels import data_variance, scaled_kernel
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.selection._candidates import affordable
from skcovprec.kernels._anisotropy import Axes
from skcovprec.kernels._gneiting import Gneiting
from skcovprec.kernels._radial import Matern
from skcovprec.kernels._separable import Separable

SUMMED = "regional + local"
"""The name of the sum of a smooth field and a rough one, each with its own memory."""

# Fewer places tell neither a smoothness nor an anisotropy, however long their records are: the
# likelihood threads a smooth surface through their biases, which swings wildly between them.
_MANY_PLACES = 30
_LASTING_SHARE = 0.3  # Of the regional variance, as a start.
_FREE_NU: dict[str, Any] = {"nu": 0.8, "nu_bounds": (0.2, 4.0)}
_GNEITING: dict[str, Any] = {
    "power_bounds": (0.05, 1.9),
    "interaction_bounds": (0.05, 1.0),
    "decay": 0.2,
}
_LEAST_FILLED = 1 / 50  # Of places × times. Gneiting's products are quadratic under half of this.


def in_space(sites: Sites) -> Sites:
    """Without the time."""
    axes = replace(sites.axes, columns=sites.axes.columns[:-1], timed=False)
    return Sites(sites.points[:, :-1], axes)


def space_time_kernels(data: Observations, anisotropic: bool) -> dict[str, Kernel]:
    """By the name of their shape: those that the data are plenty for, or else the simplest."""
    sites, variance = data.sites, data_variance(data)
    places, many = in_space(sites), len(distinct_places(sites.points)[0]) >= _MANY_PLACES
    if anisotropic and not many:
        return {}
    smoothness = _FREE_NU if many else {"nu": 0.5}

    def space(kind: type = Matern, turned: bool = anisotropic, **shape: Any) -> Kernel:
        return scaled_kernel(places, variance, kind, turned, **shape).k1.k2

    plain = scaled_kernel(Sites(sites.points[:, -1:], Axes.euclidean(1)), variance, Matern, nu=0.5)
    sill, fading, nugget = plain.k1.k1, plain.k1.k2, plain.k2
    in_time = {"time_scale": fading.length_scale, "time_scale_bounds": fading.length_scale_bounds}
    local = sill * Separable(space(turned=False, nu=0.5), fading)
    regional = sill * Separable(space(nu=1.5), fading)
    kernels = {
        "separable": sill * Separable(space(**smoothness), fading) + nugget,
        "metric": scaled_kernel(sites, variance, Matern, anisotropic, **smoothness),
        SUMMED: regional + local + nugget,
    }
    if len(sites) <= DENSE_LIMIT or share_filled(sites.points) >= _LEAST_FILLED:
        kernels["Gneiting"] = sill * space(Gneiting, **smoothness, **_GNEITING, **in_time) + nugget
    simplest = {"separable": sill * Separable(space(nu=0.5), fading) + nugget}
    found = affordable(kernels, len(sites)) or ({} if anisotropic else simplest)
    return {name: clone(kernel) for name, kernel in found.items()}  # No part is shared.


def with_lasting_part(summed: Kernel, data: Observations) -> Kernel:
    """A fitted `SUMMED` kernel, plus a field in space alone as wide as its regional one.

    From any other start, that field tends to take the place of the local one.
    """
    regional, variance = summed.k1.k1, data_variance(data)
    plain = scaled_kernel(in_space(data.sites), variance, Matern, nu=1.5).k1
    starts = np.log(
        [_LASTING_SHARE * regional.k1.constant_value, np.max(regional.k2.k1.length_scale)]
    )
    plain.theta = starts[[0] + [1] * (plain.n_dims - 1)].clip(*plain.bounds.T)
    return clone(
        summed.k1 + plain.k1 * Separable(plain.k2, ConstantKernel(1.0, "fixed")) + summed.k2
    )
