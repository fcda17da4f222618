"""The gaps that are found are those that were made."""

import numpy as np
import pandas as pd
import pytest

from skcovprec.io._dates import days_since_1970
from skcovprec.io._schedules import missing_reports

N, T = 8, 30
CLOCKS = {
    "hours": pd.date_range("2024-07-01", periods=T, freq="h"),
    "minutes": pd.date_range("2024-07-01", periods=T, freq="7min"),
    "days": pd.date_range("2024-03-01 07:00", periods=T),
    "summer time": pd.date_range("2024-03-25", periods=T, tz="Europe/Paris").tz_convert(None),
    "30 days": pd.date_range("2024-03-01", periods=T, freq="30D"),
    "month starts": pd.date_range("2020-01-01", periods=T, freq="MS"),
    "month ends": pd.date_range("2020-01-01", periods=T, freq="ME"),
    "mid-months": pd.date_range("2020-01-01", periods=T, freq="MS") + pd.Timedelta(days=14),
    "quarters": pd.date_range("2020-01-01", periods=T, freq="QS"),
    "years": pd.date_range("1990-01-01", periods=T, freq="YS"),
}


def network(clock):
    """Stations × times × (x, y, day), and the reports that are left out. One time has none."""
    places = 1e4 * (
        np.indices((4, 2)).reshape(2, N).T + np.random.default_rng(0).random((N, 2)) / 2
    )
    days = days_since_1970(CLOCKS[clock])
    points = np.dstack([np.repeat(places[:, None], T, 1), np.tile(days, (N, 1))])
    gaps = np.zeros((N, T), bool)
    gaps[[0, 1, 1, 4, 6], [0, 3, 20, 9, T - 1]] = gaps[:, 13] = True
    return points, gaps


def check(written, gaps, due, tolerance=1e-8, ids=False):
    station = np.nonzero(~gaps)[0]
    rows, times = missing_reports(
        written[~gaps], np.ones(len(station), bool), True, [station] * ids
    )
    assert list(station[rows]) == list(np.nonzero(gaps)[0])
    np.testing.assert_allclose(times, due[gaps][:, 2], rtol=0, atol=tolerance)
    return written[~gaps][rows, :2]


@pytest.mark.parametrize("clock", CLOCKS)
def test_gaps_are_found_on_any_clock(clock):
    points, gaps = network(clock)
    check(points, gaps, points)


@pytest.mark.parametrize("clock", ["hours", "days", "month starts", "month ends"])
@pytest.mark.parametrize("share", [0.1, 1])
def test_late_and_early_reports_leave_no_gaps(clock, share):
    (points, gaps), rng = network(clock), np.random.default_rng(1)
    written, step = points.copy(), points[0, 1, 2] - points[0, 0, 2]
    written[..., 2] += step * rng.uniform(-0.1, 0.1, (N, T)) * (rng.random((N, T)) < share)
    check(written, gaps, points, 1e-8 if share < 1 or step < 2 else 1.1)


@pytest.mark.parametrize("minutes", [[0, -7], [0, 20, 10], [0, 0, 0, 30]])
def test_each_station_keeps_its_own_minute(minutes):
    points, gaps = network("hours")
    points[..., 2] += np.resize(minutes, (N, 1)) / 1440
    check(points, gaps, points)


@pytest.mark.parametrize("minutes", [-10, 10, 50])
def test_a_station_off_the_hour_adds_no_time_at_either_end(minutes):
    points, gaps = network("hours")
    points[2, :, 2] += minutes / 1440
    check(points, gaps, points)


@pytest.mark.parametrize(("clock", "span"), [("days", (-0.25, 0.7)), ("hours", (-0.015, 0.015))])
def test_a_report_may_come_at_any_time_of_its_step(clock, span):
    points, gaps = network(clock)
    written = points + np.random.default_rng(2).uniform(*span, (N, T, 1)) * [0, 0, 1]
    check(written, gaps, points + [0, 0, np.mean(span)], np.ptp(span) / 8)


def test_a_monthly_sample_may_be_taken_on_any_day():
    points, gaps = network("month starts")
    written = points + np.random.default_rng(2).integers(28, size=(N, T, 1)) * [0, 0, 1]
    check(written, gaps, points + [0, 0, 14], 3)


@pytest.mark.parametrize(("distance", "ids"), [(100, False), (100, True), (8000, True)])
def test_a_station_that_moves_stays_one(distance, ids):
    points, gaps = network("days")
    points[1:4, 10:, 1] += distance
    np.testing.assert_array_equal(check(points, gaps, points, ids=ids), points[gaps][:, :2])


@pytest.mark.parametrize("ids", [False, True])
def test_positions_may_differ_in_every_report(ids):
    points, gaps = network("days")
    points[..., :2] += np.random.default_rng(3).normal(0, 10, (N, T, 2))
    check(points, gaps, points, ids=ids)


def test_neighbours_that_report_together_stay_two():
    points, gaps = network("days")
    points[1, :, :2] = points[0, :, :2] + 5
    check(points, gaps, points)


def test_uneven_campaigns_are_their_own_clock():
    points, gaps = network("days")
    points[..., 2], gaps[:, 13] = np.cumsum(np.random.default_rng(4).integers(1, 60, T)), False
    check(points, gaps, points)


def test_scattered_times_have_no_clock():
    points = network("days")[0].reshape(-1, 3)
    points[:, 2] = np.random.default_rng(5).uniform(0, T, N * T)
    assert missing_reports(points, np.ones(N * T, bool), True, []) is None
    assert (
        missing_reports(np.random.default_rng(5).random((200, 3)), np.ones(200, bool), False, [])
        is None
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "key"),
    [("pm10_germany", "pm10"), ("noaa_daily", "tmax"), ("croatia_temperature", "temp")],
)
def test_real_networks_have_the_gaps_of_their_arrays(shared_data, name, key):
    file = np.load(shared_data / f"{name}.npz")
    places = file["X"] if "X" in file else np.column_stack([file["lon"], file["lat"]])
    seen = np.isfinite(file[key])
    when, where = np.nonzero(seen)
    points = np.column_stack([places[where], 12_000.0 + when])
    _, times = missing_reports(points, np.ones(len(when), bool), True, [])
    assert len(times) == np.sum(~seen[:, seen.any(axis=0)])
