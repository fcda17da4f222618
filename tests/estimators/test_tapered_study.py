"""The simulation of Kaufman, Schervish and Nychka, section 5."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.tapering_study import TABLE_1, simulate

pytestmark = pytest.mark.study


@pytest.fixture(scope="module")
def results():
    return simulate()


def test_one_taper_is_biased_and_two_tapers_are_not(results):
    medians = {name: np.median(estimates, axis=0) for name, (estimates, _) in results.items()}
    shift = {name: np.log(each / medians["full likelihood"]) for name, each in medians.items()}
    assert np.abs([shift["two-taper, γ = 0.6"], shift["two-taper, γ = 0.2"]]).max() < 0.05
    # c = σ²/ρ comes out too small, and the more so the shorter the taper.
    assert shift["one-taper, γ = 0.2"][2] < -0.5 < shift["one-taper, γ = 0.6"][2] < -0.05


@pytest.mark.parametrize("name", TABLE_1)
def test_table_1(results, name):
    estimates, variances = results[name]
    ours = variances.mean(axis=0), estimates.var(axis=0, ddof=1)
    # The sites differ, the table has three decimals, and a variance of 1,000 skewed estimates
    # has a standard error near 10%, in the paper as here.
    assert_allclose(ours, TABLE_1[name], rtol=0.3, atol=0.0005)
