"""A fitted estimator as the rest of the package sees it."""

from dataclasses import dataclass

from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Floats
from skcovprec.estimators.base._columns import Columns
from skcovprec.estimators.base._encoding import Encoding
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.prediction._kriging import Posterior
from skcovprec.inference.prediction._predictive import Predictor, Targets


@dataclass(frozen=True, eq=False)
class FittedModel:
    """What predictions, plots and model files need of a fitted estimator.

    `posterior` is the Gaussian field under `kernel`. `predictor` is that, or a wrapper of it.
    """

    encoding: Encoding
    columns: Columns
    kernel: Kernel
    posterior: Posterior
    predictor: Predictor

    @property
    def data(self) -> Observations:
        return self.posterior.data

    def targets(self, coordinates: Floats, covariates: Floats) -> Targets:
        points = self.data.sites.embed(coordinates)
        return Targets(points, self.data.trend.basis(points, covariates))
