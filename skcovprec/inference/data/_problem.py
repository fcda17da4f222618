"""The model that was asked for, and the problem that it makes with some data."""

from dataclasses import dataclass

from sklearn.gaussian_process.kernels import Kernel

from skcovprec.filters._spare import SpareFilter
from skcovprec.geometry._stencils import Maximin
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._warps import Warp
from skcovprec.kernels._contract import AnyCovariance
from skcovprec.kernels._translate import translate
from skcovprec.operators._covariance_matrix import CovarianceMatrix


@dataclass(frozen=True, eq=False)
class Specification:
    """A model as the user states it. A `kernel` of None is the default one."""

    kernel: Kernel | None = None
    trend: str | None = "constant"
    reml: bool = False
    estimate: bool = True
    warp: str | float | None = None


@dataclass(frozen=True, eq=False)
class HeadStart:
    """Marks a kernel as a rough estimate from these data, so that a search needs no other start.

    `order` is one of the sites that suits it, if there is one.
    """

    order: Maximin | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """Data, and the kernel to keep or, with `estimate`, to start from. `warp` made the data.

    `spare` is a filter that a search has left.
    """

    data: Observations
    kernel: Kernel
    reml: bool
    estimate: bool
    warp: Warp | None = None
    head_start: HeadStart | None = None
    spare: SpareFilter | None = None

    @property
    def covariance(self) -> AnyCovariance:
        return translate(self.kernel, self.data.sites.axes)

    def matrix(self) -> CovarianceMatrix:
        """That of the exact model."""
        return CovarianceMatrix(self.data.sites, self.covariance, self.data.noise)
