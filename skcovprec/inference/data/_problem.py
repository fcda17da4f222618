"""The model that was asked for, and the problem that it makes with some data."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

from sklearn.gaussian_process.kernels import Kernel

from skcovprec.filters._spare import SpareFilter
from skcovprec.geometry._stencils import Maximin
from skcovprec.inference._plan import Effort, Plan
from skcovprec.inference.data._bounds import check_bounds
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._priors import Prior
from skcovprec.inference.data._warps import Bounds, Warp, WarpSetting
from skcovprec.kernels._contract import AnyCovariance
from skcovprec.kernels._translate import translate
from skcovprec.operators._covariance_matrix import CovarianceMatrix


@dataclass(frozen=True, eq=False)
class Model:
    """All that is said of the data before they are seen, whichever method fits it.

    The fields mean what the estimators' parameters of the same names do. For several variables,
    `kernel` may be a list of structures and `warp` a list too. A kernel that we chose `has_priors`.
    """

    # The mean and the covariance, and whether the covariance is only a start.
    trend: str | None = "constant"
    kernel: Any = None
    coregionalization: Any = None
    estimate: bool = True
    reml: bool = False
    has_priors: bool = False
    level: str = "free"
    # How the field is observed.
    warp: WarpSetting = None
    bounds: Bounds = None
    family: str | None = None
    family_params: Mapping[str, float] | None = None
    # Screening and calibration.
    copies: str = "keep"
    outliers: str = "keep"
    error_bars: str = "model"

    @classmethod
    def of(cls, estimator: Any) -> "Model":
        stated: dict[str, Any] = {
            x.name: getattr(estimator, x.name, x.default) for x in fields(cls)
        }
        stated.update(
            estimate=estimator.optimizer is not None, bounds=check_bounds(stated["bounds"])
        )
        return cls(**stated)


@dataclass(frozen=True, eq=False)
class Start:
    """Marks a kernel as a rough estimate from these data, so that a search needs no other start.

    `order` is a maximin ordering of the sites that suits it, if there is one.
    """

    order: Maximin | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """Data, and the kernel to keep or, with `estimate`, to start from. `warp` made the data.

    `cached_filter` is the Vecchia factor from the last evaluation of a search.
    """

    data: Observations
    kernel: Kernel
    reml: bool
    estimate: bool
    warp: Warp | None = None
    prior: Prior | None = None
    start: Start | None = None
    effort: Effort = Effort.ESTIMATE
    cached_filter: SpareFilter | None = None

    @property
    def covariance(self) -> AnyCovariance:
        return translate(self.kernel, self.data.sites.axes)

    @cached_property
    def plan(self) -> Plan:
        stationary = self.covariance.stationary is not None
        return Plan(len(self.data.sites), stationary)

    def matrix(self) -> CovarianceMatrix:
        """That of the exact model."""
        return CovarianceMatrix(self.data.sites, self.covariance, self.data.noise)
