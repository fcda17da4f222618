"""Gaussian-process fitting and kriging for large spatial data."""

from skcovprec import filters, kernels, markov, metrics, solvers
from skcovprec.estimators._circulant_embedding import CirculantEmbeddingGP
from skcovprec.estimators._difference_filter import DifferenceFilterGP
from skcovprec.estimators._tapered import TaperedMLE
from skcovprec.estimators._taylor_matern import TaylorMaternGMRF
from skcovprec.inference._unconditional import simulate

__version__ = "0.1.0"
__all__ = [
    "CirculantEmbeddingGP",
    "DifferenceFilterGP",
    "TaperedMLE",
    "TaylorMaternGMRF",
    "filters",
    "kernels",
    "markov",
    "metrics",
    "simulate",
    "solvers",
]
