"""Gaussian-process fitting and kriging for large spatial data."""

from skcovprec import kernels, metrics, solvers
from skcovprec.estimators._difference_filter import DifferenceFilterGP

__version__ = "0.1.0"
__all__ = ["DifferenceFilterGP", "kernels", "metrics", "solvers"]
