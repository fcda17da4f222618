"""Supernodal Cholesky factorisation of sparse symmetric positive definite matrices.

`analyse` reads a pattern once. Every matrix with that pattern is then a vector of values,
one for each stored entry of the pattern, which `factorise` turns into a `Factor`.
"""

from skcovprec.solvers._sparse._analysis import Analysis, analyse
from skcovprec.solvers._sparse._cholmod import Cholmod
from skcovprec.solvers._sparse._factor import Factor, NotPositiveDefinite, factorise
from skcovprec.solvers._sparse._inverse import SelectedInverse

__all__ = [
    "Analysis",
    "Cholmod",
    "Factor",
    "NotPositiveDefinite",
    "SelectedInverse",
    "analyse",
    "factorise",
]
