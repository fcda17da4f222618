"""The values of several variables, as one column of data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial import KDTree

from skcovprec._runtime._terms import among_rows
from skcovprec._runtime._typing import Bools, Floats, Ints
from skcovprec.geometry._samples import Samples
from skcovprec.geometry._sites import Sites, repeats, spatial_order
from skcovprec.inference.data._dataset import Dataset
from skcovprec.inference.data._default_kernels import data_variance
from skcovprec.inference.data._observations import ClashingRows, Observations
from skcovprec.inference.data._problem import Model
from skcovprec.inference.data._warps import Warp
from skcovprec.inference.prediction._predictive import Targets
from skcovprec.kernels._coregional import NO_SAMPLE, labelled_points
from skcovprec.operators._coregional_matrix import value_sites

_SAME_PLACE = 1e-9  # Of the extent of the data: what converting coordinates may change them by.


@dataclass(frozen=True, eq=False)
class Variable:
    """One variable on its own, after any `warp`.

    It was measured in the user's `rows`, which make the screened `dataset`.
    """

    name: str
    rows: Ints
    data: Observations
    warp: Warp | None
    dataset: Dataset

    @property
    def wild(self) -> Ints:
        """Those of the user's rows that have a large error."""
        return self.rows[self.dataset.wild]

    @classmethod
    def of(cls, table: Dataset, j: int, name: str, model: Model, nugget: bool) -> "Variable":
        """Column `j` of a `table` whose values and noise have a column for each variable."""
        rows = np.flatnonzero(~np.isnan(table.values[:, j]))
        if not len(rows):
            raise ValueError(f"{name} is NaN in every row. Leave that variable out.")
        own = Dataset(
            table.sites.take(rows),
            table.covariates[rows],
            table.values[rows, j, None],
            table.noise[rows, j],
            table.labels,
        )
        trend = model.trend or ("constant" if table.has_classes else None)
        try:
            with among_rows(rows):
                own = own.screened(model.copies, model.outliers, model.warp)
                warped = own.warped(model.warp)
                return cls(name, rows, warped.observations(trend, nugget), warped.warp, own)
        except ClashingRows as error:
            remedy = "Give it one, or pass noise_var."
            raise ValueError(f"{name}: {error.clash}, and its nugget is zero. {remedy}") from None
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None


def _sample_numbers(points: Floats, measured: Bools) -> Ints:
    """For rows in spatial order. Those at one place are one sample if no variable is in two."""
    first = repeats(points)
    starts, place = np.unique(first, return_inverse=True)
    apart = np.add.reduceat(measured.astype(int), starts).max(axis=1)[place] > 1
    return np.cumsum(apart | (first == np.arange(len(first)))) - 1


@dataclass(frozen=True, eq=False)
class Variables:
    """`data` has the values of all the `members`, each divided by its entry of `units`.

    Its trend's basis has a block of columns for each. `positions[j]` says where in it the rows of
    `members[j].data` are.
    """

    members: tuple[Variable, ...]
    units: Floats
    samples: Samples
    data: Observations
    positions: tuple[Ints, ...]

    @classmethod
    def join(cls, table: Dataset, members: Sequence[Variable], units: Floats | None) -> "Variables":
        """Without `units`, each variable has variance one about its trend."""
        if units is None:
            units = np.sqrt([data_variance(member.data) for member in members])
        counted = [member.rows[member.data.rows] for member in members]
        measured = np.zeros(table.values.shape, bool)
        for column, rows in zip(measured.T, counted, strict=True):
            column[rows] = True
        keys = np.nan_to_num(np.hstack([table.values, table.covariates]), nan=np.inf)
        order = spatial_order(table.sites.points, *keys.T)
        order = order[measured[order].any(axis=1)]
        sample = np.full(len(measured), NO_SAMPLE)
        sample[order] = _sample_numbers(table.sites.points[order], measured[order])
        starts = np.flatnonzero(np.diff(sample[order], prepend=-1))
        samples = Samples(
            table.sites.take(order[starts]), np.logical_or.reduceat(measured[order], starts)
        )
        positions = tuple(samples.numbers[sample[rows], j] for j, rows in enumerate(counted))
        back, each = np.argsort(np.concatenate(positions)), [member.data for member in members]
        scaled = list(zip(each, units, strict=True))
        data = replace(
            each[0],
            sites=value_sites(samples),
            # What rounding leaves of a variable that its trend explains is no signal.
            values=np.vstack([x.values * bool(x.residual_variance) / u for x, u in scaled])[back],
            noise=np.concatenate([x.noise / u**2 for x, u in scaled])[back],
            basis=block_diag(*(x.basis for x in each))[back],
            offset=np.vstack([x.offset / u for x, u in scaled]),
            rows=np.concatenate(counted)[back],
            merged=each[0].merged[:, :0],
        )
        return cls(tuple(members), units, samples, data, positions)

    @property
    def sites(self) -> Sites:
        return self.samples.sites

    @property
    def shared_counts(self) -> Ints:
        """How many samples have each pair of variables."""
        measured = self.samples.measured.astype(np.int64)
        return measured.T @ measured

    def terms(self, j: int) -> slice:
        """The columns of the trend's basis that are those of variable `j`."""
        q = self.members[j].data.basis.shape[1]
        return slice(j * q, (j + 1) * q)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.sites.points, balanced_tree=False)

    def _completed(self, places: Floats, j: int) -> Ints:
        """The one sample at each place that lacks variable `j`, or `NO_SAMPLE`."""
        lacking, points = ~self.samples.measured[:, j], self.sites.points
        if not lacking.any():
            return np.full(len(places), NO_SAMPLE)
        first = repeats(points)
        alone = lacking & (np.bincount(first, lacking)[first] == 1)
        answer = np.full(len(points), NO_SAMPLE)
        answer[first[alone]] = np.flatnonzero(alone)
        reach = _SAME_PLACE * np.ptp(points, axis=0).max() + 1e-150
        found = self._tree.query(places, distance_upper_bound=reach)[1]
        return np.r_[answer[first], NO_SAMPLE][found]

    def targets(self, own: Targets, j: int, include_noise: bool) -> Targets:
        """From those of variable `j` alone.

        With `include_noise` each is in a new sample, unless it completes one of the data.
        """
        samples = np.full(len(own.points), NO_SAMPLE)
        if include_noise:
            samples = self._completed(own.points, j)
            new = len(self.samples) + np.arange(len(samples))
            samples = np.where(samples == NO_SAMPLE, new, samples)
        basis = np.zeros((len(samples), self.data.basis.shape[1]))
        basis[:, self.terms(j)] = own.basis
        return Targets(labelled_points(own.points, j, samples), basis)
