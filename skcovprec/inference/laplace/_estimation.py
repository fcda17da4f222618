"""A whole fit by Laplace's method."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from skcovprec._runtime._typing import Floats
from skcovprec.inference._plan import Plan
from skcovprec.inference.laplace._climb import climb, observed_information
from skcovprec.inference.laplace._likelihood import LaplaceLikelihood
from skcovprec.inference.laplace._model import LatentModel
from skcovprec.inference.laplace._posing import at_rough_estimate, first_field, on_the_level
from skcovprec.inference.laplace._posterior import LatentPosterior, at_mean, at_mode
from skcovprec.inference.optimize._objective import Optimum, invert_information
from skcovprec.inference.optimize._starts import highest
from skcovprec.kernels._covariance import SingularCovariance
from skcovprec.solvers._contract import Solver

_FINAL_MODE_TOL = 0.01  # The size of the last Newton step before predictions.
# Along the ridge of sill and range, the curvature is a small difference between scores.
_SLACK_IN_DIFFERENCES = 0.005


@dataclass(frozen=True, eq=False)
class LatentFit:
    """The `model` at its estimate, and the field given the data.

    `posterior` is centred on the field's mean and `modal` on its mode. `spread` is its typical
    variance at the data.
    `probe_cov` is what `n_probes` random probes add to the covariance of the model's vector.
    """

    model: LatentModel
    solver: Solver
    optimum: Optimum
    spread: float
    posterior: LatentPosterior
    modal: LatentPosterior
    probe_cov: Floats | None
    n_probes: int

    def _likelihood(self, model: LatentModel) -> LaplaceLikelihood:
        likelihood = LaplaceLikelihood(model, self.solver, self.modal.field)
        likelihood.tol = min(likelihood.tol, _FINAL_MODE_TOL)
        return likelihood

    def log_likelihood(self) -> tuple[float, float]:
        """Its value at the estimate, and the standard error of that."""
        likelihood = self._likelihood(self.model)
        likelihood.settle(self.model.vector)
        return likelihood.value()

    def profile(self, theta: Floats, with_gradient: bool) -> tuple[float, Floats | None]:
        """The log-likelihood at this `theta` of the kernel, maximised over all else."""
        kernel = self.model.kernel.clone_with_theta(theta)
        model = replace(self.model, kernel=kernel, kernel_prior=None, level_prior=None)
        likelihood = self._likelihood(model := replace(model, free_kernel=False))
        model = model.at(climb(likelihood, model.vector).theta)
        likelihood = self._likelihood(model := replace(model, free_kernel=with_gradient))
        if not with_gradient:
            likelihood.settle(model.vector)
            return likelihood.value()[0], None
        gradient = likelihood(model.vector).score[: len(theta)]
        return likelihood.value()[0], gradient

    def covariance(self, with_kernel: bool) -> Floats:
        """Of the model's vector, with the kernel or without: the inverse observed information."""
        model = replace(self.model, free_kernel=with_kernel)
        if not model.entries:
            return np.empty((0, 0))
        likelihood = self._likelihood(model)
        if likelihood.probes:
            likelihood.probes.slack = _SLACK_IN_DIFFERENCES
        return invert_information(observed_information(likelihood, likelihood(model.vector)))


def fit_latent(model: LatentModel, solver: Solver) -> LatentFit:
    """Estimate what is free, and condition on the data."""
    given, model = model, at_rough_estimate(model)
    model = on_the_level(model)
    likelihood = LaplaceLikelihood(model, solver, first_field(model))
    optimum = climb(likelihood, model.vector)
    if model is not given and model.free_kernel and Plan(len(model.places.sites)).few:
        # Few rough values may mislead, and here a climb from the user's kernel costs little.
        with suppress(SingularCovariance):
            other = LaplaceLikelihood(model, solver, first_field(model))
            second = optimum if other.probes else climb(other, on_the_level(given).vector, optimum)
            if second is not optimum and highest([optimum, second]) is second:
                likelihood, optimum = other, second
    likelihood.tol = min(likelihood.tol, _FINAL_MODE_TOL)
    if likelihood.probes:
        likelihood.settle(optimum.theta)
    else:
        likelihood(optimum.theta)
    model, mode = model.at(optimum.theta), likelihood.mode
    spread = float(likelihood.leverages.sum() / mode.weights.sum())
    modal = at_mode(likelihood, model)
    posterior = at_mean(likelihood, modal)
    probe_cov = likelihood.probe_cov() if model.entries else None
    n_probes = likelihood.probes.count if likelihood.probes else 0
    return LatentFit(model, solver, optimum, spread, posterior, modal, probe_cov, n_probes)
