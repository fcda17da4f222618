"""Reporting what an estimator's approximation costs in predictions."""

import warnings
from abc import abstractmethod
from typing import Self

from skcovprec.estimators.base._gp import BaseGP
from skcovprec.estimators.base._inputs import Inputs
from skcovprec.estimators.report._loss_notes import loss_notes, suffering
from skcovprec.inference.prediction._loss import Loss


class ApproximateGP(BaseGP):
    """A subclass's `_fit` sets `_loss`. It goes into `summary()`, and warns if it is harmful."""

    _loss = Loss()

    @abstractmethod
    def _cause_and_remedy(self) -> tuple[str, str]:
        """What predictions suffer from, and the settings that mend it."""

    def _fit_inputs(self, inputs: Inputs) -> Self:
        super()._fit_inputs(inputs)
        self.prediction_loss_ = self._loss.worst
        self._fitted.notes += loss_notes(self._loss)
        for message in suffering(self._loss, *self._cause_and_remedy()):
            warnings.warn(message, stacklevel=3)
        return self

    def _remarks(self) -> list[str]:
        return suffering(self._loss, *self._cause_and_remedy())
