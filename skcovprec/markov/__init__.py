"""Sparse priors for Matérn fields of any smoothness (Roininen, Lasanen, Orispää and Särkkä).

These functions use the paper's parameters: the field solves (κ² − Δ)^(α/2) X = W in d
dimensions, for white noise W of intensity σ². That is the `Matern` with ν = α − d/2,
`length_scale` √(2ν)/κ and variance σ² Γ(ν) / (Γ(α) (4π)^(d/2) κ^(2ν)). Lattices are periodic,
with nodes in C order: make one larger than the region of interest by a few ranges, and crop.
"""

from skcovprec.markov._band_limited import band_limited_covariance, shannon_interpolate
from skcovprec.markov._factors import cholesky_by_updates, cholesky_direct
from skcovprec.markov._priors import (
    difference_operators,
    taylor_coefficients,
    taylor_covariance,
    taylor_precision,
    valid_orders,
)

__all__ = [
    "band_limited_covariance",
    "cholesky_by_updates",
    "cholesky_direct",
    "difference_operators",
    "shannon_interpolate",
    "taylor_coefficients",
    "taylor_covariance",
    "taylor_precision",
    "valid_orders",
]
