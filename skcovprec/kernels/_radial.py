"""The kernels that are one correlation function of a rotated, scaled distance."""

import numpy as np
from numpy.typing import ArrayLike
from sklearn.gaussian_process.kernels import Hyperparameter

from skcovprec.kernels._base import LENGTH_BOUNDS, Bounds, RadialKernel
from skcovprec.kernels._profiles import (
    SPHERICAL,
    WENDLAND,
    CauchyProfile,
    MaternProfile,
    PoweredExponentialProfile,
    Profile,
)


def _shape(kernel: RadialKernel, name: str, largest: float = np.inf) -> float:
    """A shape parameter, checked with its bounds to give a valid covariance."""
    value, bounds = getattr(kernel, name), getattr(kernel, f"{name}_bounds")
    reach = [value] if isinstance(bounds, str) else [value, *np.ravel(bounds)]
    if not all(0 < x <= largest * (1 + 1e-12) for x in reach):
        raise ValueError(
            f"{type(kernel).__name__} needs 0 < {name} <= {largest:g}, got {name}={value} and "
            f"{name}_bounds={bounds!r}."
        )
    return float(value)


def _check_dimension(kernel: RadialKernel, n_axes: int) -> None:
    if n_axes > 3:
        raise ValueError(
            f"{type(kernel).__name__} is positive definite in at most 3 dimensions, and these "
            f"sites have {n_axes}. Use Matern, or choose the coordinates with coords=."
        )


class Matern(RadialKernel):
    """Matérn correlation with an estimable smoothness and rotated anisotropy.

    k(r) = 2¹⁻ᵛ xᵛ Kᵥ(x) / Γ(ν) with x = √(2ν) r / ℓ, which is scikit-learn's scaling.

    Parameters
    ----------
    length_scale : float or array-like of shape (n_coordinates,), default=1.0
        ℓ, one for all axes or one for each.
    length_scale_bounds : pair of floats or "fixed", default=(1e-9, 1e9)
    nu : float, default=1.5
        Smoothness: 0.5 is the exponential, and `numpy.inf` the Gaussian.
    nu_bounds : pair of floats or "fixed", default="fixed"
        A pair has `nu` estimated.
    angle : float or array-like of shape (3,), default=0.0
        Degrees anticlockwise from the first coordinate axis to the axis of
        `length_scale[0]`. Three angles turn a 3-D kernel about its third axis, then its
        second, then its first, each by the right-hand rule.
    angle_bounds : pair of floats, "free" or "fixed", default="fixed"
        "free" or a pair of degrees has the angle estimated.

    Examples
    --------
    >>> kernel = Matern([2.0, 0.5], nu=0.5, angle=90)
    >>> kernel([[0, 0]], [[0, 2], [2, 0]]).round(3)
    array([[0.368, 0.018]])
    """

    def __init__(
        self,
        length_scale: ArrayLike = 1.0,
        length_scale_bounds: Bounds = LENGTH_BOUNDS,
        nu: float = 1.5,
        nu_bounds: Bounds = "fixed",
        angle: ArrayLike = 0.0,
        angle_bounds: Bounds = "fixed",
    ) -> None:
        self.length_scale = length_scale
        self.length_scale_bounds = length_scale_bounds
        self.nu = nu
        self.nu_bounds = nu_bounds
        self.angle = angle
        self.angle_bounds = angle_bounds

    @property
    def hyperparameter_nu(self) -> Hyperparameter:
        return Hyperparameter("nu", "numeric", self.nu_bounds)

    def _profile(self, n_axes: int) -> Profile:
        return MaternProfile(_shape(self, "nu"))


class PoweredExponential(RadialKernel):
    """Powered exponential (stable) correlation, exp(-(r / ℓ)^power).

    Parameters
    ----------
    length_scale : float or array-like of shape (n_coordinates,), default=1.0
        ℓ, one for all axes or one for each.
    length_scale_bounds : pair of floats or "fixed", default=(1e-9, 1e9)
    power : float in (0, 2], default=1.0
    power_bounds : pair of floats or "fixed", default="fixed"
    angle : float or array-like of shape (3,), default=0.0
        As for `Matern`.
    angle_bounds : pair of floats, "free" or "fixed", default="fixed"

    Examples
    --------
    >>> PoweredExponential(power=2)([[0]], [[2]]).round(3)
    array([[0.018]])
    """

    def __init__(
        self,
        length_scale: ArrayLike = 1.0,
        length_scale_bounds: Bounds = LENGTH_BOUNDS,
        power: float = 1.0,
        power_bounds: Bounds = "fixed",
        angle: ArrayLike = 0.0,
        angle_bounds: Bounds = "fixed",
    ) -> None:
        self.length_scale = length_scale
        self.length_scale_bounds = length_scale_bounds
        self.power = power
        self.power_bounds = power_bounds
        self.angle = angle
        self.angle_bounds = angle_bounds

    @property
    def hyperparameter_power(self) -> Hyperparameter:
        return Hyperparameter("power", "numeric", self.power_bounds)

    def _profile(self, n_axes: int) -> Profile:
        return PoweredExponentialProfile(_shape(self, "power", 2))


class Cauchy(RadialKernel):
    """Generalised Cauchy correlation, (1 + (r / ℓ)^α)^(-β / α).

    Parameters
    ----------
    length_scale : float or array-like of shape (n_coordinates,), default=1.0
        ℓ, one for all axes or one for each.
    length_scale_bounds : pair of floats or "fixed", default=(1e-9, 1e9)
    alpha : float in (0, 2], default=2.0
        Smoothness at short lags.
    alpha_bounds : pair of floats or "fixed", default="fixed"
    beta : float, default=2.0
        The correlation falls as r^(-β) at long lags.
    beta_bounds : pair of floats or "fixed", default="fixed"
    angle : float or array-like of shape (3,), default=0.0
        As for `Matern`.
    angle_bounds : pair of floats, "free" or "fixed", default="fixed"

    Examples
    --------
    >>> Cauchy()([[0]], [[2]]).round(3)
    array([[0.2]])
    """

    def __init__(
        self,
        length_scale: ArrayLike = 1.0,
        length_scale_bounds: Bounds = LENGTH_BOUNDS,
        alpha: float = 2.0,
        alpha_bounds: Bounds = "fixed",
        beta: float = 2.0,
        beta_bounds: Bounds = "fixed",
        angle: ArrayLike = 0.0,
        angle_bounds: Bounds = "fixed",
    ) -> None:
        self.length_scale = length_scale
        self.length_scale_bounds = length_scale_bounds
        self.alpha = alpha
        self.alpha_bounds = alpha_bounds
        self.beta = beta
        self.beta_bounds = beta_bounds
        self.angle = angle
        self.angle_bounds = angle_bounds

    @property
    def hyperparameter_alpha(self) -> Hyperparameter:
        return Hyperparameter("alpha", "numeric", self.alpha_bounds)

    @property
    def hyperparameter_beta(self) -> Hyperparameter:
        return Hyperparameter("beta", "numeric", self.beta_bounds)

    def _profile(self, n_axes: int) -> Profile:
        return CauchyProfile(_shape(self, "alpha", 2), _shape(self, "beta"))


class Spherical(RadialKernel):
    """Spherical correlation, 1 - 3t/2 + t³/2 for t = r / ℓ < 1, in up to 3 dimensions.

    Parameters
    ----------
    length_scale : float or array-like of shape (n_coordinates,), default=1.0
        The distance ℓ at which the correlation reaches zero.
    length_scale_bounds : pair of floats or "fixed", default=(1e-9, 1e9)
    angle : float or array-like of shape (3,), default=0.0
        As for `Matern`.
    angle_bounds : pair of floats, "free" or "fixed", default="fixed"

    Examples
    --------
    >>> Spherical(2.0)([[0]], [[1], [3]]).round(4)
    array([[0.3125, 0.    ]])
    """

    def __init__(
        self,
        length_scale: ArrayLike = 1.0,
        length_scale_bounds: Bounds = LENGTH_BOUNDS,
        angle: ArrayLike = 0.0,
        angle_bounds: Bounds = "fixed",
    ) -> None:
        self.length_scale = length_scale
        self.length_scale_bounds = length_scale_bounds
        self.angle = angle
        self.angle_bounds = angle_bounds

    def _profile(self, n_axes: int) -> Profile:
        _check_dimension(self, n_axes)
        return SPHERICAL


class Wendland(RadialKernel):
    """Wendland's compactly supported correlations, in up to 3 dimensions.

    Parameters
    ----------
    length_scale : float or array-like of shape (n_coordinates,), default=1.0
        The distance ℓ at which the correlation reaches zero.
    length_scale_bounds : pair of floats or "fixed", default=(1e-9, 1e9)
    order : {0, 1, 2}, default=1
        With t = r / ℓ < 1: (1 - t)², (1 - t)⁴(1 + 4t) or (1 - t)⁶(1 + 6t + 35t²/3). The
        field is as smooth as a Matérn with ν = order + 1/2.
    angle : float or array-like of shape (3,), default=0.0
        As for `Matern`.
    angle_bounds : pair of floats, "free" or "fixed", default="fixed"

    Examples
    --------
    >>> Wendland(2.0)([[0]], [[1], [3]]).round(4)
    array([[0.1875, 0.    ]])
    """

    def __init__(
        self,
        length_scale: ArrayLike = 1.0,
        length_scale_bounds: Bounds = LENGTH_BOUNDS,
        order: int = 1,
        angle: ArrayLike = 0.0,
        angle_bounds: Bounds = "fixed",
    ) -> None:
        self.length_scale = length_scale
        self.length_scale_bounds = length_scale_bounds
        self.order = order
        self.angle = angle
        self.angle_bounds = angle_bounds

    def _profile(self, n_axes: int) -> Profile:
        _check_dimension(self, n_axes)
        if self.order not in (0, 1, 2):
            raise ValueError(f"Wendland needs order 0, 1 or 2, got {self.order!r}.")
        return WENDLAND[int(self.order)]
