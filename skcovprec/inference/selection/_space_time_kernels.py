"""The kernels that `AutoKriging` tries where the last coordinate is a time."""

from dataclasses import replace
from typing import Any

from sklearn.base import clone
from sklearn.gaussian_process.kernels import ConstantKernel, Kernel

from skcovprec._runtime._sizes import DENSE_LIMIT
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._stations import share_filled
from skcovprec.inference.data._default_kernels import data_variance, scaled_kernel
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.selection._candidates import affordable
from skcovprec.kernels._anisotropy import Axes
from skcovprec.kernels._gneiting import Gneiting
from skcovprec.kernels._radial import Matern
from skcovprec.kernels._separable import Separable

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
    places = in_space(sites)

    def space(kind: type = Matern, turned: bool = anisotropic, **shape: Any) -> Kernel:
        return scaled_kernel(places, variance, kind, turned, **shape).k1.k2

    plain = scaled_kernel(Sites(sites.points[:, -1:], Axes.euclidean(1)), variance, Matern, nu=0.5)
    sill, fading, nugget = plain.k1.k1, plain.k1.k2, plain.k2
    in_time = {"time_scale": fading.length_scale, "time_scale_bounds": fading.length_scale_bounds}
    local = sill * Separable(space(turned=False, nu=0.5), fading)
    regional = sill * Separable(space(nu=1.5), fading)
    lasting = sill * Separable(space(turned=False, nu=1.5), ConstantKernel(1.0, "fixed"))
    kernels = {
        "separable": sill * Separable(space(**_FREE_NU), fading) + nugget,
        "metric": scaled_kernel(sites, variance, Matern, anisotropic, **_FREE_NU),
        "regional + local": regional + local + nugget,
        "regional + lasting + local": regional + lasting + local + nugget,
    }
    if len(sites) <= DENSE_LIMIT or share_filled(sites.points) >= _LEAST_FILLED:
        kernels["Gneiting"] = sill * space(Gneiting, **_FREE_NU, **_GNEITING, **in_time) + nugget
    simplest = {"separable": sill * Separable(space(nu=0.5), fading) + nugget}
    found = affordable(kernels, len(sites)) or ({} if anisotropic else simplest)
    return {name: clone(kernel) for name, kernel in found.items()}  # No part is shared.
