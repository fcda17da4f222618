"""One model for all the chunks of a layer."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._extras import optional
from skcovprec._runtime._parallel import serial_blas, threads
from skcovprec._runtime._progress import progress
from skcovprec._runtime._terms import setting
from skcovprec._runtime._typing import Floats
from skcovprec.distributed._error_bars import LayerScale, typical_windows
from skcovprec.distributed._field import Field, Mean, sides_on
from skcovprec.distributed._likelihood import SummedLikelihood
from skcovprec.distributed._settings import (
    fit_to_part,
    for_all_the_data,
    in_memory,
    independent_columns,
    kriger,
    require_possible,
    require_servable,
)
from skcovprec.distributed._space import Space
from skcovprec.distributed._survey import Cells, Survey
from skcovprec.estimators._difference_filter import DifferenceFilterGP
from skcovprec.estimators.auto._estimator import AutoKriging
from skcovprec.estimators.base._access import fitted_model
from skcovprec.estimators.report._data_notes import unwarped_zeros
from skcovprec.estimators.report._summary import convergence, listed, parameter_table, trend_table
from skcovprec.inference._plan import Plan
from skcovprec.inference.data._dataset import Dataset
from skcovprec.inference.data._default_kernels import data_variance, with_wider_bounds
from skcovprec.inference.data._priors import Prior, default_prior
from skcovprec.inference.data._problem import Model, Problem
from skcovprec.inference.data._warps import Bounds, Warp
from skcovprec.inference.gaussian._censoring import pose
from skcovprec.inference.gaussian._estimation import search, search_with
from skcovprec.inference.optimize._callable import maximise_with
from skcovprec.inference.optimize._objective import Optimum, invert_information
from skcovprec.inference.optimize._scoring import fisher_scoring
from skcovprec.inference.optimize._starts import fitted_kernel
from skcovprec.inference.prediction._exact_model import exact_solver
from skcovprec.inference.prediction._kriging import Posterior
from skcovprec.kernels._parameters import parameters
from skcovprec.rasters._plane import Plane
from skcovprec.solvers._cases import Case

_PILOT_SIDE = 320  # Cells. A race on 100,000 of them takes seconds.
_MOST_CENSORED = 200_000  # Cells, beyond which a layer with values on a bound is fitted on windows.
_LAYER_OVER_PILOT = 1e3  # How much larger a layer's range and variance may be than a window's.


def _richness(values: Floats) -> tuple[bool, int, int]:
    """A window must vary to show a kernel, and have both data and gaps to test it."""
    data = values[np.isfinite(values)]
    return bool(len(data) and np.ptp(data)), min(len(data), values.size - len(data)), len(data)


@dataclass(frozen=True, eq=False)
class Pilot:
    """A typical window, on which the kind of model is chosen and its fit is started."""

    plane: Plane
    cells: Cells
    gaps: Cells

    @property
    def X(self) -> Floats:
        return self.plane.points(self.cells.indices)

    @property
    def y(self) -> Floats:
        return self.cells.values

    @property
    def targets(self) -> Floats:
        return self.plane.points(self.gaps.indices)

    @classmethod
    def of(cls, layer: Any, survey: Survey, plane: Plane) -> "Pilot":
        spans = []
        for span, size in zip(survey.typical().spans, layer.shape, strict=True):
            side = max(_PILOT_SIDE, span.stop - span.start)
            start = max(0, min((span.start + span.stop - side) // 2, size - side))
            spans.append(slice(start, start + side))
        bands = np.asarray(survey.bands(layer)[:, *spans], dtype=float)
        corners = [{0, max(size - _PILOT_SIDE, 0)} for size in bands.shape[1:]]
        parts = [np.s_[i : i + _PILOT_SIDE, j : j + _PILOT_SIDE] for i, j in product(*corners)]
        part = max(parts, key=lambda part: _richness(bands[0][part]))
        rows, columns = (slice(a.start + b.start, None) for a, b in zip(spans, part, strict=True))
        cells, gaps = (
            each(bands[:, *part], (rows, columns)) for each in (Cells.observed, Cells.gaps)
        )
        return cls(plane, cells, gaps if len(gaps) else cells)


@dataclass(frozen=True, eq=False)
class LayerModel:
    """`scale` calibrates the `field`.

    `estimator` is the same model for data in memory. `share` of the cells gave a row of the
    likelihood, which is `summed` over the chunks unless values lie on a bound.
    """

    estimator: DifferenceFilterGP
    space: Space
    field: Field
    scale: LayerScale | None
    optimum: Optimum | None
    share: float
    summed: bool
    prior: Prior | None

    @property
    def kernel(self) -> Kernel:
        return self.estimator.kernel

    @property
    def mean(self) -> Mean:
        return self.field.mean

    @property
    def n_nearest(self) -> int:
        """The size of a moving neighbourhood, or zero."""
        return self.estimator.n_neighbors * (self.estimator.kriging == "nearest")

    def summary(self, survey: Survey) -> str:
        lines = [
            f"One model for {survey.n_observed:,} sites in {len(survey.chunks):,} chunks",
            f"kernel: {self.kernel}",
        ]
        if self.optimum:
            cov = invert_information(self.share**self.summed * self.optimum.last.information)
            lines += [convergence(self.optimum), "", *parameter_table(self.kernel, cov, None)]
        if (trend := self.mean.trend).terms:
            to_user = trend.to_user_units()
            cov = to_user @ self.mean.coef_cov @ to_user.T
            lines += ["", *trend_table(trend.names, to_user @ self.mean.coef[:, None], cov)]
        if self.prior:
            lines += listed("Priors:", [self.prior.describe()])
        how = "summed over the chunks" if self.summed else "of working values for those on a bound"
        part = f", from {self.share:.1%} of its rows, which widens the intervals" * (self.share < 1)
        notes = [f"The likelihood is Vecchia's, with 30 neighbours, {how}{part}."]
        notes += chunk_notes(self.field, self.scale is not None)
        return "\n".join([*lines, *listed("Approximations:", notes)])


def chunk_notes(field: Field, calibrated: bool) -> list[str]:
    """How the chunks are kriged, for a summary."""
    notes = ["Each chunk is kriged from the data in it and in a halo around it."]
    if field.estimator.kriging == "nearest":
        notes.append(f"Each place is kriged from its {field.estimator.n_neighbors} nearest sites.")
    if field.warp and (warp := field.warp.setting) is not None:
        notes.append(f"The kernel and the mean are of the values under {setting('warp', warp)}.")
    if field.bounds:
        notes.append(f"{setting('bounds', field.bounds)}: no prediction lies outside them.")
    if calibrated:
        notes.append(
            f"{setting('error_bars', 'local')}: std is the model's times a factor that follows the "
            "errors around each place."
        )
    return notes


def _in_window(estimator: Any, space: Space, pilot: Pilot, **settings: Any) -> DifferenceFilterGP:
    """The fit to the pilot, without the covariates that it cannot tell apart."""
    rows = space.rows(pilot.cells)
    rows = replace(rows, covariates=rows.covariates[:, independent_columns(rows)])
    return fit_to_part(estimator, rows, space.rows(pilot.gaps), outliers="keep", **settings)


def _exact_mean(problem: Problem) -> Mean:
    with serial_blas:
        matrix, solver = problem.matrix(), exact_solver(len(problem.data.sites), seed=0)
        return Mean.of(Posterior(problem.data, matrix, solver.factor(matrix)))


def _mean_of_all(space: Space, model: Model, warp: Warp | None, parts: list[Cells]) -> Mean:
    dataset = space.dataset(Cells.joined(parts)).gridded
    values = warp.forward(dataset.values) if warp else dataset.values
    return _exact_mean(replace(dataset, values=values).pose(replace(model, estimate=False)))


def _rough_mean(kind: str | None, coarse: Dataset) -> Mean:
    """Least squares on the coarse sample, so that a large mean costs the sums no digits."""
    data = coarse.observations(kind)
    return Mean(data.trend, data.offset[:, 0], np.zeros((len(data.offset),) * 2))


def _climb(likelihood: SummedLikelihood, kernel: Kernel, optimizer: Any) -> Optimum:
    if callable(optimizer):
        return maximise_with(optimizer, likelihood, kernel.theta, kernel.bounds)
    # A sample's error is larger than the information of all the rows says.
    optimum = fisher_scoring(
        likelihood, parameters(kernel), kernel.theta, 0.1 / likelihood.share**0.5
    )
    if not optimum.converged:
        warnings.warn(
            f"The fit did not converge in {optimum.n_iter} steps. Try a nugget (WhiteKernel), or "
            "a rougher or simpler kernel.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return optimum


@dataclass(frozen=True, eq=False)
class _Estimate:
    kernel: Kernel
    mean: Mean
    optimum: Optimum | None
    share: float
    prior: Prior | None


@dataclass(frozen=True, eq=False)
class _Layer:
    """The `model` is of the `values` after `warp`. `spread` is a sample of them after it."""

    values: Any
    survey: Survey
    space: Space
    model: Model
    warp: Warp | None
    spread: Dataset

    def _every_cell(self) -> list[Any]:
        blocks, read = (
            self.survey.bands(self.values).to_delayed()[0],
            optional("dask").delayed(Cells.observed),
        )
        return [read(blocks[at], chunk.spans) for at, chunk in self.survey.chunks.items()]

    def from_sums(self, optimizer: Any) -> _Estimate:
        """The trend is from the same sums, or from an exact solve if a task can hold the data."""
        model, kernel, optimum, prior = self.model, self.model.kernel, None, None
        if model.has_priors:
            data = self.spread.observations(model.trend)
            prior = default_prior(kernel, data.sites, data_variance(data))
        rough = _rough_mean(model.trend, self.spread)
        likelihood = SummedLikelihood(
            self.values, self.survey, self.space, rough, kernel, model.reml, self.warp, prior
        )
        if model.estimate and kernel.n_dims and np.ptp(self.spread.values):
            optimum = _climb(likelihood, kernel, optimizer)
            kernel = fitted_kernel(kernel, optimum.theta)
        if likelihood.share < 1:
            found = likelihood.trend(kernel)
            mean = Mean(rough.trend, rough.coef + found.coef[:, 0], found.coef_cov)
        else:
            solve = partial(_mean_of_all, self.space, replace(model, kernel=kernel), self.warp)
            mean = optional("dask").delayed(solve)(self._every_cell()).compute()
        return _Estimate(kernel, mean, optimum, likelihood.share, prior)

    def from_sample(self, pilot: Pilot, bounds: Bounds, optimizer: Any) -> _Estimate:
        """For values on `bounds`, whose working values change with each step of the kernel."""
        assert self.warp
        dask, survey, parts = optional("dask"), self.survey, self._every_cell()
        if survey.n_observed > _MOST_CENSORED:
            bands, read = survey.bands(self.values), dask.delayed(Cells.observed)
            parts = [read(bands[:, *x], x) for x, _ in typical_windows(self.values)]
        cells = Cells.joined([survey.coarse, pilot.cells, *dask.compute(*parts)]).distinct()
        dataset = self.space.dataset(cells).gridded
        values, sides = self.warp.forward(dataset.values), sides_on(bounds, cells.values)
        problem = pose(replace(dataset, values=values, censored=sides), self.model)[1]
        optimum: Optimum | None
        if callable(optimizer) and problem.estimate:
            solver = exact_solver(len(cells), seed=0)
            problem, optimum = search_with(optimizer, problem, solver, vecchia=True)
        else:
            problem, optimum = search(problem, Case.ITERATIVE, vecchia=True)
        share = len(cells) / survey.n_observed
        return _Estimate(problem.kernel, _exact_mean(problem), optimum, share, problem.prior)


def fit_layer(layer: Any, survey: Survey, pilot: Pilot, plane: Plane, estimator: Any) -> LayerModel:
    """Choose the model on the pilot, and estimate its kernel and trend from all the chunks."""
    require_servable(estimator)
    space, is_whole = (
        Space(plane, estimator.metric, survey.coding),
        len(pilot.y) == survey.n_observed,
    )
    sample = space.dataset(pilot.cells if is_whole else survey.spread)
    require_possible(estimator, sample, "the raster")
    sample.observations()  # It names a covariate that the layer cannot determine.
    asked = estimator if is_whole else for_all_the_data(estimator, sample)
    if isinstance(asked, DifferenceFilterGP):  # Nothing need solve with the window's whole matrix.
        chosen = _in_window(asked, space, pilot, kriging="nearest").set_params(
            kriging=asked.kriging
        )
    else:
        chosen = _in_window(asked, space, pilot)
    raced, bounds, kernel = isinstance(estimator, AutoKriging), chosen.bounds_, chosen.kernel_
    ours = (estimator.candidates if raced else estimator.kernel) is None
    if ours:  # Bounds that were set by a window must not hold back the whole layer.
        kernel = with_wider_bounds(kernel, _LAYER_OVER_PILOT)
    # Zeros settle a Box–Cox power, wherever they are.
    warp = sample.warped(chosen.warp_ if sample.values.all() else chosen.warp, bounds).warp
    model = Model.of(chosen)
    trend = model.trend or ("constant" if survey.coding.classes else None)
    model = replace(
        model, kernel=kernel, trend=trend, warp=None, bounds=None, has_priors=raced and ours
    )
    spread = replace(sample, values=warp.forward(sample.values)) if warp else sample
    whole = _Layer(layer, survey, space, model, warp, spread)
    summed = not (np.ptp(survey.sample) and sides_on(bounds, survey.sample).any())
    with threads(estimator.n_jobs), serial_blas, progress("fitting", bool(estimator.verbose)):
        if summed:
            found = whole.from_sums(chosen.optimizer)
        else:
            found = whole.from_sample(pilot, bounds, chosen.optimizer)
    field = Field(
        kriger(chosen, found.kernel), found.mean, warp, bounds if np.ptp(survey.sample) else None
    )
    for message in [] if warp else unwarped_zeros(survey.sample):
        warnings.warn(message, stacklevel=2)
    same = in_memory(field, bounds, estimator)
    scale = None
    if estimator.error_bars == "local" and is_whole and Plan(len(pilot.y)).few:
        # The kernel's own error counts too, which takes a fit to all the cells.
        scale = LayerScale.of(
            fitted_model(_in_window(same, space, pilot, error_bars="local")).scale
        )
    elif estimator.error_bars == "local":
        scale = LayerScale.learn(survey.bands(layer), space, field)
    return LayerModel(same, space, field, scale, found.optimum, found.share, summed, found.prior)
