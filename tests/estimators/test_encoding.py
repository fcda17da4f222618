"""Dates and classes in a `DataFrame`, however pandas stores them."""

import numpy as np
import pandas as pd
import pytest

from skcovprec.estimators.base._encoding import Encoding

DAYS = pd.Series(pd.to_datetime(["2024-03-02", "2024-03-01", None, "2024-03-02"]))


def encoded(column, coords=None):
    X = pd.DataFrame({"x": np.arange(len(column), dtype=float), "c": column})
    encoding = Encoding.of(X, coords)
    return encoding, encoding.apply(X)["c"].to_numpy(float)


@pytest.mark.parametrize(
    "column",
    [
        DAYS.astype("M8[s]"),
        DAYS.dt.date,
        DAYS.astype(object),
        DAYS.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        DAYS.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo").astype(object),
        DAYS.dt.to_period("D"),
        DAYS.astype("category"),
        *(DAYS.astype(f"{kind}[pyarrow]") for kind in ("date32", "date64", "timestamp[ns]")),
        DAYS.astype("timestamp[ms, tz=UTC][pyarrow]"),
    ],
)
def test_every_type_of_date_counts_in_days(column):
    encoding, days = encoded(column, ["x", "c"])
    assert encoding.dates == (1,)
    np.testing.assert_array_equal(days, [19784, 19783, np.nan, 19784])


@pytest.mark.parametrize("coords", [None, ["x"]])
@pytest.mark.parametrize("dtype", [object, "string", "string[pyarrow]"])
def test_digits_as_text_are_classes(coords, dtype):
    encoding, codes = encoded(pd.Series(["2005", "2003", "2004"] * 2, dtype=dtype), coords)
    assert encoding.classes == {1: ("2003", "2004", "2005")} and list(codes[:3]) == [2, 0, 1]


def test_numbers_that_are_objects_or_never_recur_stay_numbers():
    for column in pd.Series([1, 2] * 3, dtype=object), pd.Series(list("123456")):
        assert not encoded(column)[0].classes


def test_spellings_are_one_class():
    encoding, codes = encoded(["clay", "Clay ", "clay", "grès", "GRE\u0300S", "grès"])
    assert encoding.classes == {1: ("clay", "grès")} and list(codes) == [0, 0, 0, 1, 1, 1]


@pytest.mark.parametrize("mark", ["", "N/A", "-9999"])
def test_a_missing_value_is_no_class_unless_it_is_a_category(mark):
    column = pd.Series(["a", "a", mark, "a"])
    with pytest.raises(ValueError, match="no class in row 2"):
        encoded(column)
    assert len(encoded(column.astype("category"))[0].classes[1]) == 2
