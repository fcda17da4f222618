"""Columns of a `DataFrame` that are not numbers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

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


KINDS = rng.integers(3, size=60)
SOILS = np.array(["clay", "peat", "sand"])[KINDS]
PLAIN = DifferenceFilterGP(Matern(2e4), optimizer=None)


@pytest.mark.parametrize(
    "column",
    [SOILS, pd.Categorical(SOILS), pd.Categorical(KINDS)],
    ids=["text", "names", "numbers"],
)
@pytest.mark.parametrize("coords", [None, ["x", "y"]])
def test_classes_are_indicators(column, coords):
    table, dummies = TABLE[["x", "y"]].assign(soil=column), np.c_[PLACES, KINDS == 1, KINDS == 2]
    expected = clone(PLAIN).set_params(coords=[0, 1]).fit(dummies[:50], Y[:50])
    gp = clone(PLAIN).set_params(coords=coords).fit(table[:50], Y[:50])
    assert_allclose(gp.predict(table[55:56], True), expected.predict(dummies[55:56], True))
    assert f"soil={np.unique(column)[2]}" in gp.summary()


def test_bad_classes_are_named():
    table = TABLE[["x", "y"]].assign(soil=SOILS)
    gp = clone(PLAIN).fit(table, Y)
    with pytest.warns(UserWarning, match="No row has a class of 'soil'.*clay, peat, sand"):
        gp.predict(table.assign(soil=KINDS))
    with pytest.raises(ValueError, match="'soil' has no class in row 4"):
        gp.fit(table.assign(soil=table["soil"].where(table.index != 4)), Y)
    with pytest.raises(ValueError, match="'soil' has 60 different labels"):
        gp.fit(table.assign(soil=[f"site {k}" for k in range(60)]), Y)
    with pytest.raises(ValueError, match="coordinate 'soil' holds text"):
        gp.set_params(coords=["x", "soil"]).fit(table, Y)


@pytest.mark.filterwarnings("ignore:Only 60 values")
def test_a_class_of_one_row_does_not_stop_the_race():
    table = TABLE[["x", "y"]].assign(soil=["rock", *SOILS[1:]])
    y = np.sin(PLACES[:, 0] / 2e4) + 3 * (table["soil"] == "peat")
    assert AutoKriging().fit(table, y, X_target=table).score(table, y) > 0.99
