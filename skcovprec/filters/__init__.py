"""Sparse filters F that make F K Fᵀ well conditioned."""

from skcovprec.filters._circulant import circulant_preconditioner
from skcovprec.filters._difference import difference_filter
from skcovprec.filters._filter import Filter
from skcovprec.filters._lanczos import condition_number, spectrum
from skcovprec.filters._laplacian import augmented_filter, laplacian_filter
from skcovprec.filters._mesh import mesh_filter

__all__ = [
    "Filter",
    "augmented_filter",
    "circulant_preconditioner",
    "condition_number",
    "difference_filter",
    "laplacian_filter",
    "mesh_filter",
    "spectrum",
]
