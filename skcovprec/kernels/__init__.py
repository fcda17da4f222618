"""Kernels that work in skcovprec's estimators and in scikit-learn's."""

from skcovprec.kernels._radial import Cauchy, Matern, PoweredExponential, Spherical, Wendland

__all__ = ["Cauchy", "Matern", "PoweredExponential", "Spherical", "Wendland"]
