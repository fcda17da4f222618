"""From the user's rows and the model that was asked for to a problem that a method can solve."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Floats
from skcovprec.geometry._sites import Sites
from skcovprec.inference.data._default_kernels import default_kernel
from skcovprec.inference.data._observations import Observations, observe
from skcovprec.inference.data._starting_values import data_starts
from skcovprec.inference.data._trend import DEGREES
from skcovprec.kernels._contract import AnyCovariance
from skcovprec.kernels._power_law import intrinsic_order
from skcovprec.kernels._translate import translate
from skcovprec.operators._covariance_matrix import CovarianceMatrix


@dataclass(frozen=True, eq=False)
class Specification:
    """A model as the user states it. A `kernel` of None is the default one."""

    kernel: Kernel | None = None
    trend: str | None = "constant"
    reml: bool = False
    estimate: bool = True


@dataclass(frozen=True, eq=False)
class Problem:
    """Data, and the kernel to keep or, with `estimate`, to start from."""

    data: Observations
    kernel: Kernel
    reml: bool
    estimate: bool

    @property
    def covariance(self) -> AnyCovariance:
        return translate(self.kernel, self.data.sites.axes)

    def matrix(self) -> CovarianceMatrix:
        """That of the exact model."""
        return CovarianceMatrix(self.data.sites, self.covariance, self.data.noise)


@dataclass(frozen=True, eq=False)
class Dataset:
    """Checked rows in the user's order. They are sorted and detrended once for all models.

    `labels` name the axes of the sites, then the covariates.
    """

    sites: Sites
    covariates: Floats
    values: Floats
    noise: Floats
    labels: list[str]
    _observed: dict[tuple[str | None, bool], Observations] = field(default_factory=dict, init=False)

    @cached_property
    def gridded(self) -> "Dataset":
        """With the sites moved exactly onto their lattice, if they have one."""
        return replace(self, sites=self.sites.gridded())

    def observations(self, trend: str | None = "constant", has_nugget: bool = True) -> Observations:
        if (trend, has_nugget) not in self._observed:
            rows = self.sites, self.covariates, self.values, self.noise
            self._observed[trend, has_nugget] = observe(*rows, trend, self.labels, has_nugget)
        return self._observed[trend, has_nugget]

    def pose(self, model: Specification) -> Problem:
        """The problem, or an error if these rows cannot determine the model."""
        kernel, trend, axes = model.kernel, model.trend, self.sites.axes
        if (order := intrinsic_order(kernel)) >= 0:
            # An intrinsic field is defined up to polynomials, and is a proper one within a box.
            axes = replace(axes, extent=tuple(np.ptp(self.sites.points, axis=0).tolist()))
            trend = next(k for k, degree in DEGREES.items() if degree == max(order, DEGREES[trend]))
        has_nugget = (
            kernel is None or translate(kernel, axes).nugget_at(self.sites.points[:1])[0] > 0
        )
        data = self.observations(trend, bool(has_nugget))
        data = replace(data, sites=replace(data.sites, axes=axes))
        kernel = default_kernel(data) if kernel is None else clone(kernel)
        problem = Problem(data, kernel, model.reml or order >= 0, estimate=False)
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
