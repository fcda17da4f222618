"""Gaussian-process fitting and kriging for large spatial data."""

from skcovprec import kernels, metrics, solvers
from skcovprec.estimators._difference_filter import DifferenceFilterGP
from skcovprec.estimators._tapered import TaperedMLE

__version__ = "0.1.0"
__all__ = ["DifferenceFilterGP", "TaperedMLE", "kernels", "metrics", "solvers"]
