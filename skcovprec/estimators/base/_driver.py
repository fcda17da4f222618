"""The one course of a fit: prepare, estimate, condition, calibrate, and warn."""

import warnings
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils.validation import validate_data

from skcovprec._runtime._seeds import seed_from
from skcovprec.estimators.base._fitted_model import FittedModel
from skcovprec.estimators.base._inputs import Inputs
from skcovprec.estimators.base._predicting import FieldEstimator
from skcovprec.estimators.base._shared_docs import with_shared_entries
from skcovprec.inference.calibration._local_scale import LocalScale
from skcovprec.inference.data._dataset import Dataset
from skcovprec.inference.data._problem import Model
from skcovprec.inference.data._warps import Warp
from skcovprec.inference.prediction._conditioned import Conditioned
from skcovprec.inference.prediction._hot_spots import HotSpots

FEWER_SITES = "Pass fewer rows of X, or use fill_gaps on a chunked raster."


@dataclass(frozen=True, eq=False)
class ConditionedField:
    """A Gaussian field under `kernel`, given the values of `dataset` after any `warp`."""

    dataset: Dataset
    kernel: Kernel
    posterior: Conditioned
    warp: Warp | None = None


class Driver(FieldEstimator):
    """A back end supplies the middle steps, `_condition`, and says what to warn of."""

    _memory_remedy: ClassVar[str] = FEWER_SITES

    coords: Any
    metric: str
    solver: Any
    random_state: Any

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("skcovprec."):
            cls.__doc__ = with_shared_entries(cls.__doc__)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_models")

    @abstractmethod
    def _condition(
        self, dataset: Dataset, model: Model, inputs: Inputs, seed: int
    ) -> list[ConditionedField]:
        """Estimate what `model` leaves open, and set the fitted attributes.

        There is a field for each variable, or for each class.
        """

    @abstractmethod
    def _warnings(self, inputs: Inputs) -> Sequence[Warning]:
        """What a finished fit has to say of itself and of its data."""

    def _coords(self, n_columns: int) -> Any:
        """The `coords` to use for an `X` of this width."""
        return self.coords

    @property
    def _solver_name(self) -> str:
        return self.solver if isinstance(self.solver, str) else self.solver.name

    def _fit_inputs(self, inputs: Inputs) -> Self:
        for warning in self._fit_quietly(inputs):
            warnings.warn(warning, stacklevel=3)
        return self

    def _fit_quietly(self, inputs: Inputs) -> Sequence[Warning]:
        """If the fit fails or is interrupted, the estimator stays as it was."""
        model, before = Model.of(self), dict(vars(self))
        try:
            with self._running("fit", self._memory_remedy):
                validate_data(self, inputs.X, skip_check_array=True)
                columns = inputs.columns(self._coords(inputs.table.shape[1]))
                encoding, dataset = inputs.coded(columns, self.metric)
                seed = seed_from(self.random_state)
                self._models = [
                    FittedModel(encoding, columns, *_calibrated(field, model))
                    for field in self._condition(dataset, model, inputs, seed)
                ]
        except BaseException:
            self.__dict__ = before
            raise
        return self._warnings(inputs)

    def _fitted_model(self) -> FittedModel:
        return self._models[0]

    def _fitted_models(self) -> list[FittedModel]:
        return self._models


def _calibrated(field: ConditionedField, model: Model) -> tuple[Any, ...]:
    """The parts of a `FittedModel`, from its kernel on."""
    posterior, values, scale = field.posterior, field.dataset.values, None
    if model.error_bars == "local" and posterior.data.residual_variance:
        scale = LocalScale.learn(posterior, field.kernel)
    hot_spots = HotSpots.of(field.dataset, posterior.data, field.kernel)
    reach = (float(values.min()), float(values.max())) if field.warp else None
    return field.kernel, posterior, posterior, scale, field.warp, reach, hot_spots
