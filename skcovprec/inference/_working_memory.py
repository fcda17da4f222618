"""The memory that the near-linear paths take, from measurements at 40,000 to a million sites.

Dense matrices, lattices and sparse factors are judged apart, where their sizes are known.
"""

from math import prod

from skcovprec.geometry._sites import Sites

LEAST_PER_SITE = 200
"""The bytes that any method takes for a site."""

_SCATTERED = {
    1: LEAST_PER_SITE,
    2: 1750,
}  # Bytes a site for the filter and the fast product, by dimension.
_IN_A_VOLUME, _ON_A_GRID = 3700, 800
_PER_PARAMETER, _PER_COLUMN, _PER_TARGET = 500, 50, 1300
_PER_NEIGHBOUR, _PER_ENTRY = 12, 130  # Bytes a value, for a stencil and for an entry of a matrix.


def _dimension(sites: Sites) -> int:
    return sites.points.shape[1] - sites.axes.sphere


def iterative_fit_bytes(sites: Sites, n_parameters: int, n_columns: int) -> float:
    """For solving with `n_columns` of values and trend, and estimating `n_parameters`."""
    d, each = _dimension(sites), _PER_COLUMN * n_columns
    each += _PER_PARAMETER * n_parameters * (d > 1)
    if sites.grid is None:
        return float(len(sites) * (each + _SCATTERED.get(d, _IN_A_VOLUME)))
    padded = 2.0**d * prod(sites.grid.shape)
    return len(sites) * (each + (_ON_A_GRID if d > 1 else LEAST_PER_SITE)) + 8 * padded * (
        3 + n_parameters
    )


def prediction_bytes(sites: Sites, iterative: bool, n_targets: int) -> float:
    """For kriging at `n_targets` at once. Off a grid, they join the sites in one product."""
    joined = iterative and sites.grid is None and _dimension(sites) > 1
    return float(n_targets * (_PER_TARGET if joined else LEAST_PER_SITE))


def coregional_fit_bytes(
    sites: Sites, n_values: int, p: int, n_structures: int, estimate: bool, iterative: bool
) -> float:
    """For `p` variables. Each structure has its own product, and about two parameters."""
    if not iterative:
        return 8.0 * n_values**2 * (5 + estimate * (3 * n_structures + 1))
    n_entries = estimate * (n_structures + 1) * p * (p + 1) // 2
    products = n_structures * iterative_fit_bytes(sites, 2 * estimate, 2 * p)
    return products + n_values * (_PER_NEIGHBOUR * max(64, 15 * p) + _PER_ENTRY * n_entries)
