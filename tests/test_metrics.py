import numpy as np
import pytest
from scipy import integrate, stats

from skcovprec.metrics import coverage_score, crps_score, interval_score


@pytest.mark.parametrize(("truth", "mean", "std"), [(0.3, 0, 1), (-4, 2, 0.7), (10, 9, 5)])
def test_crps_is_the_integral_that_defines_it(truth, mean, std):
    law = stats.norm(mean, std)
    below = integrate.quad(lambda x: law.cdf(x) ** 2, -np.inf, truth)[0]
    above = integrate.quad(lambda x: law.sf(x) ** 2, truth, np.inf)[0]
    assert crps_score([truth], [mean], [std]) == pytest.approx(below + above)


def test_a_point_forecast_scores_its_absolute_error():
    assert crps_score([1, 5], [1, 2], 0) == 1.5
    assert interval_score([1, 5], [1, 2], 0) == pytest.approx(60)
    assert coverage_score([1, 5], [1, 2], 0) == 0.5


def test_interval_score_is_width_plus_penalty():
    assert interval_score([0, 3], [0, 0], [1, 1], level=0.9) == pytest.approx(
        2 * 1.6448536 + 20 * (3 - 1.6448536) / 2
    )


def test_the_true_spread_scores_best():
    truth = np.random.default_rng(0).normal(0, 2, 20_000)
    for score in (crps_score, interval_score):
        assert np.argmin([score(truth, 0 * truth, std) for std in (1.7, 2, 2.3)]) == 1
    assert coverage_score(truth, 0 * truth, 2) == pytest.approx(0.95, abs=0.005)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [[1], [2]], [1, 1]), "one shape"),
        (([1], [1], [-1]), "negative"),
        (([np.nan], [1], [1]), "y_true contains NaN"),
        ((np.ma.masked_equal([1, 2], 2), [1, 2], 1), "masked"),
    ],
)
def test_bad_input_names_the_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        crps_score(*arguments)
