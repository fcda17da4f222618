import numpy as np
import pytest

from skcovprec.operators.markov._partial_fractions import (
    MOST_POLES,
    partial_fractions,
    relative_error,
)


@pytest.mark.parametrize("top", [1.0, 50.0, 1e4, 1e6])
@pytest.mark.parametrize("n_poles", range(1, MOST_POLES + 1))
def test_the_fractions_are_positive_and_as_accurate_as_promised(n_poles, top):
    x = np.geomspace(1, top, 500)
    for power in (1e-4, 0.2, 0.5, 0.8, 1 - 1e-4):
        weights, shifts = partial_fractions(power, n_poles, top)
        assert weights.min() > 0
        assert shifts.min() > 0
        values = weights[0] + (1 / (x[:, None] + shifts)) @ weights[1:]
        assert np.abs(np.log(values * x**power)).max() < 1.3 * relative_error(n_poles, top)
