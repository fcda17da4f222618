"""From a scikit-learn kernel to the internal covariance."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from sklearn.gaussian_process import kernels as sk

from skcovprec._runtime._typing import Floats
from skcovprec.kernels._anisotropy import Axes, anisotropy
from skcovprec.kernels._base import StationaryKernel, radial_covariance
from skcovprec.kernels._contract import AnyCovariance, UnknownKernel
from skcovprec.kernels._covariance import Covariance, Term
from skcovprec.kernels._profiles import MaternProfile, Profile, RationalQuadraticProfile


@dataclass(frozen=True)
class OpaqueCovariance(AnyCovariance):
    """Any other kernel, which can only be called. It serves dense matrices alone."""

    kernel: sk.Kernel
    reason: str
    differentiate: bool = True

    @property
    def obstacle(self) -> str:
        return self.reason

    def fixed(self) -> Self:
        return replace(self, differentiate=False)

    def between(self, a: Floats, b: Floats) -> Floats:
        return self.kernel(a, b)

    def matrices(self, points: Floats) -> Floats:
        if not self.differentiate:
            return self.kernel(points)[None]
        matrix, gradient = self.kernel(points, eval_gradient=True)
        return np.concatenate([matrix[None], np.moveaxis(gradient, -1, 0)])

    def prior_variance(self, points: Floats, include_noise: bool) -> Floats:
        if include_noise:
            return np.array(self.kernel.diag(points), dtype=float)
        blocks = np.array_split(points, len(points) // 64 + 1)
        return np.concatenate([self.kernel(block, block).diagonal() for block in blocks])


def _scalable(covariance: Covariance, kernel: sk.Kernel) -> Covariance:
    """A constant or a nugget, which is its own derivative in its logarithm."""
    if not 0 <= covariance.variance + covariance.nugget < np.inf:
        raise ValueError(f"A variance must be finite and not negative, got {kernel.get_params()}.")
    return replace(covariance, derivatives=(covariance,) * kernel.n_dims)


def stationary_covariance(kernel: sk.Kernel, axes: Axes) -> Covariance:
    """The covariance of `kernel`, or `UnknownKernel` with the name of the part at fault."""
    if isinstance(kernel, StationaryKernel):
        return kernel._covariance(axes)
    profile: Profile
    kind = type(kernel)  # Not isinstance: a subclass may be any function at all.
    if kind in (sk.Sum, sk.Product):
        a, b = stationary_covariance(kernel.k1, axes), stationary_covariance(kernel.k2, axes)
        return a + b if kind is sk.Sum else a * b
    if kind is sk.ConstantKernel:
        return _scalable(Covariance((Term(float(kernel.constant_value)),)), kernel)
    if kind is sk.WhiteKernel:
        return _scalable(Covariance(nugget=float(kernel.noise_level)), kernel)
    if kind is sk.RBF:
        profile = MaternProfile(np.inf)
    elif kind is sk.Matern and kernel.nu > 0:
        profile = MaternProfile(float(kernel.nu))
    elif kind is sk.RationalQuadratic:
        profile = RationalQuadraticProfile(float(kernel.alpha))
    else:
        raise UnknownKernel(
            f"{kernel} is not among the stationary kernels that the large-data solvers serve. "
            "Use sums and products of skcovprec.kernels, Matern, RBF, RationalQuadratic, "
            "ConstantKernel and WhiteKernel; trend='linear' replaces a DotProduct. "
            "solver='dense' takes any kernel, on small data."
        )
    geometry = anisotropy(kernel.length_scale, None, axes)
    return radial_covariance(profile, geometry, kernel.hyperparameters)


def translate(kernel: sk.Kernel, axes: Axes) -> AnyCovariance:
    """The covariance of any kernel."""
    try:
        return stationary_covariance(kernel, axes)
    except UnknownKernel as error:
        return OpaqueCovariance(kernel, str(error))
