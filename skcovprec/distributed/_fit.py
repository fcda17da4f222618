"""One model for all the chunks of a layer."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from textwrap import fill
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Floats
from skcovprec.distributed._likelihood import SummedLikelihood
from skcovprec.distributed._space import Mean, Space
from skcovprec.distributed._survey import Cells, Survey
from skcovprec.estimators.auto._estimator import AutoKriging
from skcovprec.inference.selection._race import Entry
from skcovprec.estimators.base._gp import BaseGP
from skcovprec.estimators._difference_filter import DifferenceFilterGP
from skcovprec.estimators.report._summary import _trend_table, parameter_table
from skcovprec.inference.optimize._scoring import Optimum, fisher_scoring, invert_information
from skcovprec.inference.optimize._starts import fitted_kernel
from skcovprec.inference.data._trend import build_trend
from skcovprec.kernels._parameters import parameters
from skcovprec.kernels._power_law import intrinsic_order
from skcovprec.rasters._fill import fit_for
from skcovprec.rasters._plane import Plane

_PILOT_SIDE = 320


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
    """`estimator` keeps the fitted kernel. `share` of the cells gave a row of the likelihood."""

    estimator: DifferenceFilterGP
    space: Space
    mean: Mean
    optimum: Optimum | None
    share: float

    @property
    def kernel(self) -> Kernel:
        return self.estimator.kernel

    def summary(self, survey: Survey) -> str:
        lines = [
            f"One model for {survey.n_observed:,} sites in {len(survey.chunks):,} chunks",
            f"kernel: {self.kernel}",
        ]
        if self.optimum:
            cov = invert_information(self.share * self.optimum.last.information)
            outcome = "converged" if self.optimum.converged else "NOT converged"
            lines += [f"{outcome} in {self.optimum.n_iter} steps", ""]
            lines += parameter_table(self.kernel, cov, None)
        if (trend := self.mean.trend).terms:
            to_user = trend.to_user_units()
            cov = to_user @ self.mean.coef_cov @ to_user.T
            lines += ["", *_trend_table(trend.names, to_user @ self.mean.coef[:, None], cov)]
        notes = [
            "The likelihood is Vecchia's, with 30 neighbours, summed over the chunks"
            + (
                f" from {self.share:.1%} of its rows, which widens the intervals."
                if self.share < 1
                else "."
            ),
            "Each chunk is kriged from the data in it and in a halo around its gaps.",
        ]
        notes = [fill(note, 88, initial_indent="- ", subsequent_indent="  ") for note in notes]
        return "\n".join([*lines, "", "Approximations:", *notes])


def require_servable(estimator: Any) -> None:
    if not isinstance(estimator, AutoKriging | DifferenceFilterGP):
        raise ValueError(
            f"A raster in chunks is filled with the exact model, which {type(estimator).__name__} "
            "does not fit. Use AutoKriging or DifferenceFilterGP, or load the raster first."
        )
    if intrinsic_order(getattr(estimator, "kernel", None)) >= 0:
        raise ValueError("A raster in chunks needs a stationary kernel. Use Matern for PowerLaw.")


def _widened(kernel: Kernel) -> Kernel:
    """Bounds that were set by a window must not hold back the whole layer."""
    kernel, free = clone(kernel), {p.path: p.role for p in parameters(kernel)}
    for h in kernel.hyperparameters:
        if free.get(h.name) in ("variance", "length", "nugget"):
            wider = np.squeeze(h.bounds * [1.0, 1e3]).tolist()
            kernel.set_params(**{f"{h.name}_bounds": wider})
    return kernel


class _RaceOnly(AutoKriging):
    """Its winner is only a start, which is not worth the exact score equations."""

    def _fit_winner(self, entry: Entry, *data: Any, **named: Any) -> BaseGP:
        if isinstance(entry.estimator, DifferenceFilterGP):
            entry = replace(entry, estimator=clone(entry.estimator).set_params(likelihood="filter"))
        return super()._fit_winner(entry, *data, **named)


def _start(estimator: Any, pilot: Pilot) -> tuple[Any, Kernel]:
    """The estimator that settles the kind of model, and the kernel to climb from."""
    if isinstance(estimator, AutoKriging):
        own, estimator = estimator.candidates is None, _RaceOnly(**estimator.get_params(deep=False))
    elif estimator.optimizer is None and estimator.kernel is not None:
        return estimator, clone(estimator.kernel)
    else:
        own, estimator = estimator.kernel is None, clone(estimator).set_params(likelihood="filter")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # It is only a start.
        fitted = fit_for(estimator, pilot.X, pilot.y, pilot.targets)
    chosen = getattr(fitted, "best_estimator_", fitted)
    return chosen, _widened(chosen.kernel_) if own else chosen.kernel_


def _exact_mean(estimator: DifferenceFilterGP, plane: Plane, parts: list[Cells]) -> Mean:
    cells = Cells.joined(parts)
    fitted = clone(estimator).set_params(n_jobs=1).fit(plane.points(cells.indices), cells.values)
    data, found = fitted._fitted.posterior.data, fitted._fitted.posterior.trend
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
    optimum = fisher_scoring(likelihood, kernel, kernel.theta, 0.1 / likelihood.share**0.5)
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
    chosen, kernel = _start(estimator, pilot)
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
        mean = delayed(partial(_exact_mean, final, plane))(parts).compute()
    return LayerModel(final, space, mean, optimum, likelihood.share)
