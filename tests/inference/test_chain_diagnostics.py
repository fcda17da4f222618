import numpy as np
import pytest
from scipy.signal import lfilter

from skcovprec.inference.periodic._chain_diagnostics import effective_sample_size, r_hat

NOISE = np.random.default_rng(0).standard_normal((4, 100_000))


@pytest.mark.parametrize("rho", [0.0, 0.5, 0.9])
def test_an_autoregression_has_its_known_effective_size(rho):
    draws = np.exp(lfilter([1], [1, -rho], NOISE))
    expected = NOISE.size * (1 - rho) / (1 + rho)
    assert effective_sample_size(draws) == pytest.approx(expected, rel=0.1)
    assert r_hat(draws) < 1.005


def test_chains_that_shift_spread_drift_or_stick_are_noticed():
    first = np.array([[1], [0], [0], [0]])
    for draws in (NOISE + first, NOISE * (1 + 3 * first), NOISE + np.linspace(0, 2, 100_000)):
        assert r_hat(draws) > 1.05
    assert (r_hat(0 * NOISE), effective_sample_size(0 * NOISE)) == (np.inf, 0)
