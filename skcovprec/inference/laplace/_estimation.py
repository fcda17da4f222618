"""Maximising Laplace's likelihood, and the errors of the estimate."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from skcovprec._runtime._sizes import FEW_SITES
from skcovprec._runtime._typing import Floats
from skcovprec.inference.laplace._likelihood import LaplaceLikelihood
from skcovprec.inference.laplace._model import LatentModel
from skcovprec.inference.laplace._posing import at_rough_estimate, first_field, with_neighbours
from skcovprec.inference.laplace._posterior import LatentPosterior
from skcovprec.inference.optimize._objective import Optimum, invert_information
from skcovprec.inference.optimize._scoring import fisher_scoring
from skcovprec.inference.optimize._starts import highest
from skcovprec.kernels._covariance import SingularCovariance
from skcovprec.solvers._contract import Solver
from skcovprec.solvers._pcg import PCGSolver

# How near the top a climb stops, in standard errors. Its last step is still taken.
_FEW_SITES_TOL, _DENSE_TOL, _PROBED_TOL = 1e-3, 0.03, 0.2
_MOST_PROBED_STEPS = 40
_FINAL_MODE_TOL = 1e-4  # The size of the last Newton step before predictions.
_DENSE_STEP, _PROBED_STEP = 0.01, 0.5  # Of differences of the score, in standard errors.


def _climb(likelihood: LaplaceLikelihood, start: Floats, beside: Optimum | None = None) -> Optimum:
    model = likelihood.model
    entries = model.entries
    if not entries:
        return Optimum(start, likelihood(start), 1, True, np.empty(0, bool))
    if likelihood.probes:
        sharpen = likelihood.sharpen
        return fisher_scoring(likelihood, entries, start, _PROBED_TOL, _MOST_PROBED_STEPS, sharpen)
    tol = _FEW_SITES_TOL if len(model.places.sites) <= FEW_SITES else _DENSE_TOL
    return fisher_scoring(likelihood, entries, start, tol, beside=beside)


@dataclass(frozen=True, eq=False)
class LatentFit:
    """The `model` at its estimate, and the field given the data.

    `mode` is the likeliest field at the rows, and `spread` a typical variance about it.
    `probe_cov` is what `n_probes` random probes add to the covariance of the model's vector.
    """

    model: LatentModel
    solver: Solver
    optimum: Optimum
    mode: Floats
    spread: float
    posterior: LatentPosterior
    probe_cov: Floats | None
    n_probes: int

    def _likelihood(self, model: LatentModel) -> LaplaceLikelihood:
        likelihood = LaplaceLikelihood(model, self.solver, self.mode)
        likelihood.tol = min(likelihood.tol, _FINAL_MODE_TOL)
        return likelihood

    def log_likelihood(self) -> tuple[float, float]:
        """Its value at the estimate, and the standard error of that."""
        likelihood = self._likelihood(self.model)
        likelihood.settle(self.model.vector)
        return likelihood.value()

    def profile(self, theta: Floats, with_gradient: bool) -> tuple[float, Floats | None]:
        """The log-likelihood at this `theta` of the kernel, maximised over all else."""
        model = replace(self.model, kernel=self.model.kernel.clone_with_theta(theta))
        likelihood = self._likelihood(model := replace(model, free_kernel=False))
        model = model.at(_climb(likelihood, model.vector).theta)
        likelihood = self._likelihood(model := replace(model, free_kernel=with_gradient))
        if not with_gradient:
            likelihood.settle(model.vector)
            return likelihood.value()[0], None
        gradient = likelihood(model.vector).score[: len(theta)]
        return likelihood.value()[0], gradient

    def covariance(self, with_kernel: bool) -> Floats:
        """Of the model's vector, with the kernel or without: the inverse observed information.

        That comes from differences of the score. An iterative fit spares those in `coef`, in
        which the likelihood is close to that of the working Gaussian model.
        """
        model = replace(self.model, free_kernel=with_kernel)
        if not (entries := model.entries):
            return np.empty((0, 0))
        likelihood = self._likelihood(model)
        centre = likelihood(model.vector)
        expected, observed = centre.information, centre.information.copy()
        errors = expected.diagonal().clip(min=1e-300) ** -0.5
        steps = (errors * (_PROBED_STEP if likelihood.probes else _DENSE_STEP)).clip(max=0.1)
        count = len(entries) - len(model.coef) * bool(likelihood.probes)
        for j in range(count):
            moved = centre.theta + steps[j] * np.eye(len(entries))[j]
            observed[j] = (centre.score - likelihood(moved).score) / steps[j]
        observed[count:, :count] = observed[:count, count:].T
        # A parameter on a bound, or one that the data say nothing of, is not at a top.
        bounds = np.transpose([p.bounds for p in entries])
        loose = np.isclose(bounds, centre.theta, rtol=0, atol=1e-6).any(axis=0)
        loose |= errors > 10
        observed = (observed + observed.T) / 2 * np.outer(~loose, ~loose)
        observed[loose, loose] = expected[loose, loose] + 1e-300
        if np.linalg.eigvalsh(observed * np.outer(errors, errors)).min() <= 0:
            observed = expected
        return invert_information(observed)


def fit_latent(model: LatentModel, solver: Solver, skewed: bool) -> LatentFit:
    """Estimate what is free, and condition on the data.

    With `skewed`, predictions are centred on the field's mean, and else on its mode.
    """
    given, model = model, at_rough_estimate(model)
    if isinstance(solver, PCGSolver):
        model = with_neighbours(model)
    likelihood = LaplaceLikelihood(model, solver, first_field(model))
    optimum = _climb(likelihood, model.vector)
    if model is not given and model.free_kernel and len(model.places.sites) <= FEW_SITES:
        # Few rough values may mislead, and here a climb from the user's kernel costs little.
        with suppress(SingularCovariance):
            other = LaplaceLikelihood(model, solver, first_field(model))
            second = optimum if other.probes else _climb(other, given.vector, optimum)
            if second is not optimum and highest([optimum, second]) is second:
                likelihood, optimum = other, second
    likelihood.tol = min(likelihood.tol, _FINAL_MODE_TOL)
    if likelihood.probes:
        likelihood.settle(optimum.theta)
    else:
        likelihood(optimum.theta)
    model, mode = model.at(optimum.theta), likelihood.mode
    spread = float(likelihood.leverages.sum() / mode.weights.sum())
    posterior = LatentPosterior.of(likelihood, model, skewed)
    probe_cov = likelihood.probe_cov(optimum.last.information) if model.entries else None
    n_probes = likelihood.probes.count if likelihood.probes else 0
    return LatentFit(model, solver, optimum, mode.field, spread, posterior, probe_cov, n_probes)
