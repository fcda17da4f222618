"""Reporting what an estimator's approximation costs in predictions."""

from abc import abstractmethod

from skcovprec.estimators.base._driver import ConditionedField
from skcovprec.estimators.base._gp import BaseGP
from skcovprec.estimators.base._inputs import Inputs
from skcovprec.estimators.report._last_check import CollapseWarning
from skcovprec.estimators.report._loss_notes import loss_notes, suffering
from skcovprec.inference.data._dataset import Dataset
from skcovprec.inference.data._problem import Model
from skcovprec.inference.prediction._loss import Loss


class ApproximateGP(BaseGP):
    """A subclass's `_fit` sets `_loss`. It goes into `summary()`, and warns if it is harmful."""

    _loss = Loss()

    @abstractmethod
    def _cause_and_remedy(self) -> tuple[str, str]:
        """What predictions suffer from, and the settings that mend it."""

    def _condition(
        self, dataset: Dataset, model: Model, inputs: Inputs, seed: int
    ) -> list[ConditionedField]:
        fields = super()._condition(dataset, model, inputs, seed)
        self.prediction_loss_ = self._loss.worst
        self._fitted.notes += (*loss_notes(self._loss), *self._layout_notes())
        return fields

    def _layout_notes(self) -> list[str]:
        """What was done to the coordinates."""
        return []

    def _warnings(self, inputs: Inputs) -> list[Warning]:
        harm = suffering(self._loss, *self._cause_and_remedy())
        # A harmful approximation is the cause of any collapse, and its warning has the remedy.
        found = (
            x for x in super()._warnings(inputs) if not (harm and isinstance(x, CollapseWarning))
        )
        return [*found, *map(UserWarning, harm)]

    def _remarks(self) -> list[str]:
        return suffering(self._loss, *self._cause_and_remedy())
