"""A fitted estimator as the rest of the package sees it."""

from dataclasses import dataclass

from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Floats
from skcovprec.estimators.base._columns import Columns
from skcovprec.estimators.base._encoding import Encoding
from skcovprec.inference.calibration._local_scale import LocallyScaled, LocalScale
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._warps import Warp
from skcovprec.inference.prediction._conditioned import Conditioned
from skcovprec.inference.prediction._hot_spots import HotSpots, WithHotSpots
from skcovprec.inference.prediction._predictive import Predictor, Targets
from skcovprec.inference.prediction._warped import Warped
from skcovprec.kernels._translate import translate


@dataclass(frozen=True, eq=False)
class FittedModel:
    """What predictions, plots and model files need of a fitted estimator.

    `posterior` is the Gaussian field under `kernel`, of the values after any `warp`. `field`
    predicts that field, and `scale` calibrates it. `value_range` is that of values that were
    warped.
    """

    encoding: Encoding
    columns: Columns
    kernel: Kernel
    posterior: Conditioned
    field: Predictor
    scale: LocalScale | None = None
    warp: Warp | None = None
    value_range: tuple[float, float] | None = None
    hot_spots: HotSpots | None = None

    @property
    def data(self) -> Observations:
        return self.posterior.data

    @property
    def sampled_range(self) -> tuple[float, float] | None:
        """`value_range`, and any hot spots above it."""
        if self.value_range is None or self.hot_spots is None:
            return self.value_range
        return self.value_range[0], max(self.value_range[1], float(self.hot_spots.values.max()))

    @property
    def calibrated(self) -> Predictor:
        """`field` with its error bars."""
        return self.field if self.scale is None else LocallyScaled(self.field, self.scale)

    @property
    def predictor(self) -> Predictor:
        """That in the units of the values."""
        predictor = self.calibrated
        if self.warp:
            covariance = translate(self.kernel, self.data.sites.axes)
            predictor = Warped(predictor, self.warp, self.data, covariance)
        return WithHotSpots(predictor, self.hot_spots) if self.hot_spots else predictor

    def targets(self, coordinates: Floats, covariates: Floats) -> Targets:
        return self.posterior.targets(coordinates, covariates)
