"""One model for all the chunks of a layer."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._extras import optional
from skcovprec._runtime._parallel import serial_blas, threads
from skcovprec._runtime._typing import Floats
from skcovprec.distributed._error_bars import Field, LayerScale
from skcovprec.distributed._likelihood import SummedLikelihood
from skcovprec.distributed._space import Mean, Space
from skcovprec.distributed._survey import Cells, Survey
from skcovprec.distributed._warp import for_the_layer, layer_warp, require_in_domain, warped_layer
from skcovprec.estimators._difference_filter import DifferenceFilterGP
from skcovprec.estimators.auto._choice import choose
from skcovprec.estimators.auto._estimator import AutoKriging
from skcovprec.estimators.base._access import check_parameters
from skcovprec.estimators.base._inputs import Inputs
from skcovprec.estimators.report._data_notes import unwarped_zeros
from skcovprec.estimators.report._summary import convergence, listed, parameter_table, trend_table
from skcovprec.inference.data._bounds import check_bounds
from skcovprec.inference.data._default_kernels import with_wider_bounds
from skcovprec.inference.data._problem import Model
from skcovprec.inference.data._trend import build_trend
from skcovprec.inference.data._warps import Warp
from skcovprec.inference.gaussian._estimation import search
from skcovprec.inference.optimize._objective import Optimum, invert_information
from skcovprec.inference.optimize._scoring import fisher_scoring
from skcovprec.inference.optimize._starts import fitted_kernel
from skcovprec.inference.prediction._exact_model import exact_solver
from skcovprec.inference.prediction._kriging import Posterior
from skcovprec.kernels._parameters import parameters
from skcovprec.kernels._power_law import intrinsic_order
from skcovprec.rasters._plane import Plane
from skcovprec.solvers._cases import Case

_PILOT_SIDE = 320  # Cells. A race on 100,000 of them takes seconds.
_LAYER_OVER_PILOT = 1e3  # How much larger a layer's range and variance may be than a window's.


def _richness(values: Floats) -> tuple[bool, int, int]:
    """A window must vary to show a kernel, and have both data and gaps to test it."""
    data = values[np.isfinite(values)]
    return bool(len(data) and np.ptp(data)), min(len(data), values.size - len(data)), len(data)


@dataclass(frozen=True, eq=False)
class Pilot:
    """A typical window, on which the kind of model is chosen and its fit is started."""

    X: Floats
    y: Floats
    targets: Floats

    @classmethod
    def of(cls, layer: Any, survey: Survey, plane: Plane) -> "Pilot":
        spans = []
        for span, size in zip(survey.typical().spans, layer.shape, strict=True):
            side = max(_PILOT_SIDE, span.stop - span.start)
            start = max(0, min((span.start + span.stop - side) // 2, size - side))
            spans.append(slice(start, start + side))
        values, window = np.asarray(layer[*spans], dtype=float), plane.window(tuple(spans))
        corners = [{0, max(size - _PILOT_SIDE, 0)} for size in values.shape]
        parts = [np.s_[i : i + _PILOT_SIDE, j : j + _PILOT_SIDE] for i, j in product(*corners)]
        part = max(parts, key=lambda part: _richness(values[part]))
        values, window = values[part], window.window(part)
        seen = np.isfinite(values)
        targets = window.points(np.nonzero(seen if seen.all() else ~seen))
        return cls(window.points(np.nonzero(seen)), values[seen], targets)


@dataclass(frozen=True, eq=False)
class LayerModel:
    """`field` is of the values after `warp`, and `scale` calibrates it.

    `estimator` is the same model for data in memory. `share` of the cells gave a row of the
    likelihood.
    """

    estimator: DifferenceFilterGP
    field: Field
    warp: Warp | None
    scale: LayerScale | None
    optimum: Optimum | None
    share: float

    @property
    def kernel(self) -> Kernel:
        return self.estimator.kernel

    @property
    def mean(self) -> Mean:
        return self.field.mean

    @property
    def space(self) -> Space:
        return self.field.space

    def summary(self, survey: Survey) -> str:
        lines = [
            f"One model for {survey.n_observed:,} sites in {len(survey.chunks):,} chunks",
            f"kernel: {self.kernel}",
        ]
        if self.optimum:
            cov = invert_information(self.share * self.optimum.last.information)
            lines += [convergence(self.optimum), "", *parameter_table(self.kernel, cov, None)]
        if (trend := self.mean.trend).terms:
            to_user = trend.to_user_units()
            cov = to_user @ self.mean.coef_cov @ to_user.T
            lines += ["", *trend_table(trend.names, to_user @ self.mean.coef[:, None], cov)]
        notes = [
            "The likelihood is Vecchia's, with 30 neighbours, summed over the chunks"
            + (
                f" from {self.share:.1%} of its rows, which widens the intervals."
                if self.share < 1
                else "."
            ),
            "Each chunk is kriged from the data in it and in a halo around its gaps.",
        ]
        if self.warp:
            notes.append(
                f"The kernel and the mean are of the values under warp={self.warp.setting!r}."
            )
        if self.scale:
            notes.append(
                "error_bars='local': std is the model's times a factor that follows the errors "
                "around each place."
            )
        return "\n".join([*lines, *listed("Approximations:", notes)])


def require_servable(estimator: Any) -> None:
    if not isinstance(estimator, AutoKriging | DifferenceFilterGP):
        raise ValueError(
            f"A raster in chunks is filled with the exact model, which {type(estimator).__name__} "
            "does not fit. Use AutoKriging or DifferenceFilterGP, or load the raster first."
        )
    if check_bounds(estimator.bounds):
        raise ValueError(
            "A raster in chunks takes no bounds. Use a warp, or load the raster first."
        )
    if intrinsic_order(getattr(estimator, "kernel", None)) >= 0:
        raise ValueError("A raster in chunks needs a stationary kernel. Use Matern for PowerLaw.")


def _start(estimator: Any, pilot: Pilot, survey: Survey) -> tuple[Any, Kernel, Warp | None]:
    """The estimator that settles the kind of model, the kernel to climb from, and the warp."""
    check_parameters(estimator)
    require_in_domain(estimator.warp, survey.sample)
    estimator = for_the_layer(estimator, pilot.y, survey.sample)
    raced = isinstance(estimator, AutoKriging)
    default_bounds = (estimator.candidates if raced else estimator.kernel) is None
    inputs = Inputs.read(estimator, pilot.X, pilot.y, None)
    with threads(estimator.n_jobs), serial_blas:
        chosen = choose(estimator, inputs, pilot.targets).winner if raced else estimator
        dataset = inputs.dataset(inputs.columns(chosen.coords), chosen.metric).gridded
        warp = layer_warp(chosen.warp, dataset, survey)
        if not (raced or default_bounds or estimator.optimizer):
            return estimator, clone(estimator.kernel), warp
        dataset = replace(dataset, values=warp.forward(dataset.values)) if warp else dataset
        problem = dataset.pose(replace(Model.of(chosen), warp=None))
        kernel = search(problem, Case.ITERATIVE, vecchia=True)[0].kernel
    # Bounds that were set by a window must not hold back the whole layer.
    return chosen, with_wider_bounds(kernel, _LAYER_OVER_PILOT) if default_bounds else kernel, warp


def _exact_mean(estimator: DifferenceFilterGP, space: Space, parts: list[Cells]) -> Mean:
    problem = space.dataset(estimator, Cells.joined(parts)).pose(Model.of(estimator))
    solver = exact_solver(len(problem.data.sites), seed=0)
    with serial_blas:
        matrix = problem.matrix()
        posterior = Posterior(problem.data, matrix, solver.factor(matrix))
    data, found = posterior.data, posterior.trend
    return Mean(data.trend, (data.offset + found.coef)[:, 0], found.coef_cov)


def _rough_mean(kind: str | None, space: Space, coarse: Cells) -> Mean:
    """Least squares on the coarse sample, so that a large mean costs the sums no digits."""
    sites = space.sites(coarse.indices)
    points, labels = sites.points, ["x_km", "y_km", "z_km"] if sites.axes.sphere else ["x", "y"]
    trend = build_trend(kind, points, points[:, :0], labels, sites.axes.sphere)
    coef = trend.basis(points, points[:, :0]).T @ coarse.values
    return Mean(trend, coef, np.zeros((len(coef),) * 2))


def _climb(likelihood: SummedLikelihood, kernel: Kernel) -> Optimum:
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


def fit_layer(layer: Any, survey: Survey, pilot: Pilot, plane: Plane, estimator: Any) -> LayerModel:
    """Maximise the likelihood summed over the chunks, and estimate their common trend.

    The trend comes from the same sums, or from an exact solve if one task can hold the data.
    """
    require_servable(estimator)
    chosen, kernel, warp = _start(estimator, pilot, survey)
    layer, survey = warped_layer(layer, warp), survey.warped(warp)
    space, optimum = Space(plane, chosen.metric), None
    rough = _rough_mean(chosen.trend, space, survey.coarse)
    likelihood = SummedLikelihood(layer, survey, space, rough, kernel, chosen.reml)
    if chosen.optimizer and kernel.n_dims and np.ptp(pilot.y) + np.ptp(survey.coarse.values):
        optimum = _climb(likelihood, kernel)
        kernel = fitted_kernel(kernel, optimum.theta)
    final = DifferenceFilterGP(
        kernel, trend=chosen.trend, metric=chosen.metric, optimizer=None, random_state=0
    )
    if likelihood.share < 1:
        found = likelihood.trend(kernel)
        mean = Mean(rough.trend, rough.coef + found.coef[:, 0], found.coef_cov)
    else:
        delayed, blocks = optional("dask").delayed, layer.to_delayed()
        parts = [delayed(Cells.observed)(blocks[at], c.spans) for at, c in survey.chunks.items()]
        mean = delayed(partial(_exact_mean, final, space))(parts).compute()
    field = Field(final, space, mean)
    scale = LayerScale.learn(layer, field) if chosen.error_bars == "local" else None
    settings = {name: getattr(chosen, name) for name in ("error_bars", "outliers", "copies")}
    for message in [] if warp else unwarped_zeros(survey.sample):
        warnings.warn(message, stacklevel=2)
    whole = clone(final).set_params(warp=warp.setting if warp else None, **settings)
    return LayerModel(whole, field, warp, scale, optimum, likelihood.share)
