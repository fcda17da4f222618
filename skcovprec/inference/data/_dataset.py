"""The user's rows, prepared once for all the models that are fitted to them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from sklearn.base import clone

from skcovprec._runtime._parallel import n_threads
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._sites import Sites, spatial_order
from skcovprec.geometry._tree import search_space
from skcovprec.inference.data._copies import copied_rows, places
from skcovprec.inference.data._default_kernels import default_kernel
from skcovprec.inference.data._observations import Observations, observe
from skcovprec.inference.data._outliers import about_trend, wild_rows
from skcovprec.inference.data._problem import Model, Problem
from skcovprec.inference.data._starting_values import data_starts
from skcovprec.inference.data._trend import DEGREES
from skcovprec.inference.data._warps import Warp, make_warp
from skcovprec.kernels._power_law import intrinsic_order
from skcovprec.kernels._translate import translate

_N_NEIGHBOURS = 8  # With which a value is compared, to find wild ones and a Box–Cox power.
_MOST_LEVERAGE = 0.2  # A row with more, as of a rare class, is left to the trend to explain.
_WILD_ERROR = 100.0  # The standard error of a wild value, in ranges of the data.


@dataclass(frozen=True, eq=False)
class Dataset:
    """Checked rows in the user's order. Each derived form is made once, and kept.

    `labels` name the axes of the sites, then the covariates. With `has_classes`, some covariates
    are contrasts, which need an intercept. `copies` are in the form of `Observations.merged`.
    The `wild` rows get a large error. `warp` is what made the values, if anything did.
    """

    sites: Sites
    covariates: Floats
    values: Floats
    noise: Floats
    labels: list[str]
    has_classes: bool = False
    copies: Ints = field(default_factory=lambda: np.empty((2, 0), np.int64))
    wild: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    warp: Warp | None = None
    _derived: dict[Any, Any] = field(default_factory=dict, init=False)

    def _once(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self._derived:
            self._derived[key] = make()
        return self._derived[key]

    @cached_property
    def gridded(self) -> "Dataset":
        """With the sites moved exactly onto their lattice, if they have one."""
        return replace(self, sites=self.sites.gridded())

    @cached_property
    def places(self) -> Ints:
        """A label for each row, shared by those at the same site or very nearly."""
        return places(self.sites.points)

    def _neighbours(self, rows: Ints) -> tuple[Floats, Ints]:
        """Each one's distances to its nearest others among `rows`, and their positions there."""
        space = search_space(self.sites.points[rows], np.eye(self.sites.points.shape[1]))
        ranks = np.arange(min(len(rows), 2), min(len(rows), _N_NEIGHBOURS + 1) + 1)
        return KDTree(space, balanced_tree=False).query(space, ranks, workers=n_threads())

    @cached_property
    def without_copies(self) -> "Dataset":
        others = np.column_stack([self.covariates, self.noise])
        copies = copied_rows(self.sites.points, self.places, self.values, others)
        return replace(self, copies=copies) if copies.size else self

    @cached_property
    def with_wild_marked(self) -> "Dataset":
        """A wild value is also brought within the others' range, so that it sets no scale."""
        data = self.observations()
        values = about_trend(self.values[data.rows], data.basis)
        rows = wild_rows(values, *self._neighbours(data.rows))
        rows = data.rows[rows[np.sum(data.basis[rows] ** 2, axis=1) < _MOST_LEVERAGE]]
        if not len(rows):
            return self
        rows = np.union1d(rows, self.copies[0, np.isin(self.copies[1], rows)])
        sound = np.delete(self.values, rows, axis=0)
        return replace(
            self, wild=rows, values=self.values.clip(sound.min(axis=0), sound.max(axis=0))
        )

    def screened(self, copies: str, outliers: str) -> "Dataset":
        """As the estimators' parameters of these names ask."""
        dataset = self.without_copies if copies == "merge" else self
        return dataset.with_wild_marked if outliers == "downweight" else dataset

    def warped(self, setting: str | float | None) -> "Dataset":
        """A known error becomes the change that it makes in the warped value."""

        def neighbours() -> Ints:
            order = spatial_order(self.sites.points, *self.values.T)
            return order[self._neighbours(order)[1][np.argsort(order), : _N_NEIGHBOURS // 2]]

        def make() -> "Dataset":
            assert setting is not None
            warp = make_warp(setting, self.values, neighbours)
            values = warp.forward(self.values)
            moved = warp.forward(self.values + np.sqrt(self.noise)[:, None]) - values
            return replace(self, values=values, noise=np.mean(moved**2, axis=1), warp=warp)

        return self if setting is None else self._once(("warp", setting), make)

    def observations(self, trend: str | None = "constant", has_nugget: bool = True) -> Observations:
        def make() -> Observations:
            noise = self.noise.copy()
            noise[self.wild] += (_WILD_ERROR * np.ptp(self.values)) ** 2
            rows = self.sites, self.covariates, self.values, noise
            return observe(*rows, trend, self.labels, has_nugget, self.copies)

        return self._once((trend, has_nugget), make)

    def pose(self, model: Model) -> Problem:
        """The problem, or an error if these rows cannot determine the model."""
        kernel, trend, axes = model.kernel, model.trend, self.sites.axes
        trend = trend or ("constant" if self.has_classes else None)
        if (order := intrinsic_order(kernel)) >= 0:
            # An intrinsic field is defined up to polynomials, and is a proper one within a box.
            axes = replace(axes, extent=tuple(np.ptp(self.sites.points, axis=0).tolist()))
            trend = next(k for k, degree in DEGREES.items() if degree == max(order, DEGREES[trend]))
        has_nugget = (
            kernel is None or translate(kernel, axes).nugget_at(self.sites.points[:1])[0] > 0
        )
        dataset = self.warped(model.warp)
        data = dataset.observations(trend, bool(has_nugget))
        data = replace(data, sites=replace(data.sites, axes=axes))
        kernel = default_kernel(data) if kernel is None else clone(kernel)
        problem = Problem(data, kernel, model.reml or order >= 0, False, dataset.warp)
        if not model.estimate or not kernel.n_dims:
            return problem
        n, q = data.basis.shape
        if n <= max(q, 1):
            raise ValueError(
                f"{n} sample(s) leave nothing to estimate the kernel from, with {q} "
                "coefficient(s) in the mean. Give more rows, or a kernel and optimizer=None."
            )
        if not data.residual_variance and not data.noise.any():
            # The trend is exact, so the likelihood grows without end as the variance shrinks.
            return replace(problem, kernel=kernel.clone_with_theta(data_starts(data, kernel)[0]))
        return replace(problem, estimate=True)
