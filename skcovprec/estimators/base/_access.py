"""What the rest of the package may ask of an estimator, beyond its public interface."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

import skcovprec
from skcovprec._runtime._typing import Floats
from skcovprec.estimators.base._fitted_model import FittedModel
from skcovprec.estimators.base._gp import BaseGP
from skcovprec.estimators.base._inputs import Inputs
from skcovprec.estimators.base._predicting import FieldEstimator, PredictingEstimator
from skcovprec.estimators.base._validation import samples_left_out
from skcovprec.inference.prediction._predictive import JointPredictive, KnownNormal, Predictive
from skcovprec.inference.prediction._scores import HeldOut


def fitted_model(estimator: FieldEstimator) -> FittedModel:
    check_is_fitted(estimator)
    return estimator._fitted_model()


def fitted_models(estimator: FieldEstimator) -> list[FittedModel]:
    """One for each variable of a `Cokriging`, and else the only one."""
    check_is_fitted(estimator)
    return estimator._fitted_models()


def split_rows(estimator: FieldEstimator, X: ArrayLike) -> tuple[Floats, Floats]:
    """The coordinates and the covariates of new rows, checked as `predict` checks them."""
    return estimator._split(X)


def fit_quietly(estimator: BaseGP, inputs: Inputs) -> tuple[list[Warning], tuple[str, ...]]:
    """`fit` to prepared data. Its warnings are returned, and so are the flaws of its last check."""
    check_parameters(estimator)
    return list(estimator._fit_quietly(inputs)), estimator._last_check.flaws


def report(estimator: FieldEstimator, validated: bool) -> str:
    """`summary()`, with or without the validation of its own."""
    return estimator._report(validated)


def report_around(estimator: BaseGP, validated: bool, middle: list[str]) -> str:
    """As `report`, with the lines `middle` after the overview."""
    return estimator._report(validated, middle)


def check_parameters(estimator: FieldEstimator) -> None:
    """Raise what `fit` would for a parameter of the wrong type or range."""
    estimator._validate_params()


def stored_parameters(estimator: FieldEstimator) -> dict[str, Any]:
    """The arguments with which its class rebuilds the fitted model, given `optimizer=None`."""
    parameters = estimator._stored_parameters()
    assert parameters is not None
    return parameters


def with_fixed_effects(estimator: Any) -> Any:
    """The same estimator, after which neither it nor a clone shrinks any covariate."""
    estimator._shrinks = False
    return estimator


def has_fixed_effects(estimator: Any) -> bool:
    return not estimator._shrinks


def storable_class(name: str) -> Any:
    """The package's own estimator of this name, if a model file can hold it."""
    kind = getattr(skcovprec, name) if name in skcovprec.__all__ else None
    if not (isinstance(kind, type) and issubclass(kind, FieldEstimator)):
        return None
    return None if kind._stored_parameters is FieldEstimator._stored_parameters else kind


def predictive(estimator: PredictingEstimator, X: ArrayLike) -> Predictive:
    """The distribution of new measurements at `X`, whose kriging is done."""
    found = estimator._predictive(X, True)
    with estimator._running("predict"):
        estimator._checked(found.moments()[0])
    return found


def field_moments(estimator: PredictingEstimator, X: ArrayLike | None) -> KnownNormal:
    """The Gaussian field before any back-transform, from one kriging for all that is read from it.

    It is that of new measurements at `X`. None stands for each row of the data given the others.
    """
    model = fitted_model(estimator)
    targets = None if X is None else model.targets(*estimator._split(X))
    with estimator._running("predict"):
        if targets is not None:
            return KnownNormal.of(model.calibrated.at(targets, True))
        field = model.calibrated.left_out()
        mean, std, factor = map(
            model.data.in_user_order, np.broadcast_arrays(*field.stretched_moments())
        )
        return KnownNormal(mean, std, factor, field.tails)


def fields_together(estimator: Any, X: ArrayLike) -> list[KnownNormal]:
    """As `field_moments`, for each variable of a `Cokriging`."""
    fields = estimator._each_variable(X, include_noise=True, warped=False)
    with estimator._running("predict"):
        return list(map(KnownNormal.of, fields))


def running(estimator: FieldEstimator) -> Any:
    """The context in which to read its distributions, with its threads and its errors of memory."""
    return estimator._running("predict")


def predictives(estimator: Any, X: ArrayLike) -> list[JointPredictive]:
    """That of new measurements at `X`, in the units of the values, for each variable."""
    if len(fitted_models(estimator)) > 1:
        return estimator._each_variable(X, include_noise=True, warped=True)
    return [estimator._predictive(X, True)]


def each_left_out(estimator: Any) -> list[HeldOut]:
    """For each variable of a `Cokriging`, with each sample left out as a whole."""
    return samples_left_out(estimator._fitted, fitted_models(estimator))


def variable_number(estimator: Any, variable: str | int | None) -> int | None:
    """The column of `variable` in the results of a `Cokriging`, or None if they have only one."""
    names = getattr(estimator, "variable_names_", [])
    if variable is None and len(names) < 2:
        return None
    if variable not in [*names, *range(len(names))]:
        known = f"one of {names}, or its number" if names else "None, except for a Cokriging"
        raise ValueError(f"variable must be {known}; got {variable!r}.")
    number = names.index(variable) if isinstance(variable, str) else variable
    return number if len(names) > 1 else None
