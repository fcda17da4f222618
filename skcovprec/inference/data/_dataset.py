"""The user's rows, prepared once for all the models that are fitted to them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from sklearn.base import clone

from skcovprec._runtime._parallel import n_threads
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._sites import Sites, spatial_order
from skcovprec.geometry._tree import search_space
from skcovprec.inference.data._bounds import bounded, ends_of, require_within
from skcovprec.inference.data._copies import copied_rows, places
from skcovprec.inference.data._default_kernels import data_variance, default_kernel
from skcovprec.inference.data._limits import Limits
from skcovprec.inference.data._observations import Observations, observe
from skcovprec.inference.data._outliers import (
    beyond_normal,
    lone,
    most_wild,
    residuals,
    standing_apart,
)
from skcovprec.inference.data._priors import default_prior
from skcovprec.inference.data._problem import Model, Problem
from skcovprec.inference.data._starting_values import data_starts
from skcovprec.inference.data._trend import DEGREES
from skcovprec.inference.data._warps import Bounds, Warp, WarpSetting, make_warp
from skcovprec.kernels._power_law import intrinsic_order
from skcovprec.kernels._translate import translate

AS_IN_0_2 = {"copies": "merge-0.2", "outliers": "downweight-0.2"}
"""The rules of release 0.2.0, by which its model files go on giving the same maps."""

_N_NEIGHBOURS = 8  # With which a value is compared, to find wild ones and a Box–Cox power.
_MOST_LEVERAGE = 0.2  # A row with more, as of a rare class, is left to the trend to explain.
_WILD_ERROR = 100.0  # The standard error of a wild value, in ranges of the data.


@dataclass(frozen=True, eq=False)
class Dataset:
    """Checked rows in the user's order. Each derived form is made once, and kept.

    `labels` name the axes of the sites, then the covariates. With `has_classes`, some covariates
    are contrasts, which need an intercept. `copies` are in the form of `Observations.merged`.
    The `wild` rows get a large error, and `high_values` has the rows and the values of the high
    ones. `censored` marks the values that are limits, as the argument of `fit` does. `warp` is what
    made the values, if anything did. After it, `limits` take the place of `censored`.
    """

    sites: Sites
    covariates: Floats
    values: Floats
    noise: Floats
    labels: list[str]
    has_classes: bool = False
    copies: Ints = field(default_factory=lambda: np.empty((2, 0), np.int64))
    wild: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    high_values: tuple[Ints, Floats] | None = None
    censored: Floats | None = None
    warp: Warp | None = None
    limits: Limits | None = None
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
    def timed(self) -> "Dataset":
        """With one of the coordinates known to be a time."""
        return replace(self, sites=replace(self.sites, axes=replace(self.sites.axes, timed=True)))

    @cached_property
    def places(self) -> Ints:
        """A label for each row, shared by those at the same site or very nearly."""
        return places(self.sites.points)

    def _sides(self, bounds: Bounds = None) -> Floats:
        """`censored`, and the same for the values on `bounds`. Replicates share their errors, so
        theirs count as they are; and so do values that are all the same."""
        sides = np.zeros(len(self.values)) if self.censored is None else self.censored
        if bounds is None or self.values.shape[1] > 1 or not np.ptp(self.values):
            return sides
        (low, high), values = ends_of(bounds), self.values[:, 0]
        return np.select([values == low, values == high], [-1.0, 1.0], sides)

    def _neighbours(self, rows: Ints) -> tuple[Floats, Ints]:
        """Each one's distances to its nearest others among `rows`, and their positions there."""
        space = search_space(self.sites.points[rows], np.eye(self.sites.points.shape[1]))
        ranks = np.arange(min(len(rows), 2), min(len(rows), _N_NEIGHBOURS + 1) + 1)
        return KDTree(space, balanced_tree=False).query(space, ranks, workers=n_threads())

    def _without_copies(self, as_in_0_2: bool) -> "Dataset":
        others = np.column_stack([self.covariates, self.noise, self._sides()])
        copies = copied_rows(self.sites.points, self.places, self.values, others, as_in_0_2)
        return replace(self, copies=copies) if copies.size else self

    def _wild_rows(self, warp: WarpSetting, as_in_0_2: bool) -> Ints:
        data = self.observations()
        values, (distances, near) = self.values[data.rows], self._neighbours(data.rows)
        most = most_wild(len(values), as_in_0_2)
        about = partial(
            residuals, basis=data.basis, distances=distances, neighbours=near, most=most
        )
        found = standing_apart(about(values), most)
        if as_in_0_2:
            found &= found[near].sum(axis=1) < 2
        else:
            logs = about(np.log(values)) if values.min() > 0 else None
            # A lognormal's peak stands apart too. And under a warp, so may a low value.
            found = lone(found if logs is None else found & beyond_normal(logs), values, near)
            if logs is not None and warp not in (None, "normal-score"):
                found |= lone(standing_apart(logs, most), np.log(values), near)
        found &= np.sum(data.basis**2, axis=1) < _MOST_LEVERAGE
        rows = data.rows[found & (self._sides()[data.rows] == 0)]
        return np.union1d(rows, self.copies[0, np.isin(self.copies[1], rows)])

    def _with_wild_marked(self, warp: WarpSetting, as_in_0_2: bool) -> "Dataset":
        """A wild value is also brought within the others' range, so that it sets no scale."""
        if not len(rows := self._wild_rows(warp, as_in_0_2)):
            return self
        sound = np.delete(self.values, rows, axis=0)
        high = rows[np.any(self.values[rows] > np.median(sound, axis=0), axis=1)]
        shown = (high, self.values[high]) if len(high) and not as_in_0_2 else None
        values = self.values.clip(sound.min(axis=0), sound.max(axis=0))
        return replace(self, wild=rows, high_values=shown, values=values)

    def screened(self, copies: str, outliers: str, warp: WarpSetting = None) -> "Dataset":
        """As the estimators' parameters of these names ask."""
        if copies != "keep":
            merged = self._once(copies, lambda: self._without_copies(copies in AS_IN_0_2.values()))
            return merged.screened("keep", outliers, warp)
        if outliers == "keep":
            return self
        marked = partial(self._with_wild_marked, warp, outliers in AS_IN_0_2.values())
        return self._once((outliers, warp in (None, "normal-score")), marked)

    def warped(self, setting: WarpSetting, bounds: Bounds = None) -> "Dataset":
        """On the scale of the field, unless it is so already."""
        as_it_is = setting is None and bounds is None and self.censored is None
        if as_it_is or self.warp or self.limits:
            return self
        return self._once(("warp", setting, bounds), lambda: self._warped(setting, bounds))

    def _warped(self, setting: WarpSetting, bounds: Bounds) -> "Dataset":
        """A known error becomes the change that it makes in the warped value."""

        def neighbours() -> Ints:
            order = spatial_order(self.sites.points, *self.values.T)
            return order[self._neighbours(order)[1][np.argsort(order), : _N_NEIGHBOURS // 2]]

        require_within(bounds, self.values)
        sides, values, noise, warp = self._sides(bounds), self.values, self.noise, None
        if setting is not None:
            warp = make_warp(setting, values, neighbours, sides if sides.any() else None)
        if warp := bounded(warp, bounds, values) if bounds else warp:
            values = warp.forward(self.values)
            moved = warp.forward(self.values + np.sqrt(noise)[:, None]) - values
            noise = np.mean(moved**2, axis=1)
        dataset = replace(self, values=values, noise=noise, censored=None, warp=warp)
        return dataset.with_limits(sides) if sides.any() else dataset

    def with_limits(self, sides: Floats, variance: float | None = None) -> "Dataset":
        """With working values to start from: each lies a little beyond its limit, and is vague.

        `variance` is that of the true values, if it is known.
        """
        reported = sides, self.values[:, 0], self.noise
        limits = Limits.of(*reported) if variance is None else Limits(*reported, variance)
        values = self.values + np.sqrt(limits.variance) * sides[:, None]
        noise = self.noise + limits.variance * sides**2
        return replace(self, values=values, noise=noise, limits=limits)

    def with_working_values(self, data: Observations) -> "Dataset":
        """With those of `data`, which are observations of this dataset."""
        assert self.limits is not None
        values = data.in_user_order(data.values + data.basis @ data.offset)
        hidden = self.limits.sides != 0
        values = np.where(hidden[:, None], values, self.values)
        noise = np.where(hidden, data.in_user_order(data.noise), self.noise)
        return replace(self, values=values, noise=noise)

    def observations(self, trend: str | None = "constant", has_nugget: bool = True) -> Observations:
        def make() -> Observations:
            noise = self.noise.copy()
            noise[self.wild] += (_WILD_ERROR * np.ptp(self.values)) ** 2
            rows = self.sites, self.covariates, self.values, noise
            data = observe(*rows, trend, self.labels, has_nugget, self.copies)
            if self.limits is None:
                return data
            known = np.where(self.limits.sides, self.limits.noise, noise)
            return replace(data, limits=replace(self.limits, noise=known).take(data.rows))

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
        dataset = self.warped(model.warp, model.bounds)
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
        prior = default_prior(kernel, data.sites, data_variance(data)) if model.has_priors else None
        return replace(problem, estimate=True, prior=prior)
