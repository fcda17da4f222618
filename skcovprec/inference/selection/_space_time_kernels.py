"""The kernels that `AutoKriging` tries where the last coordinate is a time."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process.kernels import ConstantKernel, Kernel

from skcovprec._runtime._sizes import DENSE_LIMIT
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._stations import distinct_places, share_filled
from skcovprec.inference.data._default_kernels import (
    Ranges,
    data_variance,
    scaled_correlation,
    scaled_kernel,
    scaled_nugget,
    scaled_sill,
)
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.selection._candidates import Shape, Structure
from skcovprec.kernels._anisotropy import Axes
from skcovprec.kernels._gneiting import Gneiting
from skcovprec.kernels._parameters import parameters, values_named
from skcovprec.kernels._radial import Matern
from skcovprec.kernels._separable import Separable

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


def _fading(sites: Sites) -> Kernel:
    """An exponential in time."""
    return scaled_correlation(Sites(sites.points[:, -1:], Axes.euclidean(1)), Matern, nu=0.5)


def _regional_and_local(data: Observations, ranges: Ranges) -> Kernel:
    """A smooth field and a rough one, each with its own memory."""
    places, sill, fading = (
        in_space(data.sites),
        scaled_sill(data_variance(data)),
        _fading(data.sites),
    )
    regional = Separable(scaled_correlation(places, Matern, ranges, nu=1.5), fading)
    return sill * regional + sill * Separable(scaled_correlation(places, Matern, nu=0.5), fading)


def space_time_kernels(data: Observations, ranges: Ranges) -> dict[Shape, Kernel]:
    """Those that the data are plenty for, or else the simplest."""
    sites, variance, isotropic = data.sites, data_variance(data), ranges is Ranges.ONE
    many = len(distinct_places(sites.points)[0]) >= _MANY_PLACES
    if not (isotropic or many):
        return {}
    smoothness = _FREE_NU if many else {"nu": 0.5}
    sill, fading, nugget = (
        scaled_sill(variance),
        _fading(sites),
        scaled_nugget(variance, len(sites)),
    )

    def space(kind: type = Matern, **shape: Any) -> Kernel:
        return scaled_correlation(in_space(sites), kind, ranges, **shape)

    kernels = {
        Structure.SEPARABLE: sill * Separable(space(**smoothness), fading) + nugget,
        Structure.METRIC: scaled_kernel(sites, variance, Matern, ranges, **smoothness),
        Structure.SUMMED: _regional_and_local(data, ranges) + nugget,
    }
    if len(sites) <= DENSE_LIMIT or share_filled(sites.points) >= _LEAST_FILLED:
        time = {"time_scale": fading.length_scale, "time_scale_bounds": fading.length_scale_bounds}
        gneiting = space(Gneiting, **smoothness, **_GNEITING, **time)
        kernels[Structure.GNEITING] = sill * gneiting + nugget
    found = {Shape(x, ranges): k for x, k in kernels.items() if k.n_dims <= len(sites) / 10}
    if isotropic and not found:
        found = {Shape(Structure.SEPARABLE): sill * Separable(space(nu=0.5), fading) + nugget}
    return {shape: clone(kernel) for shape, kernel in found.items()}  # No part is shared.


def with_lasting_part(summed: Kernel, ranges: Ranges, data: Observations) -> Kernel:
    """A fitted sum, plus a field in space alone that is as wide as its regional one.

    From any other start, that field tends to take the place of the local one.
    """
    variance, entries = data_variance(data), parameters(summed)
    in_space_alone = scaled_correlation(in_space(data.sites), Matern, nu=1.5)
    lasting = scaled_sill(variance) * Separable(in_space_alone, ConstantKernel(1.0, "fixed"))
    n_lengths = next(p.size for p in entries if p.role == "length")
    width = max(values_named(summed, "length_scale")[:n_lengths])
    share = _LASTING_SHARE * values_named(summed, "constant_value")[0]
    own = np.log([share] + [width] * (lasting.n_dims - 1)).clip(*lasting.bounds.T)
    whole = _regional_and_local(data, ranges) + lasting + scaled_nugget(variance, len(data.sites))
    return whole.clone_with_theta(np.insert(summed.theta, -1, own))
