"""From the user's rows to a latent model at values to start a search from."""

from dataclasses import replace

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process.kernels import Kernel, WhiteKernel

from skcovprec._runtime._typing import Floats
from skcovprec.geometry._sites import Sites, repeats
from skcovprec.inference.data._dataset import Dataset
from skcovprec.inference.data._default_kernels import (
    FREE_NU,
    data_variance,
    scaled_correlation,
    scaled_sill,
)
from skcovprec.inference.data._limits import Limits
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._priors import default_prior
from skcovprec.inference.data._problem import Model, Problem, Start
from skcovprec.inference.gaussian._estimation import fit_roughly
from skcovprec.inference.laplace._measurements import Measurements
from skcovprec.inference.laplace._model import LatentModel, Places
from skcovprec.inference.laplace._priors import (
    LEAST_NOISE,
    SILL_STD,
    LevelPrior,
    for_one_sided_rows,
    for_positive_means,
)
from skcovprec.inference.laplace._separation import separates, weak_prior
from skcovprec.inference.laplace.families._contract import Family
from skcovprec.inference.laplace.families._links import IDENTITY, LOG, LOGIT
from skcovprec.inference.laplace.families._table import FAMILIES
from skcovprec.inference.selection._candidates import Structure
from skcovprec.inference.selection._probable import most_probable
from skcovprec.kernels._parameters import parameters, scale_direction
from skcovprec.kernels._power_law import intrinsic_order
from skcovprec.kernels._radial import Matern
from skcovprec.kernels._translate import translate

# Bounds on the variance to start from, in the link's units. The likelihood is flat towards zero.
_LEAST_START, _MOST_START = 0.02, 5.0
_NO_FIELD = 1e-6

MOSTLY_CENSORED = 0.3
"""From this share of limits on, Laplace's approximation is poor."""


def _observations(dataset: Dataset, values: Measurements, model: Model) -> Observations:
    """Of the rough values. The other columns only order the rows that share a site."""
    rough = FAMILIES[str(model.family)].rough(values.y, values.exposure)
    columns = [rough, *vars(values).values()]
    trend = model.trend or ("constant" if dataset.has_classes else None)
    data = replace(dataset, values=np.column_stack(columns)).observations(trend)
    return replace(data, values=data.values[:, :1], offset=data.offset[:, :1])


def _places(data: Observations, kernel: Kernel) -> Places:
    """Rows at one site share the field, unless a nugget gives each its own."""
    sites = data.sites
    if translate(kernel, sites.axes).nugget_at(sites.points[:1])[0] > 0:
        return Places(sites, np.arange(len(sites)))
    first, at = np.unique(repeats(sites.points), return_inverse=True)
    return Places(sites.take(first), at)


def _variance(kernel: Kernel, sites: Sites) -> float:
    prior = translate(kernel, sites.axes).prior_variance(sites.points[:100], True)
    return max(float(prior.mean()), 1e-300)


def _scaled(kernel: Kernel, factor: float) -> Kernel:
    """As far as its free parameters and their bounds allow."""
    theta = kernel.theta + scale_direction(kernel)[0] * np.log(factor)
    return kernel.clone_with_theta(theta.clip(*kernel.bounds.T))


def _default_kernel(
    data: Observations, values: Measurements, family: Family, unit: float, estimate: bool
) -> Kernel:
    """Sill × the Matérn that is the most probable for the rough values."""
    plain = family.link is IDENTITY
    correlation = scaled_correlation(data.sites, Matern, **(FREE_NU if plain else {"nu": 0.5}))
    means = _site_means(data, _places(data, correlation))[0]
    if estimate:
        structures = [Structure.FREE] if plain else [Structure.ROUGH, Structure.SMOOTH]
        correlation = most_probable(means, structures).correlation
    single_trials = family.link is LOGIT and np.median(values.exposure) == 1
    if estimate and (single_trials or np.mean(values.censored != 0) > MOSTLY_CENSORED):
        return for_one_sided_rows(correlation, means.sites, unit**2)
    if family.link is LOG and estimate and not values.censored.any():
        return for_positive_means(correlation, values)
    return scaled_sill(unit**2) * correlation


def pose(dataset: Dataset, values: Measurements, model: Model) -> LatentModel:
    """The model at the user's kernel, or an error if these rows cannot determine it."""
    if intrinsic_order(model.kernel) >= 0:
        raise ValueError(
            "Laplace's method needs a field with a variance, and PowerLaw is intrinsic. Use a "
            "Matern, whose range may be long."
        )
    data = _observations(dataset, values, model)
    family = FAMILIES[str(model.family)]
    fixed = {name: float(value) for name, value in (model.family_params or {}).items()}
    values, (n, q) = values.take(data.rows), data.basis.shape
    unit = float(np.sqrt(data_variance(data))) if family.link is IDENTITY else 1.0
    if (
        model.has_priors
        and family.link is IDENTITY
        and values.censored.any()
        and not values.censored.all()
    ):
        unit = float(np.sqrt(Limits.of(values.censored, values.y, 0 * values.y).variance))
    kernel = model.kernel or _default_kernel(data, values, family, unit, model.estimate)
    free = tuple(name for name in family.values if name not in fixed)
    free_kernel = model.estimate and kernel.n_dims > 0
    if (free_kernel or free) and n <= max(q, 1):
        raise ValueError(
            f"{n} sample(s) leave nothing to estimate the kernel or the family from, with {q} "
            "coefficient(s) in the mean. Give more rows, or a kernel and optimizer=None, with "
            "family_params."
        )
    pulls, prior = values.pulls(family), np.zeros((q, q))
    one_sided = abs(pulls.sum()) == n
    noise = data.residual_variance / 2 or _NO_FIELD * unit**2
    if one_sided and family.link is IDENTITY:
        raise ValueError("Every value is censored on the same side, so they have no known level.")
    if one_sided or not (data.residual_variance or family.discrete):
        # The likelihood has no maximum. Values that the trend explains leave no field.
        if free_kernel and not one_sided:
            kernel = _scaled(kernel, _NO_FIELD * unit**2 / _variance(kernel, data.sites))
        free_kernel, free = False, ()
        noise = 1.0 if one_sided else noise
    if separates(data.basis, pulls):
        prior = weak_prior(data, one_sided)
        level = np.full((n, 1), np.mean(data.basis @ data.offset))
        data = replace(data, offset=data.basis.T @ level)
    family = _started(replace(family, **fixed), values, noise, unit, fixed)
    layout = data, values, _places(data, kernel), unit, prior
    posed = LatentModel(*layout, clone(kernel), family, np.zeros(q), free_kernel, free)
    if model.has_priors:
        spread = () if family.link is IDENTITY else (SILL_STD,)
        posed = replace(
            posed, kernel_prior=default_prior(kernel, posed.places.sites, unit**2, *spread)
        )
    if model.has_priors and family.link is IDENTITY:
        posed = replace(
            posed, least_noise=LEAST_NOISE * np.mean(values.censored != 0) ** 2 * unit**2
        )
    if model.level == "data" and family.link is not IDENTITY and q and not one_sided:
        posed = replace(posed, level_prior=LevelPrior.of(family.link, values))
    return posed


def on_the_level(model: LatentModel) -> LatentModel:
    """With the trend moved to where any prior on the level has its centre."""
    for _ in range(3 * bool(model.level_prior)):
        z, slopes = model.level_misfit(model.vector)
        slopes = model.split(slopes)[2]
        shift = model.design.mean(axis=0)  # It raises the trend alike at every row.
        model = replace(model, coef=model.coef - z * shift / max(slopes @ shift, 1e-3))
    return model


def _started(
    family: Family, values: Measurements, noise: float, unit: float, fixed: dict[str, float]
) -> Family:
    family = family.started(values.y, noise)
    within = {
        p.path: float(np.clip(family.values[p.path], p.value(p.bounds[0]), p.value(p.bounds[1])))
        for p in family.parameters(unit)
    }
    return replace(family, **within | fixed)


def _site_means(data: Observations, places: Places) -> tuple[Observations, float]:
    """The mean of the rough values at each site, and the variance of the rows about it."""
    if not places.shared:
        return data, 0.0
    counts = places.total(np.ones((len(places.at), 1)))
    means = places.total(data.values) / counts
    within = np.sum((data.values - means[places.at]) ** 2) / (len(places.at) - len(counts))
    sites = data.take(np.unique(places.at, return_index=True)[1])
    constant = np.full((len(counts), min(data.basis.shape[1], 1)), len(counts) ** -0.5)
    offset = np.zeros((constant.shape[1], 1))
    return replace(sites, values=means, basis=constant, offset=offset), float(within)


def _with_bounded_variance(kernel: Kernel, model: LatentModel) -> Kernel:
    variance = _variance(kernel, model.places.sites)
    wanted = min(max(variance, _LEAST_START * model.unit**2), _MOST_START * model.unit**2)
    wanted = max(wanted, variance) if model.family.link is IDENTITY else wanted
    return _scaled(kernel, wanted / variance)


def at_rough_estimate(model: LatentModel) -> LatentModel:
    """At the estimate of a Gaussian model of the rough values, which costs little."""
    (data, within), kernel = _site_means(model.data, model.places), model.kernel
    variance = data.residual_variance
    if not (model.free_kernel and variance and len(data.sites) > data.basis.shape[1] + 1):
        return model
    entries, theta = parameters(kernel), kernel.theta
    nuggets = np.array([p.role == "nugget" for p in entries])
    # A nugget would be the same as the noise. It gets a share of that afterwards.
    held = {p.path: 1e-6 * variance for p in entries if p.role == "nugget"}
    plain = clone(kernel).set_params(**held, **{f"{path}_bounds": "fixed" for path in held})
    noisy = plain + WhiteKernel(variance / 2, (1e-4 * variance, 10 * variance))
    start = Start() if model.kernel_prior else None  # A default kernel is at such an estimate.
    problem = Problem(data, noisy, False, True, prior=model.kernel_prior, start=start)
    data, optimum = fit_roughly(problem, 0.2, 0.5)
    noise = float(np.exp(optimum.theta[-1]) / (1 + nuggets.any()))
    theta[~nuggets], theta[nuggets] = optimum.theta[:-1], np.log(min(noise, model.unit**2 / 2))
    kernel = _with_bounded_variance(kernel.clone_with_theta(theta), model)
    fixed = {k: v for k, v in model.family.values.items() if k not in model.free}
    noise = max(noise, within, 1e-3 * variance)
    family = _started(model.family, model.measurements, noise, model.unit, fixed)
    return replace(
        model, kernel=kernel, family=family, places=replace(model.places, sites=data.sites)
    )


def first_field(model: LatentModel) -> Floats:
    """A field at the rows about which each one's log density is well curved."""
    trend = model.trend(model.coef)
    if model.family.link is IDENTITY:
        return trend + model.data.values[:, 0]
    values, link = model.measurements, model.family.link
    trust = 2 - 2 / values.exposure if link is LOGIT else 2.0  # One trial tells too little.
    mean = (trust * values.y / values.exposure + link.mean(trend)) / (trust + 1)
    return link.field(mean).clip(trend - 20, trend + 20)
