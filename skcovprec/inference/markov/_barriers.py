"""Fitting among barriers: a mean for each domain, and the estimate of the kernel."""

from dataclasses import dataclass, replace

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._barriers import Barriers, CutLattice, CutMaximin
from skcovprec.inference.data._dataset import Dataset
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._problem import Problem
from skcovprec.inference.data._starting_values import data_starts
from skcovprec.inference.data._trend import Trend
from skcovprec.inference.gaussian._vecchia import VecchiaLikelihood
from skcovprec.inference.gaussian._vecchia_search import LARGE_SAMPLE, SAMPLED_ROWS
from skcovprec.inference.markov._cut_field import CutField, CutPosterior
from skcovprec.inference.markov._scheme import Settings
from skcovprec.inference.markov._search import with_nu_held
from skcovprec.inference.optimize._objective import Evaluation, Optimum
from skcovprec.inference.optimize._scoring import fisher_scoring
from skcovprec.inference.optimize._starts import climb_from_starts
from skcovprec.kernels._parameters import parameters
from skcovprec.kernels._translate import stationary_covariance
from skcovprec.operators.markov._matern import MaternParts, Scheme

FEWEST_FOR_A_MEAN = 10
"""A domain with fewer sites takes the mean of the others."""

_MOST_MEANS = 50  # Each is a column in every solve.
_SMOOTHEST = 2.0  # Of an estimated ν. Beyond it, float64 allows only cells too coarse for a coast.
_CLIMBED_PADDING = 0.3  # Of the extent of the sites.
_STEP, _TOL, _MOST_STEPS = 1e-3, 0.5, 30  # In `theta`, in standard errors, and in evaluations.


@dataclass(frozen=True, eq=False)
class Domains:
    """Those `numbers` have a mean of their own, and these `shares` of the sites in them."""

    barriers: Barriers
    numbers: Ints
    shares: Floats

    @classmethod
    def of(cls, barriers: Barriers, points: Floats) -> "Domains":
        numbers, counts = np.unique(barriers.domains(points), return_counts=True)
        largest = np.argsort(-counts, kind="stable")[:_MOST_MEANS]
        kept = largest[counts[largest] >= FEWEST_FOR_A_MEAN]
        return cls(barriers, numbers[kept], counts[kept] / max(counts[kept].sum(), 1))

    def contrasts(self, points: Floats) -> Floats:
        """They are zero in any other domain."""
        inside = self.barriers.domains(points)[:, None] == self.numbers
        return (inside - inside.any(axis=1, keepdims=True) * self.shares)[:, 1:]

    def added_to(self, dataset: Dataset) -> Dataset:
        """As its last covariates."""
        labels = [f"domain {k}" for k in range(2, len(self.numbers) + 1)]
        covariates = np.hstack([dataset.covariates, self.contrasts(dataset.sites.points)])
        return replace(dataset, covariates=covariates, labels=[*dataset.labels, *labels])


class TrendByDomain(Trend):
    """The `trend` of data to which `domains` were added. It adds them at new points itself."""

    _domains: Domains

    def __init__(self, trend: Trend, domains: Domains) -> None:
        vars(self).update(vars(trend), _domains=domains)

    def basis(self, points: Floats, covariates: Floats) -> Floats:
        own = covariates[:, : len(self.centre) - points.shape[1] - len(self._domains.numbers) + 1]
        return super().basis(points, np.hstack([own, self._domains.contrasts(points)]))


def seen_likelihood(problem: Problem, barriers: Barriers, kernel: Kernel) -> VecchiaLikelihood:
    """Vecchia's, given the neighbours under `kernel` that no barrier hides."""
    sites = problem.data.sites
    whitening = stationary_covariance(kernel, sites.axes).whitening(sites.points)
    order = CutMaximin(sites.points, whitening, barriers)
    return VecchiaLikelihood.sampled(problem, order, LARGE_SAMPLE, narrow=False)


def _not_too_smooth(kernel: Kernel) -> Kernel:
    for p in parameters(kernel):
        low, high = np.exp(p.bounds)
        if p.own_name == "nu" and low < _SMOOTHEST < high:
            start = min(kernel.get_params()[p.path], _SMOOTHEST)
            return clone(kernel).set_params(
                **{p.path: start, f"{p.path}_bounds": (low, _SMOOTHEST)}
            )
    return kernel


def _seen_estimate(problem: Problem, barriers: Barriers) -> tuple[Optimum, VecchiaLikelihood]:
    data, kernel, sites = problem.data, problem.kernel, problem.data.sites
    start = kernel.clone_with_theta(np.mean(data_starts(data, kernel), axis=0))
    whitening = stationary_covariance(start, sites.axes).whitening(sites.points)
    sample = VecchiaLikelihood.sampled(
        problem, CutMaximin(sites.points, whitening, barriers), SAMPLED_ROWS
    )
    theta = climb_from_starts(sample, data, kernel, 0.5).theta
    likelihood = seen_likelihood(problem, barriers, kernel.clone_with_theta(theta))
    return fisher_scoring(likelihood, parameters(kernel), theta, 0.1), likelihood


def cut_scheme(
    data: Observations, kernel: Kernel, settings: Settings, barriers: Barriers
) -> Scheme:
    scheme = settings.scheme(data.sites, MaternParts.of(kernel, data.sites.axes))
    lattice = scheme.lattice
    cut = CutLattice(lattice.corner, lattice.spacing, lattice.inner, lattice.margin, barriers)
    return replace(scheme, lattice=cut)


def estimate_among(
    problem: Problem, settings: Settings, barriers: Barriers
) -> tuple[Optimum, Scheme]:
    """By `seen_likelihood`, and on few sites then by the cut field's own, with ν held.

    Scaling the variance back also calms the field, by much in an area that is small next to the
    range, so the two maxima may be far apart. The second climb's score is by differences.
    """
    data, rougher = problem.data, replace(problem, kernel=_not_too_smooth(problem.kernel))
    pilot, seen = _seen_estimate(rougher, barriers)
    on_bounds = np.isclose(problem.kernel.bounds.T, pilot.theta, rtol=0, atol=1e-6).any(axis=0)
    pilot = replace(pilot, on_bound=pilot.on_bound & on_bounds)
    kernel = problem.kernel.clone_with_theta(pilot.theta)
    if not problem.plan.dense:
        return pilot, cut_scheme(data, kernel, settings, barriers)
    if settings.padding is None:  # This climb allows for near edges, and a step then costs less.
        wanted = cut_scheme(data, kernel, settings, barriers).lattice
        most = _CLIMBED_PADDING * np.ptp(data.sites.points, axis=0).max()
        settings = replace(settings, padding=np.minimum(wanted.spacing * wanted.margin, most))
    scheme, held = cut_scheme(data, kernel, settings, barriers), with_nu_held(kernel, settings, 2)
    entries = parameters(held)

    def value(theta: Floats) -> float:
        posterior = CutPosterior.of(data, kernel.clone_with_theta(theta), scheme)
        return posterior.log_likelihood(problem.reml)[0]

    def objective(theta: Floats) -> Evaluation:
        here, steps = value(theta), zip(entries, _STEP * np.eye(len(theta)), strict=True)
        score = [(value(theta + x) - here) / _STEP if np.ptp(p.bounds) else 0.0 for p, x in steps]
        information = seen(theta).information
        at = Evaluation(theta, here, np.array(score), information)
        return replace(at.with_prior(problem.prior), information=information)

    top = fisher_scoring(objective, entries, held.theta, _TOL, _MOST_STEPS)
    fixed = np.array([not np.ptp(p.bounds) for p in entries])
    return replace(top, on_bound=np.where(fixed, pilot.on_bound, top.on_bound)), scheme


def cut_off_sites(posterior: CutPosterior) -> Ints:
    """The positions of those that the lattice parts from most sites of their own domain."""
    field, at = posterior.matrix.covariance.field, posterior.matrix.weights
    assert isinstance(field, CutField)
    nearest = at.nodes[at.weights.argmax(axis=0), np.arange(len(at.fade))]
    part = np.where(at.fade > 0, field.parts()[nearest], -1 - np.arange(len(nearest)))
    domain = field.lattice.barriers.domains(posterior.data.sites.points)
    pairs, which, counts = np.unique(
        np.column_stack([domain, part]), axis=0, return_inverse=True, return_counts=True
    )
    order = np.lexsort([-counts, pairs[:, 0]])
    main = order[np.unique(pairs[order, 0], return_index=True)[1]]
    return np.flatnonzero(~np.isin(which.ravel(), main) | (at.fade == 0))
