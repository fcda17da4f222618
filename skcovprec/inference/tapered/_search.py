"""Maximising a tapered likelihood: on a few patches of the data, then on all of it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._sizes import DENSE_LIMIT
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
    make: MakeLikelihood, data: Observations, kernel: Kernel, pattern: TaperPattern, adapt: bool
) -> tuple[TaperPattern, Optimum]:
    """The estimate and its pattern. With `adapt`, the taper grows as smooth as ν turns out."""

    def settle(
        part: Observations, pairs: TaperPattern, optimum: Optimum, tol: float
    ) -> tuple[TaperPattern, Optimum]:
        while True:
            objective = make(part, kernel, pairs).profiled
            optimum = fisher_scoring(objective, parameters(kernel), optimum.theta, tol)
            if not adapt or (taper := needed(optimum)).order <= pairs.taper.order:
                return pairs, optimum
            pairs = pairs.with_taper(taper)

    def needed(optimum: Optimum) -> Taper:
        covariance = translate(kernel.clone_with_theta(optimum.theta), data.sites.axes)
        return smooth_enough(covariance, pattern.taper.range, data.sites.axes)

    pilot = _patches(data, pattern.neighbours)
    pairs = pattern if pilot is data else TaperPattern(pilot.sites, pattern.taper)
    optimum = climb_from_starts(make(pilot, kernel, pairs).profiled, data, kernel, 0.1)
    if pilot is not data and adapt:
        pairs, optimum = settle(pilot, pairs, optimum, 0.1)
    # On few sites, many digits of the estimate are cheap.
    tol = 1e-5 if len(data.sites) <= DENSE_LIMIT else 0.01
    return settle(data, pattern.with_taper(pairs.taper), optimum, tol)
