"""Maximising a tapered likelihood, with a taper that suits the estimate."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._sizes import DENSE_LIMIT
from skcovprec._runtime._typing import Floats
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.optimize._objective import Optimum
from skcovprec.inference.optimize._scoring import fisher_scoring
from skcovprec.inference.optimize._starts import climb_from_starts
from skcovprec.inference.tapered._likelihood import TaperedLikelihood
from skcovprec.kernels._parameters import parameters
from skcovprec.kernels._taper import Taper, smooth_enough
from skcovprec.kernels._translate import translate
from skcovprec.operators.tapered._pattern import TaperPattern

_PATCHES, _LEAST_PATCH = 8, 500

MakeLikelihood = Callable[[Observations, Kernel, TaperPattern], TaperedLikelihood]


def _patches(data: Observations, neighbours: float) -> Observations:
    """Compact runs of the spatial order, about their least-squares trend; or all the data."""
    n, size = len(data.sites), max(_LEAST_PATCH, int(8 * neighbours))
    if n < 3 * _PATCHES * size:
        return data
    starts = np.linspace(0, n - size, _PATCHES).astype(int)
    rows = (starts[:, None] + np.arange(size)).ravel()
    return replace(
        data,
        sites=data.sites.take(rows),
        values=data.values[rows],
        noise=data.noise[rows],
        basis=np.empty((len(rows), 0)),
        offset=data.offset[:0],
    )


def maximise_tapered(
    make: MakeLikelihood,
    data: Observations,
    kernel: Kernel,
    pattern: TaperPattern,
    adapt: bool,
    start: Floats | None,
    max_iter: int = 150,
) -> tuple[TaperPattern, Optimum]:
    """The estimate and its pattern. With `adapt`, the taper grows as smooth as ν turns out.

    `start` is the untapered model's estimate, if there is one.
    """

    def needed(theta: Floats) -> Taper:
        covariance = translate(kernel.clone_with_theta(theta), data.sites.axes)
        return smooth_enough(covariance, pattern.taper.range, data.sites.axes)

    if start is None:
        pilot = _patches(data, pattern.neighbours)
        pairs = pattern if pilot is data else TaperPattern(pilot.sites, pattern.taper)
        start = climb_from_starts(make(pilot, kernel, pairs).profiled, data, kernel, 0.1).theta
    pattern = pattern.with_taper(needed(start)) if adapt else pattern
    # On few sites, many digits of the estimate are cheap.
    tol = 1e-5 if len(data.sites) <= DENSE_LIMIT else 0.01
    while True:
        objective = make(data, kernel, pattern).profiled
        optimum = fisher_scoring(objective, parameters(kernel), start, tol, max_iter)
        taper = needed(optimum.theta) if adapt else pattern.taper
        if not adapt or taper.order <= pattern.taper.order:
            return pattern, optimum
        if (max_iter := max_iter - optimum.n_iter) <= 0:
            return pattern, replace(optimum, converged=False)
        pattern, start = pattern.with_taper(taper), optimum.theta
