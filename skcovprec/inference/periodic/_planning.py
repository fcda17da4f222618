"""Finding a lattice and a period that serve the data, before anything is imputed."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from skcovprec._runtime._typing import Floats
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._problem import Problem
from skcovprec.inference.optimize._objective import Optimum
from skcovprec.inference.periodic._model import TAUS, PeriodicModel
from skcovprec.inference.prediction._exact_model import pilot_estimate
from skcovprec.inference.prediction._loss import NEGLIGIBLE_LOSS, ExactPredictions, Loss
from skcovprec.operators.periodic._embedding import Embedding

_LOOSE = 0.25  # The correlation across the margin that tau="auto" aims at.
_WIDEST_TAU = 2.0  # At this size the standard embedding is exact.
# Cells of a third the side are tried if the loss is under this, and they number no more.
_REFINEMENT, _MENDABLE_LOSS, _MOST_CELLS = 3, 0.1, 2**16


@dataclass(frozen=True, eq=False)
class Plan:
    """`start` is the estimate without a period on the cells of `model`.

    `own` is that at the sites as given, which are in `data`. `exact` are its predictions, if the
    kernel has a meaning off the lattice.
    """

    model: PeriodicModel
    start: Optimum
    data: Observations
    own: Optimum
    exact: ExactPredictions | None

    @classmethod
    def of(cls, problem: Problem, model: PeriodicModel) -> "Plan":
        model, start = model.started()
        data, own = problem.data, start
        if data.sites.grid is model.data.sites.grid:
            data = model.data
        elif model.is_plain:
            data, own = pilot_estimate(problem)
        kernel = model.kernel.clone_with_theta(own.theta)
        return cls(
            model, start, data, own, ExactPredictions(data, kernel) if model.is_plain else None
        )

    def loss(self, theta: Floats) -> Loss:
        """Of kriging with these parameters."""
        kernel = self.model.kernel.clone_with_theta(theta)
        return self.exact.loss_of_kernel(kernel) if self.exact else Loss()

    def refined(self, with_spacing: Callable[[Floats], PeriodicModel]) -> tuple["Plan", Loss]:
        """With finer cells if moving the sites harms predictions, and the loss that is left."""
        if self.own is self.start:
            return self, Loss()
        loss, grid = self.loss(self.start.theta), self.model.embedding.grid
        affordable = np.prod(_REFINEMENT * np.array(grid.shape, float)) <= _MOST_CELLS
        if not (affordable and NEGLIGIBLE_LOSS < loss.worst < _MENDABLE_LOSS):
            return self, loss
        model, start = with_spacing(grid.spacing / _REFINEMENT).started()
        finer = self.loss(start.theta)
        return (
            (replace(self, model=model, start=start), finer)
            if finer.worst < loss.worst
            else (self, loss)
        )

    @property
    def range_exceeds_lattice(self) -> bool:
        """Whether even a period of twice the lattice would tie its ends together."""
        return bool(self.model.least_tau(self.own.theta).max() > _WIDEST_TAU)


def with_automatic_tau(
    model: PeriodicModel, theta: Floats, sampled: bool
) -> tuple[PeriodicModel, Floats]:
    """The model with a period that suits `theta`, and its `tau`. Only a chain goes beyond 2."""
    tau = model.least_tau(theta, _LOOSE).clip(max=TAUS[-1] if sampled else _WIDEST_TAU)
    old = model.embedding
    return replace(model, embedding=Embedding.expanding(old.grid, tau, old.kind)), tau
