"""What an approximation costs in predictions, from a sample of places.

The exact model and the approximation each predict some sites from the others, and some places
between the sites. Both krige the residuals from the least-squares trend, so that only their
covariances differ. The loss is the share by which the approximation's mean CRPS is higher.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack
from scipy.spatial import KDTree
from scipy.special import erf
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._sizes import FEW_SITES
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._hull import points_in_hull
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._sphere import onto_sphere
from skcovprec.geometry._stencils import Stencils
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.prediction._crps import crps
from skcovprec.inference.prediction._exact_model import exact_posterior, exact_solver
from skcovprec.inference.prediction._kriging import Posterior
from skcovprec.inference.prediction._predictive import Targets
from skcovprec.inference.prediction._subset_kriging import CLOSE, Effort, Subset, SubsetKriging
from skcovprec.kernels._covariance import SingularCovariance
from skcovprec.kernels._translate import stationary_covariance, translate
from skcovprec.solvers._dense import DenseSolver

NEGLIGIBLE_LOSS = 0.02
"""A setting of "auto" accepts an approximation that loses no more than this."""

HARMFUL_LOSS = 0.035
"""Midway between the loss that is negligible and the 5% that must never pass in silence."""

# A subset of the data serves a whole run of neighbouring places, so they come in runs.
_RUNS, _SITES_IN_A_RUN, _PLACES_IN_A_RUN = 48, 64, 8
_CANDIDATES = 4000
_MOST_SOLVED = 2**18  # Up to this many sites, a solve with all of them takes a few seconds.
_REACH = 2.0  # In mean spacings. A place farther from scattered sites is not among them.
_RESOLUTION = 1e-4  # Of the values' standard deviation. A smaller error matters to nobody.
_MOST_NOISE = 100.0  # A row whose known error variance is more times the model's tests nothing.

# A kernel that has run off needs vast subsets. The nearest sites are enough to show it up.
_GLANCE, _GLARING_LOSS = Effort(48, np.inf), 0.2

Moments = tuple[Floats, Floats]
"""Means of shape (m, n_replicates), and variances of shape (m,)."""


@dataclass(frozen=True)
class Loss:
    """At `n_sites` sites that were each left out, and at `n_places` places without data."""

    at_sites: float = 0.0
    between: float = 0.0
    n_sites: int = 0
    n_places: int = 0

    @property
    def worst(self) -> float:
        shares = (self.at_sites, self.n_sites), (self.between, self.n_places)
        return max((share for share, count in shares if count), default=0.0)


def expected_crps(truth: Moments, forecast: Moments) -> Floats:
    """The mean CRPS of `forecast` over values that are distributed as `truth`."""
    both = np.sqrt(2 * (truth[1] + forecast[1]))[:, None].clip(min=1e-150)
    z = (np.abs(truth[0] - forecast[0]) / both).clip(max=1e100)
    distance = both * (z * erf(z) + np.exp(-z * z) / np.sqrt(np.pi))
    return distance - np.sqrt(forecast[1] / np.pi)[:, None]


def _places_between(sites: Sites) -> Floats:
    """Gaps of the sites' grid, or else points of their hull that have a site nearby."""
    rng, points, grid = np.random.default_rng(0), sites.points, sites.grid
    if grid is not None:
        gaps = np.ones(grid.shape, bool)
        gaps[tuple(grid.indices(points).T)] = False
        nodes = np.unravel_index(rng.permutation(np.flatnonzero(gaps))[:_CANDIDATES], grid.shape)
        return grid.origin + grid.spacing * np.column_stack(nodes)
    sides = np.ptp(points, axis=0)
    if sites.axes.sphere:
        sides[:3] = sides[:3].max()
    if not sides.any():
        return points[:0]
    units, low = np.where(sides > 0, sides, 1.0), points.min(axis=0)
    places = points_in_hull((points - low) / units, _CANDIDATES, rng) * units + low
    places = onto_sphere(places) if sites.axes.sphere else places
    reach = _REACH * len(points) ** (-1 / max(int(np.count_nonzero(sides)) - sites.axes.sphere, 1))
    tree = KDTree((points - low) / units, balanced_tree=False, compact_nodes=False)
    return places[tree.query((places - low) / units, distance_upper_bound=reach)[0] < np.inf]


def _runs(order: Ints, length: int) -> Ints:
    """Evenly spread runs of `order`."""
    if len(order) <= _RUNS * length:
        return order
    starts = ((np.arange(_RUNS) + 0.5) * (len(order) - length) / _RUNS).astype(int)
    return order[(starts[:, None] + np.arange(length)).ravel()]


def _left_out(subsets: SubsetKriging, values: Floats, rows: Ints) -> Moments:
    """Each of `rows` given the others in its tile's subset. The variance includes all noise."""
    points, covariance = subsets.sites.points, subsets.covariance
    mean, variance = np.empty((len(rows), values.shape[1])), np.empty(len(rows))

    def fill(members: Ints, subset: Subset) -> None:
        root, own = lapack.dtrtri(subset.lower.T)[0], rows[members]  # The transpose of L⁻¹.
        white = root.T @ values[subset.rows]
        _, inside, at = np.intersect1d(own, subset.rows, assume_unique=True, return_indices=True)
        left = variance[members[inside]] = 1 / np.sum(root[at] ** 2, axis=1)
        mean[members[inside]] = values[own[inside]] - left[:, None] * (root[at] @ white)
        if len(rest := np.delete(members, inside)):  # Only near twins crowd a tile so.
            cross = covariance.between(points[rows[rest]], points[subset.rows]) @ root
            field = (covariance.variance - np.sum(cross**2, axis=1)).clip(min=0.0)
            mean[rest], variance[rest] = cross @ white, field + subsets.noise[rows[rest]]

    tiles = subsets.tiling.tiles(points[rows])
    subsets.for_each_subset(tiles, np.full(len(tiles.centres), subsets.n_nearest), fill)
    return mean, variance


class ExactPredictions:
    """Those of `kernel` at a sample of places, with which others are compared.

    They are dense on few sites, and else from subsets of the data, at a cost that hardly grows
    with their number.
    """

    def __init__(self, data: Observations, kernel: Kernel) -> None:
        self._kernel, sites = kernel, data.sites
        self._comparable = bool(data.residual_variance) and len(sites) > 2
        field = translate(kernel, sites.axes).stationary
        self._dense = len(sites) <= FEW_SITES or field is None or not field.variance > 0
        self._whole = replace(data, basis=data.basis[:, :0], offset=data.offset[:0])
        if sites.stencils is None and not self._dense:
            # A random order goes from coarse to fine nearly as well as a searched one.
            order = np.random.default_rng(0).permutation(len(sites))
            sites = replace(sites, stencils=Stencils(np.empty((0, 0), np.int32), order))
        self._data = replace(self._whole, sites=sites)

    def _subsets(self, kernel: Kernel, effort: Effort) -> SubsetKriging:
        data = self._data
        covariance = stationary_covariance(kernel, data.sites.axes).fixed()
        noise = data.noise + covariance.nugget
        return SubsetKriging(data.sites, covariance, noise, data.values, effort)

    def _glimpsed(self, kernel: Kernel) -> tuple[Ints, Moments]:
        """A few rows, each given its nearest sites."""
        rows = _runs(np.arange(len(self._data.sites)), _SITES_IN_A_RUN // 8)
        return rows, _left_out(self._subsets(kernel, _GLANCE), self._data.values, rows)

    def _effort(self, kernel: Kernel) -> Effort:
        """Enough for the variance of a measurement. Under noise, the field's takes far more."""
        (rows, (_, variance)), sites = self._glimpsed(kernel), self._data.sites
        noise = self._data.noise[rows] + translate(kernel, sites.axes).nugget_at(sites.points[rows])
        return CLOSE._replace(enough=CLOSE.enough / max(np.median(1 - noise / variance), 0.01))

    @cached_property
    def _sample(self) -> tuple[Ints, Floats]:
        """The rows to leave out, and the places between the sites."""
        points, places = self._data.sites.points, _places_between(self._data.sites)
        if self._dense:
            return np.arange(len(points)), places[: _RUNS * _PLACES_IN_A_RUN]
        tiling = self._subsets(self._kernel, CLOSE).tiling
        rows = _runs(np.arange(len(points)), _SITES_IN_A_RUN)
        if len(places):
            places = places[_runs(tiling.tiles(places).members, _PLACES_IN_A_RUN)]
        return rows, places

    def _from_posterior(self, posterior: Posterior) -> tuple[Moments, Moments]:
        rows, places = self._sample
        known_trend = type(posterior)(self._data, posterior.matrix, posterior.factorization)
        mean, variance = known_trend.leave_one_out()
        between = mean[:0], variance[:0]
        if len(places):
            between = known_trend.mean_and_variance(Targets(places, places[:, :0]), True)
        return (mean[rows], (variance + self._data.noise)[rows]), between

    def _from_kernel(self, kernel: Kernel) -> tuple[Moments, Moments]:
        if self._dense:
            return self._from_posterior(exact_posterior(self._data, kernel, DenseSolver()))
        (rows, places), subsets = self._sample, self._subsets(kernel, self._effort(kernel))
        at_sites = _left_out(subsets, self._data.values, rows)
        if not len(places):
            return at_sites, (at_sites[0][:0], at_sites[1][:0])
        variance, mean = subsets.krige(places)
        nugget = translate(kernel, self._data.sites.axes).nugget_at(places)
        return at_sites, (mean, variance.clip(min=0.0) + nugget)

    @cached_property
    def _own(self) -> tuple[Moments, Moments] | None:
        try:
            return self._from_kernel(self._kernel) if self._comparable else None
        except SingularCovariance:  # An approximation may have an answer where the model has none.
            return None

    def _share(self, excess: Floats, scores: Floats) -> float:
        floor = _RESOLUTION * np.sqrt(np.mean(self._data.values**2))
        return float(np.mean(excess) / (np.mean(scores) + floor))

    def _expected(self, own: Moments, other: Moments) -> float:
        best = expected_crps(own, own)
        return self._share(expected_crps(own, other) - best, best) if len(best) else 0.0

    def _at_sites(self, rows: Ints, own: Moments, other: Moments) -> Loss:
        """The loss that the exact model expects has little noise, but real data depart from it.

        So it is held within a standard error of the loss that the values show.
        """
        noise = self._data.noise[rows]
        kept = np.flatnonzero(noise <= _MOST_NOISE * (own[1] - noise))
        if len(kept) < 2:
            return Loss()
        own, other = ((mean[kept], variance[kept]) for mean, variance in (own, other))
        best, scores = (
            crps(np.abs(self._data.values[rows[kept]] - mean), np.sqrt(variance)[:, None])
            for mean, variance in (own, other)
        )
        seen = self._share(scores - best, best)
        error = self._share(np.std(scores - (1 + seen) * best) / np.sqrt(best.size), best)
        share = np.clip(self._expected(own, other), seen - error, seen + error)
        return Loss(float(share), n_sites=len(kept))

    def _mean_from_all(self, kernel: Kernel) -> Floats:
        solver, places = exact_solver(len(self._whole.sites), 0), self._sample[1]
        return exact_posterior(self._whole, kernel, solver).mean(Targets(places, places[:, :0]))

    def _loss(self, at_sites: Moments, between: Moments, kernel: Kernel | None = None) -> Loss:
        """`kernel` is what gave these predictions, if they are from subsets."""
        assert self._own is not None
        loss, own = self._at_sites(self._sample[0], self._own[0], at_sites), self._own[1]
        share, affordable = self._expected(own, between), len(self._data.sites) <= _MOST_SOLVED
        if (
            not self._dense
            and affordable
            and loss.worst <= HARMFUL_LOSS
            and share > NEGLIGIBLE_LOSS
        ):
            # Deep in a gap of a smooth field, a subset's own error can pass for a loss.
            between = between if kernel is None else (self._mean_from_all(kernel), between[1])
            share = self._expected((self._mean_from_all(self._kernel), own[1]), between)
        return replace(loss, between=share, n_places=len(between[1]))

    def _at_a_glance(self, kernel: Kernel) -> Loss:
        return self._at_sites(*self._glimpsed(self._kernel), self._glimpsed(kernel)[1])

    def loss_of_kernel(self, kernel: Kernel) -> Loss:
        """That of exact kriging with other parameters."""
        if not self._comparable:
            return Loss()
        if not self._dense and (loss := self._at_a_glance(kernel)).worst > _GLARING_LOSS:
            return loss
        try:
            return Loss() if self._own is None else self._loss(*self._from_kernel(kernel), kernel)
        except SingularCovariance:
            return Loss(np.inf, n_sites=len(self._sample[0]))

    def loss_of_posterior(self, posterior: Posterior) -> Loss:
        """That of another model of the same data, which has a direct solver."""
        return Loss() if self._own is None else self._loss(*self._from_posterior(posterior))
