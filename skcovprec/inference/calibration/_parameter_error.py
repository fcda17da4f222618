"""The factor on `std` for the error of an estimated kernel, which matters where data are few.

The kernel is moved a little along each principal axis of its uncertainty, and places at all
distances from the sites are kriged again. The change in their means counts twice, since a
plugged-in variance is too small by as much again. The change in their
variances widens an interval as Student's t does.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Floats
from skcovprec.inference._plan import Plan
from skcovprec.inference.calibration._roughness import Pyramid, Roughness, Surroundings
from skcovprec.inference.data._default_kernels import data_variance
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._priors import default_prior, with_angles_bounded
from skcovprec.inference.data._problem import Problem
from skcovprec.inference.gaussian._exact import GaussianLikelihood
from skcovprec.inference.optimize._objective import invert_information
from skcovprec.inference.prediction._kriging import Posterior
from skcovprec.inference.prediction._predictive import Tails, Targets
from skcovprec.kernels._covariance import SingularCovariance
from skcovprec.kernels._parameters import parameters
from skcovprec.kernels._radial import Matern
from skcovprec.solvers._dense import DenseSolver

_N_DEPTHS, _N_AT_EACH = 8, 24
_FEWEST_SITES = 5
_SILL_STD = 2.0  # The prior that steadies an estimate of the sill is no knowledge of it.
_STEP = 0.02  # In standard errors. A longer one would leave the curved ridges of the likelihood.
# A variance v in the logarithm of an error's variance raises the logarithm of its 95% point by this
# times v. For a sample's variance v is 2 / n, and Student's t has the same first term.
_AS_STUDENT = (1.96**2 + 1) / 8
_HEAVIEST, _FEWEST_DEGREES = 3.0, 4.0  # Few errors overstate their kurtosis at times.
_ANY = [[-np.inf], [np.inf]]
_MOST = 3.0  # Beyond this factor, the expansion says only that nothing is known.


def _depths(around: Surroundings, spacing: float) -> Floats:
    return np.log(around.distances + spacing / 4).mean(axis=1)


def _places(data: Observations, roughness: Roughness) -> Targets:
    """Around random sites, in groups from well within their spacing to their whole extent."""
    residuals, rng = roughness.residuals, np.random.default_rng(0)
    sides = np.ptp(residuals.space, axis=0)
    reach = np.geomspace(roughness.spacing / 4, np.linalg.norm(sides), _N_DEPTHS).repeat(_N_AT_EACH)
    rows = residuals.order[rng.integers(len(residuals), size=len(reach))]
    steps = rng.standard_normal((len(rows), len(sides))) * (sides > 1e-6 * sides.max())
    steps *= (reach / np.linalg.norm(steps, axis=1))[:, None]
    points = data.sites.points[rows] + steps @ np.linalg.inv(residuals.whitening)
    return Targets(points, data.trend.moved(data.basis[rows], points))


def _with_smoothness_free(kernel: Kernel) -> Kernel:
    """A smoothness that was chosen, or given, is no more certain than one that was estimated."""
    parts = {"": kernel} | {f"{path}__": part for path, part in kernel.get_params().items()}
    rough = (path for path, x in parts.items() if isinstance(x, Matern) and np.isfinite(x.nu))
    return clone(kernel).set_params(**{f"{path}nu_bounds": (1e-2, 1e2) for path in rough})


@dataclass(frozen=True, eq=False)
class ParameterError:
    """The logarithm of the factor at some depths in a gap, and the tails that go with it."""

    depths: Floats
    logarithms: Floats
    spacing: float
    tails: Tails

    @staticmethod
    def matters(data: Observations, kernel: Kernel) -> bool:
        """Whether the sites are few, and the kernel is one whose scale they had to tell."""
        scaled = any(p.role == "variance" for p in parameters(kernel))
        few = len(data.sites) >= _FEWEST_SITES and Plan(len(data.sites)).few
        return (
            scaled and few and data.sites.axes.extent is None and np.ptp(data.sites.points, 0).any()
        )

    @classmethod
    def learn(
        cls, data: Observations, kernel: Kernel, roughness: Roughness, pyramid: Pyramid
    ) -> "ParameterError | None":
        """None if the exact model of `kernel` is singular."""
        kernel = _with_smoothness_free(kernel)
        prior = default_prior(kernel, data.sites, data_variance(data), _SILL_STD)
        exact = GaussianLikelihood.of(Problem(data, kernel, True, True, prior=prior), DenseSolver())
        places, theta = _places(data, roughness), kernel.theta

        def kriged(theta: Floats) -> tuple[Floats, Floats]:
            factorization = exact.factor(exact.covariance(theta).fixed())
            mean, variance = Posterior(data, exact.matrix, factorization).mean_and_variance(
                places, True
            )
            return mean, variance + 1e-12 * data_variance(data)

        try:
            information = with_angles_bounded(exact(theta).information, kernel)
            mean, variance = kriged(theta)
        except SingularCovariance:
            return None
        errors = roughness.fine + 1e-12
        sizes, axes = np.linalg.eigh(invert_information(information))
        axes *= np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(len(axes))])
        of_means, of_variances = np.zeros((2, len(variance)))
        # A shape has no meaning beyond its bounds. Those of a scale only limit a search.
        room = np.where([p.role == "shape" for p in parameters(kernel)], kernel.bounds.T, _ANY)
        for step in (axes * np.sqrt(sizes.clip(0.0, 4.0))).T:
            with suppress(SingularCovariance):
                other, spread = kriged((theta + _STEP * step).clip(*room))
                of_means += np.mean((other - mean) ** 2, axis=1) / variance / _STEP**2
                of_variances += (np.log(spread / variance) / _STEP) ** 2
        depths = _depths(
            pyramid.around(roughness.residuals.whitened(places.points)), roughness.spacing
        )
        groups = np.argsort(depths).reshape(_N_DEPTHS, -1)
        depths, of_means, of_variances = (
            x[groups].mean(axis=1) for x in (depths, of_means, of_variances)
        )
        # Errors with heavy tails tell less of the kernel than its information says.
        heavy = max((np.mean(errors**4) / np.mean(errors**2) ** 2 - 1) / 2, 1.0)
        heavy = min(heavy, _HEAVIEST)
        logarithms = np.log1p((1 + heavy) * of_means) / 2 + _AS_STUDENT * heavy * of_variances
        tails = Tails(float(max(2 / (heavy * np.median(of_variances) + 1e-9), _FEWEST_DEGREES)))
        return cls(depths, logarithms.clip(max=np.log(_MOST)), roughness.spacing, tails)

    def __call__(self, around: Surroundings) -> Floats:
        return np.exp(np.interp(_depths(around, self.spacing), self.depths, self.logarithms))
