"""A latent Gaussian model of some data, and the vector of all its parameters."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._sites import Sites
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._priors import Prior
from skcovprec.inference.laplace._measurements import Measurements
from skcovprec.inference.laplace._priors import LevelPrior
from skcovprec.inference.laplace.families._contract import Family
from skcovprec.inference.optimize._objective import Evaluation
from skcovprec.inference.optimize._starts import fitted_kernel
from skcovprec.kernels._parameters import Parameter, Transform, parameters
from skcovprec.kernels._translate import translate

_AS_IT_IS = Transform(np.positive, np.positive)


@dataclass(frozen=True, eq=False)
class Places:
    """The `sites` at which the field has a value, and the one of them that each row is `at`."""

    sites: Sites
    at: Ints

    @cached_property
    def _sums(self) -> csr_array:
        n = len(self.at)
        return csr_array((np.ones(n), (self.at, np.arange(n))), (len(self.sites), n))

    @property
    def shared(self) -> bool:
        return len(self.sites) < len(self.at)

    def total(self, values: Floats) -> Floats:
        """The sums over the rows at each site."""
        return self._sums @ values if self.shared else values


@dataclass(frozen=True, eq=False)
class LatentModel:
    """y ~ `family`(trend + field), with the rows in the order of `data`.

    The values of `data` are the family's rough ones. `unit` is a typical change of the field. The
    trend is `data.basis @ data.offset + design @ coef`, and `prior` is the precision of a normal
    prior on `coef` about zero, which is zero unless the trend separates the data. The vector of
    parameters holds the kernel's `theta` if it is free, then those of the family that are
    `free`, then `coef`. With a `level_prior`, a kernel that is free is a sill times a correlation.
    `least_noise` bounds the variance of a family with no link.
    """

    data: Observations
    measurements: Measurements
    places: Places
    unit: float
    prior: Floats
    kernel: Kernel
    family: Family
    coef: Floats
    free_kernel: bool
    free: tuple[str, ...]
    kernel_prior: Prior | None = None
    level_prior: LevelPrior | None = None
    least_noise: float = 0.0

    @cached_property
    def design(self) -> Floats:
        """The trend's basis, with columns of the size of `unit`."""
        return self.data.basis * self.coef_scale

    @property
    def coef_scale(self) -> float:
        return self.unit * float(np.sqrt(len(self.data.basis)))

    def trend(self, coef: Floats) -> Floats:
        return self.data.basis @ self.data.offset[:, 0] + self.design @ coef

    @cached_property
    def kernel_entries(self) -> list[Parameter]:
        return parameters(self.kernel) if self.free_kernel else []

    @cached_property
    def family_entries(self) -> list[Parameter]:
        entries = self.family.parameters(self.unit)
        if self.least_noise:
            spread, calmest = entries[0], self.family.started(self.measurements.y, self.least_noise)
            least = float(spread.transform.to_theta(calmest.values[spread.path]))
            entries[0] = replace(spread, bounds=(least, spread.bounds[1]))
        return [p for p in entries if p.path in self.free]

    @property
    def entries(self) -> list[Parameter]:
        names = self.data.trend.kept_names
        trend = [Parameter(name, "shape", (-np.inf, np.inf), _AS_IT_IS) for name in names]
        return [*self.kernel_entries, *self.family_entries, *trend]

    @property
    def vector(self) -> Floats:
        own = [p.transform.to_theta(self.family.values[p.path]) for p in self.family_entries]
        return np.r_[self.kernel.theta if self.free_kernel else [], own, self.coef]

    def split(self, vector: Floats) -> list[Floats]:
        """The kernel's part, the family's and the trend's."""
        return np.split(vector, np.cumsum([len(self.kernel_entries), len(self.family_entries)]))

    def family_at(self, theta: Floats) -> Family:
        pairs = zip(self.family_entries, theta, strict=True)
        return replace(self.family, **{p.path: p.value(x) for p, x in pairs})

    def level_misfit(self, vector: Floats) -> tuple[float, Floats]:
        """How many standard deviations the level is from the data's, and the gradient of that."""
        if self.level_prior is None:
            return 0.0, np.zeros(len(vector))
        (theta, own, coef), sites = self.split(vector), self.places.sites
        kernel = self.kernel.clone_with_theta(theta) if len(theta) else self.kernel
        variance = translate(kernel, sites.axes).prior_variance(sites.points[:100], True).mean()
        z, in_trend, in_variance = self.level_prior.misfit(self.trend(coef), float(variance))
        in_theta = [in_variance * (p.role == "variance") for p in self.kernel_entries]
        return z, np.r_[in_theta, 0 * own, in_trend @ self.design]

    def with_priors(self, at: Evaluation) -> Evaluation:
        z, slopes = self.level_misfit(at.theta)
        at = at.plus(-(z**2) / 2, -z * slopes, np.outer(slopes, slopes))
        return at.with_prior(self.kernel_prior if self.free_kernel else None)

    def at(self, vector: Floats) -> "LatentModel":
        theta, own, coef = self.split(vector)
        kernel = fitted_kernel(self.kernel, theta) if len(theta) else self.kernel
        return replace(self, kernel=kernel, family=self.family_at(own), coef=coef)
