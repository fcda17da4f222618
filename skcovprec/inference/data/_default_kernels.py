"""Kernels and starting values that take their scales from the data."""

import numpy as np
from sklearn.gaussian_process.kernels import ConstantKernel, Kernel, WhiteKernel

from skcovprec._runtime._typing import Floats
from skcovprec.geometry._sites import Sites
from skcovprec.inference.data._observations import Observations
from skcovprec.kernels._family import family
from skcovprec.kernels._parameters import parameters, scale_direction
from skcovprec.kernels._radial import Matern


def _extents(sites: Sites, n_scales: int) -> Floats:
    """The size of the data along the axes of each of `n_scales` length scales."""
    sides = np.ptp(sites.points, axis=0)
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
    return data.spread or 1e-24 * (float(np.sum(data.offset**2)) / data.values.size or 1.0)


def with_sill_and_nugget(data: Observations, correlation: Kernel) -> Kernel:
    """Variance × `correlation` + nugget, with starts and bounds in the units of the data."""
    variance = data_variance(data)
    sill = ConstantKernel(0.9 * variance, (1e-6 * variance, 1e3 * variance))
    least = 1e-8 * float(np.sqrt(max(len(data.sites) / 500, 1)))  # Rounding errors grow with n.
    return sill * correlation + WhiteKernel(0.1 * variance, (least * variance, 1e2 * variance))


def default_kernel(data: Observations) -> Kernel:
    """Variance × isotropic Matérn + nugget, with ν free."""
    axes = data.sites.axes
    extents = _extents(data.sites, len(axes.columns) - 1 if axes.sphere else 1)
    bounds = [(1e-8 * float(extent), 1e2 * float(extent)) for extent in extents]
    if len(extents) == 1:
        matern = Matern(0.1 * float(extents[0]), bounds[0], nu=1.0, nu_bounds=(0.1, 10.0))
    else:
        matern = Matern(0.1 * extents, bounds, nu=1.0, nu_bounds=(0.1, 10.0))
    return with_sill_and_nugget(data, matern)


def data_starts(data: Observations, kernel: Kernel) -> list[Floats]:
    """Values of `theta` with ranges from short to long, and the variance of the data."""
    entries, bounds = parameters(kernel), kernel.bounds.T
    radial = list(dict.fromkeys(p.path for p in entries if p.role == "length"))
    rotated = any(p.role == "angle" for p in entries)
    direction, _ = scale_direction(kernel)
    given, at, variance = kernel.theta, family(kernel, data.sites.axes), data_variance(data)
    sizes = {p.size: _extents(data.sites, p.size) for p in entries if p.role == "length"}
    starts = []
    for share in (0.003, 0.03, 0.2) if radial else (1.0,):
        for angle in np.radians([0, 45, 90, -45]) if rotated else (0.0,):
            theta = given.copy()
            for j, p in enumerate(entries):
                if p.role == "length":
                    # Several scales must start apart, and an angle needs a long axis to turn.
                    extents = sizes[p.size].copy()
                    if rotated and p.size > 1:
                        extents[:2] = extents[:2].mean() * np.array([1.2, 0.8])
                    theta[j] = np.log(share * extents[p.index] / 6 ** radial.index(p.path))
                elif p.role != "shape":
                    first_angle = p.role == "angle" and p.index == 0
                    theta[j] = np.log(0.1) if p.role == "nugget" else angle * first_angle
            covariance = at(theta)
            prior = abs(covariance.prior_variance(data.sites.points[:100], True).mean()) or 1.0
            starts.append((theta + direction * np.log(variance / prior)).clip(*bounds))
    return starts
