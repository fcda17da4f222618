from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from skcovprec.inference.laplace._measurements import Measurements
from skcovprec.inference.laplace._mixture import Mixture
from skcovprec.inference.laplace.families._table import FAMILIES

MEAN, STD = np.array([-2.0, 0.3, 1.5, 0.0]), np.array([1.0, 0.05, 0.5, 0.0])
SCORES = np.linspace(-6, 6, 601)
WEIGHTS = special.softmax(-(SCORES**2) / 2)


def mixture_of(reference):
    exposure = np.ones(4) if reference.family in ("gaussian", "student-t") else np.r_[1.0, 5, 9, 3]
    family = replace(FAMILIES[reference.family], **reference.own)
    given = reference.given(MEAN[:, None] + STD[:, None] * SCORES, exposure[:, None])
    return Mixture(family, MEAN, STD, exposure), given


def test_chances_quantiles_and_densities_are_those_of_a_fine_sum(reference):
    mixture, given = mixture_of(reference)
    levels = np.array([0.03, 0.5, 0.9])
    for level, y in zip(levels, mixture.quantiles(levels)[:, 0].T, strict=True):
        below = given.cdf(y[:, None]) @ WEIGHTS
        assert_allclose(mixture.exceedance(y[:, None])[:, 0], 1 - below, atol=1e-4)
        just_under = np.where(y == 0, 0, given.cdf(y[:, None] - 1e-9) @ WEIGHTS)
        assert np.all((just_under < level + 2e-4) & (below > level - 2e-4))
        nodes, exposure = MEAN[:, None] + STD[:, None] * SCORES, mixture.exposure[:, None]
        density = np.exp(reference.log_density(nodes, y[:, None], exposure, 0)) @ WEIGHTS
        assert_allclose(mixture.log_density(y, np.zeros(4)), np.log(density), atol=1e-4)
    assert_allclose(mixture.exceedance(np.array(-np.inf)), 1.0)
    assert_allclose(mixture.exceedance(np.array(np.inf)), 0.0, atol=1e-12)


@pytest.mark.parametrize("include_noise", [True, False])
def test_moments_and_quantiles_are_those_of_draws(reference, include_noise):
    own = {**reference.own, "df": 12.0} if reference.family == "student-t" else reference.own
    mixture = replace(mixture_of(replace(reference, own=own))[0], include_noise=include_noise)
    rng, exposure = np.random.default_rng(0), mixture.exposure[:, None]
    field = rng.normal(MEAN[:, None], STD[:, None], (4, 100_000))
    draws = exposure * mixture.family.link.mean(field)
    draws = mixture.family.draw(field, exposure, rng) if include_noise else draws
    mean, std = mixture.moments()
    assert np.all(np.abs(draws.mean(axis=1) - mean[:, 0]) <= 0.015 * std[:, 0] + 1e-9)
    assert_allclose(draws.std(axis=1), std[:, 0], rtol=0.04, atol=1e-9)
    assert_allclose(
        mixture.exceedance(mean + 1e-6)[:, 0], np.mean(draws > mean + 1e-6, 1), atol=0.007
    )
    upper = mixture.quantiles(np.array([0.8]))[:, 0]
    assert np.all(np.mean(draws <= upper + 1e-9, axis=1) > 0.793)
    assert np.all(np.mean(draws < upper - 1e-9, axis=1) < 0.807)


def test_a_large_count_is_resolved_within_a_wide_field():
    mixture = Mixture(FAMILIES["poisson"], np.array([14.0]), np.array([1.0]), np.ones(1))
    levels = np.array([0.01, 0.5, 0.975])
    assert_allclose(mixture.quantiles(levels)[0, 0], np.exp(stats.norm.ppf(levels, 14)), rtol=1e-3)


def test_the_chance_of_presence_in_a_very_wide_field():
    mean, std = np.array([-30.0, 4.0]), np.array([20.0, 30.0])
    noise = stats.logistic.ppf((np.arange(20_000) + 0.5) / 20_000)
    expected = stats.norm.cdf((mean[:, None] - noise) / std[:, None]).mean(axis=1)
    assert_allclose(FAMILIES["binomial"].link.moments(mean, std)[0], expected, atol=1e-5)


@pytest.mark.parametrize("power", [1.08, 1.5, 1.95])
@pytest.mark.parametrize("dispersion", [0.02, 0.2, 3.0])
@pytest.mark.parametrize("reference", ["tweedie"], indirect=True)
def test_tweedies_short_cuts_agree_with_its_whole_series(reference, power, dispersion):
    own, f, one = {"dispersion": dispersion, "power": power}, np.full(5, 0.5), np.ones(5)
    y = np.exp(0.5 + np.sqrt(dispersion) * np.linspace(-2, 1, 5) * 0.9) + [0, 0, 0, 0, 0.1]
    family, given = replace(FAMILIES["tweedie"], **own), replace(reference, own=own).given(f, 1.0)
    density = family.terms(y, f, one).value + family.constant(y, one)
    assert_allclose(density, given.logpdf(y), atol=1e-7)
    assert_allclose(family.tail(y, f, one, upper=True), 1 - given.cdf(y), atol=2e-4)
    assert_allclose(family.tail(y, f, one, upper=False), given.cdf(y), atol=2e-4)


def test_a_limit_far_in_a_tail_keeps_its_pull():
    rows = Measurements(np.zeros(2), np.ones(2), np.array([-1.0, 1.0]))
    terms = rows.terms(FAMILIES["gaussian"], np.array([60.0, -60.0]))
    assert_allclose(terms.value, stats.norm.logsf(60), rtol=1e-6)
    assert_allclose([terms.slope, terms.curvature], [[-60, 60], [1, 1]], rtol=1e-3)
