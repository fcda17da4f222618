"""What is said of a fit by Laplace's method."""

from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skcovprec._runtime._sizes import FEW_SITES
from skcovprec._runtime._typing import Floats
from skcovprec.estimators._fit import Fit
from skcovprec.estimators.report._cautions import on_bounds, too_long_a_range, unconverged
from skcovprec.estimators.report._data_notes import map_the_median
from skcovprec.estimators.report._last_check import clearly_worse, off_level
from skcovprec.estimators.report._overview import variogram_lines
from skcovprec.estimators.report._summary import (
    convergence,
    estimates_table,
    listed,
    trend_table,
)
from skcovprec.inference.data._priors import Prior
from skcovprec.inference.laplace._estimation import LatentFit
from skcovprec.inference.laplace._posing import MOSTLY_CENSORED
from skcovprec.inference.laplace._priors import LEVEL_STD
from skcovprec.inference.laplace._separation import PRIOR_STD
from skcovprec.inference.laplace.families._links import IDENTITY, LOG, LOGIT
from skcovprec.inference.prediction._predictive import Targets
from skcovprec.kernels._translate import translate

_WIDE_SPREAD = 0.5  # A variance of the field at the data over which a log density is no parabola.
_FEWEST_JUDGED = 12
_RUNAWAY = 30.0  # A mean this many times the largest value is no longer that of the data.


def data_warnings(fit: LatentFit) -> list[str]:
    model = fit.model
    pulls, values = model.measurements.pulls(model.family), model.measurements
    if abs(pulls.sum()) == len(pulls):
        same = "zero" if pulls[0] < 0 else "a success"
        return [
            f"Every value is {'at or beyond a limit' if values.censored.any() else same}, so the "
            "data tell nothing of the field's pattern, and only bound its level. The kernel was "
            "not estimated, and the map is that of a weak prior."
        ]
    separated = (
        "The trend or a covariate separates the data: some combination of its terms marks rows "
        "that are all zero, all of one class or all beyond a limit. Its coefficients would be "
        f"infinite, so each term got a normal prior with a standard deviation of {PRIOR_STD:g} on "
        "the scale of the link. Merge rare classes of a covariate, or leave it out."
    )
    return [separated] if model.prior.any() else []


def convergence_warnings(fit: LatentFit, users_bounds: bool) -> list[Warning]:
    model, remedy = fit.model, "a rougher or simpler kernel, or narrower bounds"
    stopped = map(ConvergenceWarning, unconverged(fit.optimum, model.kernel, remedy))
    return [*stopped, *on_bounds(fit.optimum, model.kernel_entries if users_bounds else [])]


def latent_flaws(fit: LatentFit) -> list[str]:
    """What the last check finds in an estimated model.

    Few rows are each left out. Many would cost too much, so only the level between them is judged.
    """
    model, posterior = fit.model, fit.posterior
    values, data = model.measurements, posterior.data
    if not model.free_kernel or values.censored.any() or len(values.y) < _FEWEST_JUDGED:
        return []
    link, flaws = model.family.link, []
    if posterior.factorization.iterative:
        rows = np.arange(1, len(values.y), 1 + len(values.y) // FEW_SITES)
        between = (data.sites.points[rows] + data.sites.points[rows - 1]) / 2
        mean, std = posterior.at(Targets(between, data.basis[rows]), True).moments()
        means, y = link.moments(mean[:, 0], std[:, 0])[0], values.y / values.exposure
    elif np.sum(data.basis**2, axis=1).max() > 1 - 1e-9:
        return []
    else:
        mean, std = posterior.left_out().moments()
        means, y = link.moments(mean[:, 0], std[:, 0])[0], values.y / values.exposure
        flaws = clearly_worse((y - means) ** 2, (y - (y.sum() - y) / (len(y) - 1)) ** 2)
        if not model.family.log_concave:  # It is meant to follow the median, not the mean.
            flaws = clearly_worse(np.abs(y - means), np.abs(y - np.median(y)))
    if link is LOGIT and y.mean() > 0.5:  # The rarer outcome shows an error.
        return flaws + off_level(1 - means, 1 - y, 0.0)
    return flaws + ([] if link is IDENTITY else off_level(means, y, 0.0))


def runaway_mean(fit: LatentFit, means: Floats) -> list[str]:
    """`means` are predictions for one unit of exposure."""
    values = fit.model.measurements
    largest = np.max(values.y / values.exposure)
    if fit.model.family.link is not LOG or not means.max() > _RUNAWAY * largest > 0:
        return []
    return [
        f"The predicted mean reaches {means.max():.3g}, and the data only {largest:.3g}. A log "
        "link does that where the field is very uncertain, or a covariate is far outside its "
        f"range. Use a simpler trend, or {map_the_median()}."
    ]


def _cautions(fit: LatentFit) -> list[str]:
    """Where Laplace's approximation is known to be poor."""
    model, found = fit.model, []
    family, values = model.family, model.measurements
    binary = family.name == "binomial" and np.median(values.exposure) == 1
    if family.link is not IDENTITY and fit.spread > _WIDE_SPREAD:
        found.append(
            f"The data leave the field a variance of {fit.spread:.2g} even at their own sites, and "
            "there Laplace's approximation is poor. The kernel's variance is biased. "
            "Judge the predictions by cross-validation."
        )
    elif binary and not model.places.shared:
        found.append(
            "With one trial at a site, Laplace's approximation tends to underestimate the "
            "kernel's variance. Predicted chances suffer much less."
        )
    if (share := np.mean(values.censored != 0)) > MOSTLY_CENSORED:
        found.append(
            f"{share:.0%} of the values are censored. Where limits lie together and the noise is "
            "small, the field is far from normal, and its approximation is too near the limits."
        )
    if not family.log_concave:
        found.append(
            "With Student's t the field may have several modes, of which one is found. Where "
            "the noise is small next to the field's variation between neighbours, its scale "
            "and df are biased."
        )
    if model.free_kernel:
        found += too_long_a_range(Fit(model.kernel, fit.posterior, fit.solver), "Predictions")
    return data_warnings(fit) + found


def _approximations(fit: LatentFit) -> list[str]:
    model = fit.model
    if model.family.name == "gaussian" and not model.measurements.censored.any():
        notes = ["Laplace's approximation is exact for Gaussian data."]
    else:
        centre = (
            "that mode" if fit.posterior is fit.modal else "its mean, to first order in its skew"
        )
        notes = [
            "Laplace's approximation: given the data, the field is taken as normal, with the "
            f"curvature at its mode. Predictions are centred on {centre}. The covariance is exact."
        ]
    if not model.family.log_concave:
        notes.append("The negative curvature of an outlier counts as nearly zero.")
    if fit.n_probes:
        notes.append(
            f"The score equations were solved with {fit.n_probes} random probes. Their error is "
            "part of the intervals."
        )
    if fit.posterior.factorization.iterative:
        notes.append("Solves are iterative. The field's std is within about 2%, from subsets.")
    return notes


def _variogram(fit: LatentFit) -> list[str]:
    model, sites = fit.model, fit.model.places.sites
    covariance = translate(model.kernel, sites.axes).stationary
    if covariance and (noise := model.family.nugget):
        return variogram_lines(replace(covariance, nugget=covariance.nugget + noise), sites)
    return variogram_lines(covariance, sites, ", of the latent field")


def field_summary(
    title: str, fit: LatentFit, likelihood: tuple[float, float], cov: Floats
) -> list[str]:
    """`cov` is that of the model's vector."""
    model, (value, error) = fit.model, likelihood
    sites, family, n = model.places.sites, model.family, len(model.places.at)
    layout = f" on a {' x '.join(map(str, sites.grid.shape))} grid" if sites.grid else ""
    rows = f"{n:,} rows at " if model.places.shared else ""
    fixed = [f", {k} {x:.6g}" for k, x in family.values.items() if k not in model.free]
    limits = np.count_nonzero(model.measurements.censored)
    lines = [
        f"{title}: {rows}{len(sites):,} sites{layout}, solver {fit.solver.name}",
        *_variogram(fit),
        "",
        f"family: {family.name}, {family.link.name} link{''.join(fixed)}"
        + (f"; {limits:,} values are censored" if limits else ""),
        f"kernel: {model.kernel}",
        f"log-likelihood by Laplace's approximation: {value:.4f}"
        + (f" ± {error:.2g}" if error > 0 else ""),
        convergence(fit.optimum) + ("" if model.free_kernel else "; the kernel was not estimated"),
    ]
    entries = [*model.kernel_entries, *model.family_entries]
    k, noise = len(entries), fit.probe_cov
    if k:
        probes = None if noise is None else noise[:k, :k]
        lines += ["", *estimates_table(entries, model.vector[:k], cov[:k, :k], probes)]
    if len(model.coef):
        trend, total = model.data.trend, cov + (0.0 if noise is None else noise)
        to_user = trend.to_user_units()
        coef_cov = to_user @ total[k:, k:] @ to_user.T * model.coef_scale**2
        lines += ["", *trend_table(trend.names, to_user @ fit.posterior.data.offset, coef_cov)]
    lines += listed("Cautions:", _cautions(fit))
    level = [f"far from the sites, the data's mean to within {2 * LEVEL_STD:.0%}"] * bool(
        model.level_prior
    )
    if prior := model.kernel_prior or (Prior(()) if level else None):
        lines += listed("Priors:", [prior.describe(*level)])
    return lines + listed("Approximations:", _approximations(fit))
