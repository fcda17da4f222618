"""A kernel's covariance as a quick function of `theta`."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.gaussian_process import kernels as sk

from skcovprec._runtime._typing import Floats
from skcovprec.kernels._anisotropy import Axes, anisotropy
from skcovprec.kernels._base import RadialKernel, radial_covariance
from skcovprec.kernels._contract import AnyCovariance
from skcovprec.kernels._covariance import Covariance, Term
from skcovprec.kernels._parameters import meaning
from skcovprec.kernels._profiles import MaternProfile
from skcovprec.kernels._translate import stationary_covariance, translate

Family = Callable[[Floats], Covariance]


def _fixed(covariance: Covariance, theta: Floats) -> Covariance:
    return covariance


def _scalar(white: bool, theta: Floats) -> Covariance:
    value = float(np.exp(theta[0]))
    terms, nugget = ((), value) if white else ((Term(value),), 0.0)
    return Covariance(terms, nugget, (Covariance(terms, nugget),))


def _radial(
    kernel: RadialKernel | sk.Matern, free: list[sk.Hyperparameter], axes: Axes, theta: Floats
) -> Covariance:
    kernel = copy.copy(kernel)
    for h in free:
        values, theta = theta[: h.n_elements], theta[h.n_elements :]
        values = meaning(kernel, h.name).transform.to_value(values)
        setattr(kernel, h.name, values if h.n_elements > 1 else float(values[0]))
    if isinstance(kernel, RadialKernel):
        profile = kernel._profile(sum(map(len, axes.columns)))
        rotated = np.any(kernel.angle) or any(h.name == "angle" for h in free)
        angle = kernel.angle if rotated else None
    else:
        profile, angle = MaternProfile(float(kernel.nu)), None
    return radial_covariance(profile, anisotropy(kernel.length_scale, angle, axes), free)


def _combined(is_sum: bool, first: Family, second: Family, cut: int, theta: Floats) -> Covariance:
    a, b = first(theta[:cut]), second(theta[cut:])
    return a + b if is_sum else a * b


def _cloned(convert: Callable[..., Any], kernel: sk.Kernel, axes: Axes, theta: Floats) -> Any:
    return convert(kernel.clone_with_theta(theta), axes)


def stationary_family(kernel: sk.Kernel, axes: Axes) -> Family:
    """`theta` to `stationary_covariance(kernel.clone_with_theta(theta), axes)`.

    scikit-learn inspects every part of a kernel at each clone, which takes longer than a
    likelihood of a few hundred sites. This inspects the common parts once.
    """
    kind = type(kernel)
    if kind in (sk.Sum, sk.Product):
        first, second = stationary_family(kernel.k1, axes), stationary_family(kernel.k2, axes)
        return partial(_combined, kind is sk.Sum, first, second, len(kernel.k1.theta))
    covariance = stationary_covariance(kernel, axes)
    if not covariance.derivatives:
        return partial(_fixed, covariance)
    if kind in (sk.ConstantKernel, sk.WhiteKernel):
        return partial(_scalar, kind is sk.WhiteKernel)
    if kind is sk.Matern or getattr(kind, "_covariance", None) is RadialKernel._covariance:
        return partial(_radial, kernel, [h for h in kernel.hyperparameters if not h.fixed], axes)
    return partial(_cloned, stationary_covariance, kernel, axes)


def family(kernel: sk.Kernel, axes: Axes) -> Callable[[Floats], AnyCovariance]:
    """`theta` to `translate(kernel.clone_with_theta(theta), axes)`, for any kernel."""
    if translate(kernel, axes).stationary:
        return stationary_family(kernel, axes)
    return partial(_cloned, translate, kernel, axes)
