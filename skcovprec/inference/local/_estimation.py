"""Each window's covariance: a weighted Vecchia likelihood, shrunk towards the global fit."""

from dataclasses import dataclass

import numpy as np

from skcovprec._runtime._lanes import in_lanes
from skcovprec._runtime._parallel import thread_map
from skcovprec._runtime._progress import advance
from skcovprec._runtime._typing import Floats
from skcovprec.geometry._stencils import Maximin, Stencils
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.gaussian._vecchia import vecchia_evaluation, vecchia_sums
from skcovprec.inference.local._deformation import SMOOTHNESS, Deformation
from skcovprec.inference.local._windows import Windows
from skcovprec.inference.optimize._objective import Evaluation
from skcovprec.inference.optimize._scoring import fisher_scoring
from skcovprec.kernels._covariance import Covariance, SingularCovariance
from skcovprec.kernels._parameters import Parameter

_WIDEST = np.array([3.0, 1.5, 0.5, 0.5, 0.5])
"""The most that the prior's standard deviation may be, for each entry up to the anisotropy.

A window says little of a range beyond its own width. On terrain, more room for it spoils wide gaps.
"""

# A term counts for more the farther its neighbours are, up to so many usual steps, since a map is
# needed at longer lags than most terms have. On terrain this lowers the error by about 1%.
_COARSEST, _COARSE_POWER = 4.0, 1.5
_BOUND = 4.0  # In those standard deviations.
_TOL, _MOST_STEPS = 1.0, 8  # Within a standard error of the top, a map no longer changes.
# In log ν. Windows on one rung share a table of Bessel functions, which costs more than their sums.
_RUNG = 0.125
_TRUSTED = 0.3  # In `theta`: how far a likelihood is taken to be quadratic.
_SHRINKAGE_STEPS = 100
# Windows that are imagined to agree with the global fit. Without them, the chance differences
# among a few real ones raise the error on a stationary field by about 1%.
_DOUBT = 2.0


class WindowLikelihood:
    """Vecchia's terms at the sites of one window, weighted, with a constant mean profiled out."""

    def __init__(
        self,
        residuals: Observations,
        base: Covariance,
        stencils: Stencils,
        windows: Windows,
        k: int,
    ) -> None:
        rows, weights = windows.members(k)
        space, radius = windows.tree.data, float(windows.radii[k])
        steps = np.linalg.norm(space[stencils.index[rows, :2]] - space[rows, None], axis=-1)
        step = float(np.median(steps[steps > 0])) if steps.any() else radius
        weights *= (steps.mean(axis=1) / step).clip(1.0, _COARSEST) ** _COARSE_POWER
        used, index = np.unique(stencils.index[rows], return_inverse=True)
        self._stencils = Stencils(index.reshape(len(rows), -1).astype(np.int32), stencils.order)
        # On this scale the information is the variance of the score, as in a true likelihood.
        self._counts = weights * weights.sum() / (weights @ weights)
        self._data = data = residuals.take(used)
        self._columns = in_lanes(np.hstack([data.basis, data.values]))
        centre = residuals.sites.points[windows.centres[k]]
        self.family = Deformation.at(base, centre, data.sites.axes, windows.whitening, step, radius)

    def __call__(self, theta: Floats) -> Evaluation:
        """Evaluated at the nearest rung of smoothness, and carried to `theta` as a quadratic."""
        near = theta.copy()
        near[SMOOTHNESS] = _RUNG * np.round(theta[SMOOTHNESS] / _RUNG)
        (covariance, chain), data = self.family(near), self._data
        rows = self._stencils, self._counts, self._columns, 1 + data.values.shape[1]
        sums = vecchia_sums(covariance, data.sites.points, data.noise, *rows)
        raw = vecchia_evaluation(theta, sums, self._counts.sum(), 1, False)
        score, information, step = (
            chain @ raw.score,
            chain @ raw.information @ chain.T,
            theta - near,
        )
        fall = information @ step
        return Evaluation(
            theta, raw.height + float(step @ (score - fall / 2)), score - fall, information
        )


def _climb(likelihood: WindowLikelihood) -> Evaluation | None:
    """The likelihood near its top under the widest prior, or None if it has none."""
    widest = _widest(likelihood.family.size)
    precision = np.diag(widest**-2.0)

    def penalised(theta: Floats) -> Evaluation:
        at, pull = likelihood(theta), precision @ theta
        return Evaluation(
            theta, at.height - float(theta @ pull) / 2, at.score - pull, at.information + precision
        )

    entries = [
        Parameter(f"theta{j}", "shape", (-_BOUND * x, _BOUND * x)) for j, x in enumerate(widest)
    ]
    try:
        top = fisher_scoring(penalised, entries, np.zeros(len(widest)), _TOL, _MOST_STEPS).last
    except SingularCovariance:
        return None
    return Evaluation(
        top.theta, None, top.score + precision @ top.theta, top.information - precision
    )


def _widest(size: int) -> Floats:
    return _WIDEST[np.arange(size).clip(max=len(_WIDEST) - 1)]


def shrink(tops: list[Evaluation]) -> tuple[Floats, Floats]:
    """The prior's standard deviations by empirical Bayes, and each window's posterior mean.

    Each likelihood is taken as quadratic about its top, and MacKay's iteration finds the spread.
    """
    information = np.array([top.information for top in tops])
    pull = np.array([top.score + top.information @ top.theta for top in tops])
    thetas = np.array([top.theta for top in tops])
    widest = _widest(thetas.shape[1])
    low, high = np.minimum(thetas - _TRUSTED, 0.0), np.maximum(thetas + _TRUSTED, 0.0)
    variance = widest**2
    for _ in range(_SHRINKAGE_STEPS):
        covariance = np.linalg.inv(information + np.diag(1 / variance))
        means = np.einsum("kij,kj->ki", covariance, pull).clip(low, high)
        determined = np.einsum("kij,kji->i", covariance, information) + _DOUBT
        variance = (np.sum(means**2, axis=0) / determined).clip(1e-6, widest**2)
    return np.sqrt(variance), means


@dataclass(frozen=True, eq=False)
class LocalFit:
    """Each window's departure from the covariance `base`, as a row of `thetas`.

    `spread` is the prior's standard deviation. `n_failed` windows had a singular likelihood, and
    keep `base`.
    """

    base: Covariance
    windows: Windows
    families: list[Deformation]
    thetas: Floats
    spread: Floats
    n_failed: int

    def covariance(self, k: int) -> Covariance:
        return self.families[k](self.thetas[k])[0].fixed() if self.thetas[k].any() else self.base


def fit_windows(residuals: Observations, base: Covariance, size: int) -> LocalFit | None:
    """Windows of `size` sites, or None if there is none in which a covariance can be fitted."""
    points = residuals.sites.points
    maximin = Maximin(points, base.whitening(points))
    windows, stencils = Windows.covering(points, maximin, size), maximin.stencils(True).narrowed()

    def fit(k: int) -> tuple[Deformation, Evaluation | None]:
        likelihood = WindowLikelihood(residuals, base, stencils, windows, k)
        advance("windows")
        return likelihood.family, _climb(likelihood)

    found = thread_map(fit, range(len(windows)))
    tops = {k: top for k, (_, top) in enumerate(found) if top is not None}
    if not tops:
        return None
    spread, means = shrink(list(tops.values()))
    thetas = np.zeros((len(windows), len(spread)))
    thetas[list(tops)] = means
    thetas[:, SMOOTHNESS] = _RUNG * np.round(thetas[:, SMOOTHNESS] / _RUNG)
    families = [family for family, _ in found]
    return LocalFit(base, windows, families, thetas, spread, len(windows) - len(tops))
