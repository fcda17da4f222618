"""Variances of several variables from a subset of the data, one for each tile of places."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigvalsh, lapack
from scipy.spatial import KDTree

from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._progress import advance
from skcovprec._runtime._sizes import FEW_SITES
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._pooling import pool_noisy_sites
from skcovprec.geometry._samples import Samples
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._tiles import Tiles, Tiling
from skcovprec.inference.prediction._greedy_subset import PANEL, Scratch, grow_subset
from skcovprec.inference.prediction._subset_kriging import CLOSE, Effort, SubsetKriging
from skcovprec.kernels._contract import require_stationary
from skcovprec.kernels._coregional import NO_SAMPLE, point_labels
from skcovprec.kernels._covariance import SMALLEST_PIVOT, SingularCovariance
from skcovprec.kernels._program import fill_block, program, workspace
from skcovprec.operators._coregional_matrix import CoregionalMatrix

_TILES_PER_TASK, _TARGETS_AT_ONCE = 8, 512
_TRIAL_TILES = 8
# Where noise makes subsets grow to this many times their start, they reach far beyond a tile. Tiles
# then hold so many times as many samples, which saves nearly that factor in time.
_OVERGROWN, _WIDENING = 2.5, 5
_LEAST_NOISE = 100 * SMALLEST_PIVOT  # Of a value's variance. It keeps a subset's matrix definite.


def _pooled(matrix: CoregionalMatrix) -> tuple[Samples, Floats, Floats]:
    """Noisy samples that are too close to tell apart, and have the same variables, as their means.

    Returns the samples, each one's share of the nugget, and the known noise of their values.
    """
    samples, covariance = matrix.samples, matrix.covariance
    noise = samples.tabulated(matrix.noise[:, None])[..., 0]
    plain, parts = ~noise.any(axis=1), []
    patterns, kind, counts = np.unique(
        samples.measured, axis=0, return_inverse=True, return_counts=True
    )
    alone = np.ones(len(samples), bool)
    for k in np.flatnonzero(counts > FEW_SITES):
        rows, own = np.flatnonzero(plain & (kind.ravel() == k)), patterns[k]
        sills = covariance.sills[:, own][:, :, own]
        if len(rows) <= FEW_SITES or np.linalg.eigvalsh(sills[-1])[0] < _LEAST_NOISE:
            continue
        # No combination of the variables has more of a structure than this, next to its nugget.
        ratios = [eigvalsh(sill, sills[-1])[-1] for sill in sills]
        model = covariance.weighted(np.array(ratios))
        sites, shares = pool_noisy_sites(samples.sites.take(rows), model, np.ones(len(rows)))
        if len(sites) < len(rows):
            alone[rows], measured = False, np.tile(own, (len(sites), 1))
            parts.append((sites.points, measured, shares, np.zeros(measured.shape)))
    if not parts:
        return samples, np.ones(len(samples)), matrix.noise
    rest = samples.sites.points[alone], samples.measured[alone]
    parts.append((*rest, np.ones(alone.sum()), noise[alone]))
    points, measured, shares, noise = map(np.concatenate, zip(*parts, strict=True))
    return Samples(Sites(points, samples.sites.axes), measured), shares, noise[measured]


class CoregionalSubsets:
    """A tile has the samples that each variable would choose if it were kriged alone.

    To those it adds the nearest value of every other variable, against which a value tells most.
    Leaving data out can only raise a variance, so the result errs upwards.
    """

    def __init__(self, matrix: CoregionalMatrix, effort: Effort = CLOSE) -> None:
        self._given, covariance = matrix.samples, matrix.covariance
        self._given_noise = matrix.samples.tabulated(matrix.noise[:, None])[..., 0]
        self._samples, self._shares, self._noise = _pooled(matrix)
        self._sills, sites = covariance.sills, self._samples.sites
        structures = list(map(require_stationary, covariance.structures))
        self._steps = program(structures, sites.points.shape[1])
        self._prior = np.tensordot([x.variance for x in structures], self._sills[:-1], 1)
        whitening = covariance.weighted(self._sills.trace(0, 1, 2)).whitening(sites.points)
        self._tiling = Tiling(sites, whitening, effort.n_nearest, PANEL)
        space, self._partners = self._tiling.whitened(sites.points), self._samples.numbers.copy()
        self._alone: list[tuple[Ints, SubsetKriging]] = []
        for j, has in enumerate(self._samples.measured.T):
            members, partners = np.flatnonzero(has), self._partners[:, j]
            partners[~has] = partners[members[KDTree(space[has]).query(space[~has])[1]]]
            if (own := covariance.weighted(self._sills[:, j, j])).variance > 0:
                errors = self._noise[partners[members]] + own.nugget * self._shares[members]
                alone = SubsetKriging(sites.take(members), own, errors, effort=effort)
                self._alone.append((members[alone.tiling.ranking.tree.rows], alone))
        if self._usual_size() > _OVERGROWN * effort.n_nearest:
            self._tiling = Tiling(sites, whitening, _WIDENING * effort.n_nearest, PANEL)

    def _between(self, places: Floats, values: Ints) -> Floats:
        """The fields' covariances with some of the data, of shape (place, variable, value)."""
        sample, variable = (x[values] for x in self._samples.labels)
        others, column = np.unique(sample, return_inverse=True)
        a, b = places.T.copy(), self._samples.sites.points[others].T.copy()
        work = workspace(self._steps, len(places) * len(others))
        fill_block(self._steps, a, b, work)
        blocks = work[len(a) :, : len(places) * len(others)][: len(self._sills) - 1]
        blocks = blocks.reshape(len(blocks), -1, len(others)).take(column, axis=2)
        return np.einsum("kvj,kij->ivj", self._sills[:-1][:, :, variable], blocks, order="C")

    def _factor(self, values: Ints) -> Floats:
        sample, variable = (x[values] for x in self._samples.labels)
        own, row = np.unique(sample, return_inverse=True)
        matrix = self._between(self._samples.sites.points[own], values)[row, variable]
        i, j = np.nonzero(sample[:, None] == sample)
        matrix[i, j] += self._shares[sample[i]] * self._sills[-1][variable[i], variable[j]]
        matrix.flat[:: len(matrix) + 1] += self._noise[values] + _LEAST_NOISE * matrix.diagonal()
        lower, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
        if failed:
            raise SingularCovariance
        return lower

    def _scratches(self) -> list[Scratch]:
        return [Scratch.of(alone.field) for _, alone in self._alone]

    def _choices(self, tiles: Tiles, k: int, scratches: list[Scratch]) -> list[Ints]:
        """The samples that each variable takes for tile `k`."""
        centre, chosen = self._tiling.unwhitened(tiles.centres[k]), []
        (checks,) = self._tiling.checks(tiles.centres[[k]], tiles.halves[[k]])
        for (members, alone), scratch in zip(self._alone, scratches, strict=True):
            where = alone.tiling.ranking, alone.tiling.whitened(centre), checks
            size = grow_subset(alone.field, *where, alone.n_nearest, k + 1, scratch)
            chosen.append(members[scratch.rows[:size]])
        return chosen or [np.zeros(1, np.int64)]

    def _usual_size(self) -> float:
        """Of one variable's choice, in the tiles of a few samples."""
        points, scratches = self._samples.sites.points, self._scratches()
        tiles = self._tiling.tiles(points[:: 1 + len(points) // _TRIAL_TILES])
        each = (self._choices(tiles, k, scratches) for k in range(len(tiles.centres)))
        return float(np.median([min(map(len, chosen)) for chosen in each]))

    def _over_tiles(self, places: Floats, task: Callable[[Ints, Ints], None]) -> None:
        """Call `task(members, values)` for each tile that holds some of `places`."""
        tiles = self._tiling.tiles(places)
        spare: list[list[Scratch]] = []

        def run(span: slice) -> None:
            try:
                scratches = spare.pop()
            except IndexError:
                scratches = self._scratches()
            for k in range(span.start, span.stop):
                chosen = np.concatenate(self._choices(tiles, k, scratches))
                members = tiles.members[tiles.bounds[k] : tiles.bounds[k + 1]]
                task(members, np.unique(self._partners[chosen]))
            spare.append(scratches)

        jobs = spans(len(tiles.centres), _TILES_PER_TASK)
        for batch in spans(len(jobs), 8):
            thread_map(run, jobs[batch])
            advance("variances")

    def _field_covariances(self, places: Floats) -> Floats:
        """Among the variables at each place, given the data and the trend."""
        out = np.tile(self._prior, (len(places), 1, 1))

        def fill(members: Ints, values: Ints) -> None:
            lower = self._factor(values)
            for rows in (members[span] for span in spans(len(members), _TARGETS_AT_ONCE)):
                cross = self._between(places[rows], values).reshape(-1, len(values))
                white = lapack.dtrtrs(lower, cross.T, lower=True, overwrite_b=True)[0]
                white = white.T.reshape(len(rows), -1, len(values))
                out[rows] -= white @ white.mT

        self._over_tiles(places, fill)
        return out

    def _error_precisions(self, chosen: Ints) -> Floats:
        """Of the nugget and the known noise in each `chosen` sample, with zeros for its gaps."""
        has, unit = self._given.measured[chosen], np.eye(len(self._prior))
        errors = self._sills[-1] + unit * self._given_noise[chosen, None]
        return np.linalg.pinv(errors * has[:, None] * has[..., None], hermitian=True)

    def variances(self, points: Floats) -> Floats:
        """At labelled `points`, if the trend were known."""
        (places, variables, samples), nugget = point_labels(points), self._sills[-1]
        new = np.r_[True, np.any(places[1:] != places[:-1], axis=1)]
        fields, place = self._field_covariances(places[new]), new.cumsum() - 1
        out = fields[place, variables, variables]
        out += nugget.diagonal()[variables] * (samples != NO_SAMPLE)
        # In a sample of the data, the other values less their fields tell of the nugget.
        own = np.flatnonzero((samples >= 0) & (samples < len(self._given)))
        shared = nugget[variables[own]]
        slopes = np.einsum("iv,ivw->iw", shared, self._error_precisions(samples[own]))
        weights = np.eye(len(nugget))[variables[own]] - slopes
        out[own] = np.einsum("iv,ivw,iw->i", weights, fields[place[own]], weights)
        out[own] += nugget.diagonal()[variables[own]] - np.sum(slopes * shared, axis=1)
        return out

    def inverse_blocks(self, chosen: Ints) -> Floats:
        """The block of K⁻¹ of each `chosen` sample, with zeros for the variables that it lacks."""
        if self._samples is not self._given:  # They were pooled, so the noise is large.
            precisions = self._error_precisions(chosen)
            fields = self._field_covariances(self._given.sites.points[chosen])
            return precisions - precisions @ fields @ precisions
        numbers = self._samples.numbers[chosen]
        out = np.empty((*numbers.shape, numbers.shape[1]))

        def fill(members: Ints, subset: Ints) -> None:
            for rows in (members[span] for span in spans(len(members), _TARGETS_AT_ONCE)):
                own = numbers[rows]
                values = np.union1d(subset, own[own >= 0])
                units = 1.0 * (own.reshape(-1, 1) == values)
                white = lapack.dtrtrs(self._factor(values), units.T, lower=True)[0]
                white = white.T.reshape(*own.shape, -1)
                out[rows] = white @ white.mT

        self._over_tiles(self._samples.sites.points[chosen], fill)
        return out
