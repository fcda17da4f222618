"""Variances of several variables from a subset of the data, one for each tile of places."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack
from scipy.spatial import KDTree

from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._progress import advance
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._tiles import Tiling
from skcovprec.inference.prediction._greedy_subset import PANEL, Scratch, grow_subset
from skcovprec.inference.prediction._subset_kriging import CLOSE, Effort, SubsetKriging
from skcovprec.kernels._contract import require_stationary
from skcovprec.kernels._coregional import point_labels
from skcovprec.kernels._covariance import SMALLEST_PIVOT, SingularCovariance
from skcovprec.kernels._program import fill_block, program, workspace
from skcovprec.operators._coregional_matrix import CoregionalMatrix

_TILES_PER_TASK, _TARGETS_AT_ONCE = 32, 512
_LEAST_NOISE = 100 * SMALLEST_PIVOT  # Of a value's variance. It keeps a subset's matrix definite.


class CoregionalSubsets:
    """A tile has the samples that each variable would choose if it were kriged alone.

    To those it adds the nearest value of every other variable, against which a value tells most.
    Leaving data out can only raise a variance, so the result errs upwards.
    """

    def __init__(self, matrix: CoregionalMatrix, effort: Effort = CLOSE) -> None:
        self._samples, self._sills = matrix.samples, matrix.covariance.sills
        self._noise, covariance, sites = matrix.noise, matrix.covariance, matrix.samples.sites
        structures = list(map(require_stationary, covariance.structures))
        self._steps = program(structures, sites.points.shape[1])
        self._prior = covariance.prior_variance
        whitening = covariance.weighted(self._sills.trace(0, 1, 2)).whitening(sites.points)
        self._tiling = Tiling(sites, whitening, effort.n_nearest, PANEL)
        space, noise = self._tiling.whitened(sites.points), matrix.total_noise.variances
        self._alone: list[tuple[Ints, SubsetKriging]] = []
        self._partners = self._samples.numbers.copy()
        for j, (has, partners) in enumerate(
            zip(self._samples.measured.T, self._partners.T, strict=True)
        ):
            members, own = np.flatnonzero(has), covariance.weighted(self._sills[:, j, j])
            partners[~has] = partners[members[KDTree(space[has]).query(space[~has])[1]]]
            if own.variance > 0:
                errors = noise[partners[members]]
                alone = SubsetKriging(sites.take(members), own, errors, effort=effort)
                self._alone.append((members[alone.tiling.ranking.tree.rows], alone))

    def _between(self, places: Floats, variables: Ints, samples: Ints, values: Ints) -> Floats:
        """As `Coregional.between`, to some of the data. Each pair of places is evaluated once."""
        sample, variable = (x[values] for x in self._samples.labels)
        new = np.r_[True, np.any(places[1:] != places[:-1], axis=1)]
        others, column = np.unique(sample, return_inverse=True)
        a, b, row = places[new].T.copy(), self._samples.sites.points[others].T.copy(), new.cumsum()
        work = workspace(self._steps, a.shape[1] * len(others))
        fill_block(self._steps, a, b, work)
        blocks = work[len(a) :, : a.shape[1] * len(others)][: len(self._sills) - 1]
        blocks = blocks.reshape(len(blocks), -1, len(others)).take(column, axis=2)
        # By variable and place first, so that only whole rows are then picked.
        table = np.einsum("kvj,kij->vij", self._sills[:-1][:, :, variable], blocks)
        out = table[variables, row - 1]
        rows, columns = np.nonzero(samples[:, None] == sample)
        out[rows, columns] += self._sills[-1][variables[rows], variable[columns]]
        return out

    def _factor(self, values: Ints) -> Floats:
        sample, variable = (x[values] for x in self._samples.labels)
        matrix = self._between(self._samples.sites.points[sample], variable, sample, values)
        matrix.flat[:: len(matrix) + 1] += self._noise[values] + _LEAST_NOISE * matrix.diagonal()
        lower, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        if failed:
            raise SingularCovariance
        return lower

    def _over_tiles(self, places: Floats, task: Callable[[Ints, Ints], None]) -> None:
        """Call `task(members, values)` for each tile that holds some of `places`."""
        tiles = self._tiling.tiles(places)
        spare: list[list[Scratch]] = []

        def run(span: slice) -> None:
            try:
                scratches = spare.pop()
            except IndexError:
                scratches = [Scratch.of(alone.field) for _, alone in self._alone]
            centres = self._tiling.unwhitened(tiles.centres[span])
            checks = self._tiling.checks(tiles.centres[span], tiles.halves[span])
            for k, (centre, points) in enumerate(zip(centres, checks, strict=True), span.start):
                chosen = [np.zeros(0 if self._alone else 1, np.int64)]
                for (members, alone), scratch in zip(self._alone, scratches, strict=True):
                    where = alone.tiling.ranking, alone.tiling.whitened(centre), points
                    size = grow_subset(alone.field, *where, alone.n_nearest, k + 1, scratch)
                    chosen.append(members[scratch.rows[:size]])
                values = np.unique(self._partners[np.concatenate(chosen)])
                task(tiles.members[tiles.bounds[k] : tiles.bounds[k + 1]], values)
            spare.append(scratches)

        jobs = spans(len(tiles.centres), _TILES_PER_TASK)
        for batch in spans(len(jobs), 8):
            thread_map(run, jobs[batch])
            advance("variances")

    def variances(self, points: Floats) -> Floats:
        """At labelled `points`, if the trend were known."""
        (places, variables, samples), out = point_labels(points), self._prior(points, True)

        def fill(members: Ints, values: Ints) -> None:
            lower = self._factor(values)
            for rows in (members[span] for span in spans(len(members), _TARGETS_AT_ONCE)):
                cross = self._between(places[rows], variables[rows], samples[rows], values)
                white = lapack.dtrtrs(lower, cross.T, lower=True, overwrite_b=True)[0]
                out[rows] -= np.einsum("ij,ij->j", white, white)

        self._over_tiles(places, fill)
        return out

    def inverse_blocks(self, chosen: Ints) -> Floats:
        """The block of K⁻¹ of each `chosen` sample, with zeros for the variables that it lacks."""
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
