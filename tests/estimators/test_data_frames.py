"""Columns of a `DataFrame` that are not numbers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcovprec import AutoKriging, DifferenceFilterGP
from skcovprec.kernels import Matern

rng = np.random.default_rng(0)
PLACES, DAYS = 5e4 * rng.random((60, 2)), rng.integers(0, 240, 60) / 24
DATES = pd.Timestamp("2024-03-28") + pd.to_timedelta(DAYS * 24, "h")
TABLE = pd.DataFrame({"x": PLACES[:, 0], "y": PLACES[:, 1], "when": DATES})
Y = np.sin(PLACES[:, 0] / 2e4) + np.cos(DAYS / 2)


@pytest.mark.parametrize(
    "restate",
    [
        lambda dates: dates.dt.as_unit("s"),
        lambda dates: dates.dt.tz_localize("UTC").dt.tz_convert("Europe/Oslo"),
    ],
    ids=["seconds", "another zone, across a change of the clocks"],
)
def test_dates_are_days(restate):
    gp, numbers = DifferenceFilterGP(Matern([2e4, 2e4, 3.0]), optimizer=None), np.c_[PLACES, DAYS]
    expected = gp.fit(numbers[:50], Y[:50]).predict(numbers[50:], return_std=True)
    later = TABLE[50:].assign(when=restate(TABLE["when"][50:]))
    assert_allclose(gp.fit(TABLE[:50], Y[:50]).predict(later, return_std=True), expected, atol=1e-7)
    assert TABLE["when"].dtype.kind == "M"


@pytest.mark.filterwarnings("ignore:Only 50 values")
@pytest.mark.parametrize("gp", [DifferenceFilterGP(), AutoKriging()], ids=str)
def test_by_default_time_has_a_range_of_its_own(gp):
    assert gp.fit(TABLE[:50], Y[:50]).score(TABLE[50:], Y[50:]) > 0.9


def test_numbers_in_place_of_dates_are_refused():
    gp = DifferenceFilterGP(Matern([2e4, 2e4, 3.0]), optimizer=None).fit(TABLE, Y)
    with pytest.raises(ValueError, match="'when' held dates in fit, and now holds numbers"):
        gp.predict(TABLE.assign(when=DAYS))
    with pytest.raises(ValueError, match="NaN"):
        gp.predict(TABLE.assign(when=TABLE["when"].where(DAYS > 1)))
