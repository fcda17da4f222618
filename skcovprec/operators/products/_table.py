"""The one table of products, which serves the covariance matrix and the cross-covariance alike."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skcovprec._runtime._sizes import FEW_SITES
from skcovprec._runtime._typing import Bools, Floats, Ints
from skcovprec.geometry._grid import MAX_CELLS_PER_SITE
from skcovprec.geometry._sites import Sites
from skcovprec.kernels._covariance import Covariance
from skcovprec.operators.products._contract import ROUNDING, FieldProduct
from skcovprec.operators.products._direct import DirectProduct
from skcovprec.operators.products._far_field import is_compressible
from skcovprec.operators.products._grid import GridProduct
from skcovprec.operators.products._hierarchical import HierarchicalProduct
from skcovprec.operators.products._kronecker import KroneckerProduct
from skcovprec.operators.products._line import LineProduct, decay_rate
from skcovprec.operators.products._time_tree import TimeTreeProduct, time_axis
from skcovprec.operators.products._treecode import TreecodeProduct, within_reach

# A solution's entries are near 1 / sd for sites whose standard deviation given their
# neighbours is sd. Errors of this share of sd² then leave about 1e-4 sd in a product.
ENTRY_SHARE = 1.25e-6
_DIRECT_PAIRS_PER_POINT = 4000  # What a hierarchical set-up and product cost, in direct pairs.
_STRAY = 1e3  # A target more than this many extents from the sites would make a tree too coarse.


@dataclass(frozen=True, eq=False)
class _Request:
    """A product from `sites` to `targets`, or to the sites themselves if those are None.

    `among` is the product among the sites, if it has been set up.
    """

    sites: Sites
    covariance: Covariance
    tolerance: float
    targets: Floats | None = None
    among: FieldProduct | None = None


class _Offer(NamedTuple):
    """A product, and the targets that it reaches if those are not all."""

    product: FieldProduct
    reached: Bools | None = None


def _on_a_line(request: _Request) -> _Offer | None:
    if decay_rate(request.sites, request.covariance):
        return _Offer(LineProduct(request.sites.points, request.targets))
    return None


def _separable(request: _Request) -> _Offer | None:
    model = request.sites, request.covariance, request.tolerance
    product = KroneckerProduct.if_fastest(*model, request.targets, _fastest)
    return _Offer(product) if product else None


def _on_a_grid(request: _Request) -> _Offer | None:
    grid, targets = request.sites.grid, request.targets
    if grid is None:
        return None
    sources = grid.indices(request.sites.points)
    if targets is None:
        return _Offer(GridProduct(grid.spacing, sources))
    nodes = grid.indices(targets)
    margin = np.array(grid.shape) * (MAX_CELLS_PER_SITE ** (1 / len(grid.shape)) - 1) / 4
    near = grid.holds(targets) & np.all((nodes >= -margin) & (nodes < grid.shape + margin), axis=1)
    return _Offer(GridProduct(grid.spacing, sources, nodes[near]), near) if near.any() else None


class _ToTargets:
    """A product among the sites and the targets together, as one from the first to the second."""

    def __init__(self, joint: FieldProduct, n_targets: int) -> None:
        self._joint, self._n_targets = joint, n_targets

    def multiply(self, parts: Sequence[Covariance], columns: Floats) -> Floats:
        padded = np.pad(columns, [(0, self._n_targets), (0, 0)])
        return self._joint.multiply(parts, padded)[:, len(columns) :]

    def serves(self, covariance: Covariance, tolerance: float) -> bool:
        return self._joint.serves(covariance, tolerance)


def _is_compressible(request: _Request) -> bool:
    points, covariance = request.sites.points, request.covariance
    return len(points) > FEW_SITES and is_compressible(covariance, covariance.whitening(points))


def _repays_set_up(n: int, m: int) -> bool:
    return n * m > _DIRECT_PAIRS_PER_POINT * (n + m)


def _near_scattered(request: _Request) -> _Offer | None:
    sites, targets, among = request.sites, request.targets, request.among
    if targets is None or not _is_compressible(request):
        return None
    if not isinstance(among, HierarchicalProduct):
        if not _repays_set_up(len(sites), len(targets)):
            return None
        points, sphere = sites.points, sites.axes.sphere
        among = HierarchicalProduct(points, sphere, request.covariance, request.tolerance)
    near = within_reach(among, targets)
    return _Offer(TreecodeProduct(among, targets[near]), near) if near.any() else None


def _scattered(request: _Request) -> _Offer | None:
    points, covariance, targets = request.sites.points, request.covariance, request.targets
    whitening, sphere = covariance.whitening(points), request.sites.axes.sphere
    if not _is_compressible(request):
        return None
    if targets is None:
        return _Offer(HierarchicalProduct(points, sphere, covariance, request.tolerance))
    reach = _STRAY * np.ptp(points @ whitening, axis=0).max()
    near = np.abs((targets - points[0]) @ whitening).max(axis=1) <= reach
    n, m = len(points), int(near.sum())
    if not _repays_set_up(n, m):
        return None
    both = np.vstack([points, targets[near]])
    joint = HierarchicalProduct(both, sphere, covariance, request.tolerance)
    return _Offer(_ToTargets(joint, m), near)


def _separable_anywhere(request: _Request) -> _Offer | None:
    sites, covariance, targets = request.sites, request.covariance, request.targets
    axis = time_axis(covariance, sites.points.shape[1])
    if axis is None or len(sites) <= FEW_SITES:
        return None
    if targets is None:
        return _Offer(TimeTreeProduct(sites, covariance, request.tolerance, axis, _fastest))
    if not _repays_set_up(len(sites), len(targets)):
        return None
    extent = np.ptp(sites.points, axis=0)
    off = np.abs(targets - sites.points[0]) > _STRAY * np.where(extent > 0, extent, np.inf)
    near = ~off.any(axis=1)
    both = Sites(np.vstack([sites.points, targets[near]]), sites.axes)
    joint = TimeTreeProduct(both, covariance, request.tolerance, axis, _fastest, len(sites))
    return _Offer(_ToTargets(joint, int(near.sum())), near)


def _pair_by_pair(request: _Request) -> _Offer:
    return _Offer(DirectProduct(request.sites.points, request.targets))


# The fastest first. The last serves anything.
_PRODUCTS = (
    *(_on_a_line, _separable, _on_a_grid, _near_scattered, _scattered),
    *(_separable_anywhere, _pair_by_pair),
)


class _InShares:
    """To each target by the fastest product that reaches it."""

    def __init__(self, request: _Request) -> None:
        assert request.targets is not None
        self._n_targets = len(request.targets)
        self._shares: list[tuple[Ints, FieldProduct]] = []
        rows = np.arange(self._n_targets)
        for entry in _PRODUCTS:
            if len(rows) and (offer := entry(replace(request, targets=request.targets[rows]))):
                reached = np.ones(len(rows), bool) if offer.reached is None else offer.reached
                self._shares.append((rows[reached], offer.product))
                rows = rows[~reached]

    def multiply(self, parts: Sequence[Covariance], columns: Floats) -> Floats:
        out = np.empty((len(parts), self._n_targets, columns.shape[1]))
        for rows, product in self._shares:
            out[:, rows] = product.multiply(parts, columns)
        return out

    def serves(self, covariance: Covariance, tolerance: float) -> bool:
        return False


def _fastest(
    sites: Sites, covariance: Covariance, tolerance: float, targets: Floats | None
) -> FieldProduct:
    request = _Request(sites, covariance, tolerance, targets)
    if targets is not None:
        return _InShares(request)
    return next(filter(None, (entry(request) for entry in _PRODUCTS))).product


def _tolerance(covariance: Covariance, resolution: float) -> float:
    return max(ENTRY_SHARE * resolution, ROUNDING * abs(covariance.variance))


def field_product(
    sites: Sites, covariance: Covariance, resolution: float, previous: FieldProduct | None
) -> FieldProduct:
    """The product among `sites`, accurate enough to resolve a variance of `resolution`."""
    tolerance = _tolerance(covariance, resolution)
    if previous is not None and previous.serves(covariance, tolerance):
        return previous
    return _fastest(sites, covariance, tolerance, None)


def multiply_across(
    sites: Sites,
    covariance: Covariance,
    resolution: float,
    targets: Floats,
    columns: Floats,
    among: FieldProduct | None = None,
) -> Floats:
    """The covariance from `targets` to `sites`, times `columns`.

    `among` is the product among the sites, whose set-up may serve again.
    """
    # More accurate than a solve needs, since a tree depends on the other targets.
    request = _Request(sites, covariance, _tolerance(covariance, resolution / 20), targets, among)
    return _InShares(request).multiply([covariance], columns)[0]
