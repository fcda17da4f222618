"""Values of `theta` to start a search from, at the scales of the data."""

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Floats
from skcovprec.geometry._sites import Sites
from skcovprec.inference.data._default_kernels import data_variance, extents_of
from skcovprec.inference.data._observations import Observations
from skcovprec.kernels._anisotropy import Axes
from skcovprec.kernels._contract import AnyCovariance
from skcovprec.kernels._family import family
from skcovprec.kernels._parameters import Parameter, parameters, scale_direction
from skcovprec.kernels._profiles import Identity
from skcovprec.kernels._translate import translate

_RANGE_SHARES = 0.003, 0.03, 0.2  # The ranges to start from, as shares of the data's extent.


def _own_axes(entries: list[Parameter], covariance: AnyCovariance) -> dict[str, tuple[int, ...]]:
    """The axes that each length acts on, which its derivatives show."""
    found: dict[str, set[int]] = {}
    slopes = covariance.stationary.derivatives if covariance.stationary else ()
    for p, slope in zip(entries, slopes, strict=False):
        if p.role == "length" and slope.terms:
            forms = (f.form for f in slope.terms[0].factors if isinstance(f.profile, Identity))
            pairs = (entry[:2] for form in forms for entry in form)
            found.setdefault(p.path, set()).update(axis for pair in pairs for axis in pair)
    return {path: tuple(sorted(axes)) for path, axes in found.items() if axes}


def _extents(sites: Sites, axes: tuple[int, ...], n_scales: int) -> Floats:
    """As `extents_of`, for a kernel on these `axes`, such as a factor of a `Separable`."""
    if len(axes) == sites.points.shape[1]:
        return extents_of(sites, n_scales)
    sphere = sites.axes.sphere and axes[:3] == (0, 1, 2)
    own = Axes.lonlat(len(axes) - 1) if sphere else Axes.euclidean(len(axes))
    return extents_of(Sites(sites.points[:, axes], own), n_scales)


def length_extents(sites: Sites, kernel: Kernel) -> dict[str, tuple[tuple[int, ...], Floats]]:
    """By the path of each free length scale: the axes that it acts on, and its entries' extents."""
    entries = parameters(kernel)
    sizes = {p.path: p.size for p in entries if p.role == "length"}
    axes = dict.fromkeys(sizes, tuple(range(sites.points.shape[1])))
    axes |= _own_axes(entries, translate(kernel, sites.axes))
    return {path: (axes[path], _extents(sites, axes[path], n)) for path, n in sizes.items()}


def data_starts(data: Observations, kernel: Kernel) -> list[Floats]:
    """Values of `theta` with ranges from short to long, and the variance of the data."""
    entries, bounds = parameters(kernel), kernel.bounds.T
    lengths = length_extents(data.sites, kernel)
    radial, axes = list(lengths), {path: own for path, (own, _) in lengths.items()}
    rotated = any(p.role == "angle" for p in entries)
    direction, _ = scale_direction(kernel)
    given, at, variance = kernel.theta, family(kernel, data.sites.axes), data_variance(data)
    rank = {x: sum(axes[x] == axes[y] for y in radial[:k]) for k, x in enumerate(radial)}
    starts = []
    for share in _RANGE_SHARES if radial else (1.0,):
        for angle in np.radians([0, 45, 90, -45]) if rotated else (0.0,):
            theta = given.copy()
            for j, p in enumerate(entries):
                if p.role == "length":
                    # Several scales must start apart, and an angle needs a long axis to turn.
                    extents = lengths[p.path][1].copy()
                    if rotated and p.size > 1:
                        extents[:2] = extents[:2].mean() * np.array([1.2, 0.8])
                    theta[j] = np.log(share * extents[p.index] / 6 ** rank[p.path])
                elif p.role != "shape":
                    first_angle = p.role == "angle" and p.index == 0
                    theta[j] = np.log(0.1) if p.role == "nugget" else angle * first_angle
            covariance = at(theta)
            prior = abs(covariance.prior_variance(data.sites.points[:100], True).mean()) or 1.0
            starts.append((theta + direction * np.log(variance / prior)).clip(*bounds))
    return starts
