"""The one function of a Matérn's variance and range that a bounded region determines."""

from math import isfinite

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Floats
from skcovprec.geometry._sites import Sites
from skcovprec.kernels._contract import AnyCovariance
from skcovprec.kernels._covariance import as_matrix
from skcovprec.kernels._profiles import MaternProfile
from skcovprec.kernels._translate import translate


def _logarithm(covariance: AnyCovariance, n_axes: int) -> float:
    terms = covariance.stationary.terms if covariance.stationary else ()
    varying = [term for term in terms if term.factors]
    if len(varying) != 1 or len(varying[0].factors) != 1 or varying[0].weight <= 0:
        return np.nan
    (factor,), variance = varying[0].factors, varying[0].weight
    if not isinstance(factor.profile, MaternProfile) or not isfinite(nu := factor.profile.nu):
        return np.nan
    sign, logdet = np.linalg.slogdet(as_matrix(factor.form, n_axes))
    return float(np.log(variance) + nu * (np.log(2 * nu) + logdet / n_axes)) if sign > 0 else np.nan


def log_microergodic(kernel: Kernel, sites: Sites, theta_cov: Floats) -> tuple[float, float]:
    """log σ²/ρ^(2ν) with ρ = ℓ/√(2ν), and its standard error by the delta method.

    NaN unless the field is one Matérn term. Under anisotropy, ℓ is the geometric mean of the
    length scales.
    """

    def at(theta: Floats) -> float:
        covariance = translate(kernel.clone_with_theta(theta), sites.axes)
        return _logarithm(covariance, sites.points.shape[1])

    theta, steps = kernel.theta, 1e-5 * np.eye(kernel.n_dims)
    if np.isnan(at(theta)):  # Another kernel may have no meaning a step beyond its bounds.
        return np.nan, np.nan
    slopes = np.array([at(theta + step) - at(theta - step) for step in steps]) / 2e-5
    return at(theta), float(np.sqrt(np.abs(slopes @ theta_cov @ slopes)))
