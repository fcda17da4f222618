import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal
from sklearn.gaussian_process.kernels import WhiteKernel

from skcovprec import AutoKriging, DifferenceFilterGP
from skcovprec.estimators.auto._time import with_time_last
from skcovprec.estimators.base._access import fitted_model
from skcovprec.estimators.base._columns import split_columns
from skcovprec.estimators.base._encoding import column_names, with_days
from skcovprec.geometry._station_stencils import StationOrder
from skcovprec.geometry._stencils import Maximin
from skcovprec.inference.data._problem import Problem
from skcovprec.inference.gaussian._vecchia import VecchiaLikelihood
from skcovprec.io import load_model, save_model
from skcovprec.kernels import Matern, Separable
from skcovprec.model_selection import GapKFold, SpaceTimeKFold

WEATHER = 1.0 * Separable(Matern(0.5, nu=1.5), Matern(2.0, nu=0.5))
TRUE = WEATHER + 0.5 * Separable(Matern(0.01, nu=0.5), Matern(100.0, nu=0.5)) + WhiteKernel(0.02)


def records(n_stations=20, n_days=40, share=0.9, seed=0):
    rng = np.random.default_rng(seed)
    places = np.repeat(rng.random((n_stations, 2)), n_days, axis=0)
    X = np.column_stack([places, np.tile(np.arange(float(n_days)), n_stations)])
    return X[rng.random(len(X)) < share]


def draw(X):
    return np.linalg.cholesky(TRUE(X)) @ np.random.default_rng(1).normal(size=len(X))


def frame(X, names):
    return pd.DataFrame(X, columns=names.split())


def dated(X):
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(X[:, 2], "D")
    return pd.DataFrame({"when": days, "a": X[:, 0], "b": X[:, 1]})


@pytest.mark.parametrize(
    ("X", "expected"),
    [
        (records(), [0, 1, 2]),
        (records() * [1e3, 1e3, 0.01], [0, 1, 2]),
        (dated(records(n_days=3)), [1, 2, 0]),
        (frame(records(n_days=3), "x y Year"), [0, 1, 2]),
        (frame(records(), "x y depth"), None),
        (frame(records(), "x y thickness"), None),
        (records(n_days=12), None),
        (np.argwhere(np.ones((5, 5, 40))), None),
        (np.random.default_rng(0).random((200, 3)), None),
        (dated(records())[["when"]], None),
        (dated(records(1)), None),
        (dated(records(n_days=1)), None),
    ],
)
def test_a_time_is_told_from_a_depth(X, expected):
    columns = split_columns(None, X.shape[1], column_names(X))
    found = with_time_last(X, np.asarray(with_days(X), float), columns, "euclidean")
    assert (found and found.coordinates) == expected


@pytest.mark.parametrize("jitter", [0.0, 0.4])
def test_the_stencils_of_stations_have_only_earlier_sites_and_each_once(jitter):
    X = records(30, 10, 0.7)
    X[:, 2] += jitter * np.random.default_rng(0).random(len(X))
    X = np.vstack([X, X[:5]])
    stencils = StationOrder(X, np.eye(3)).stencils()
    rank = np.argsort(stencils.order)
    for site, row in enumerate(stencils.index):
        others = row[row != site]
        assert row[-1] == site and len(set(others)) == len(others)
        assert np.all(rank[others] < rank[site])


def test_vecchias_likelihood_of_stations_is_nearer_the_dense_one_than_by_distance():
    X = records()
    y = draw(X)
    gp = DifferenceFilterGP(TRUE, trend=None, optimizer=None, likelihood="filter", solver="pcg")
    exact = multivariate_normal(cov=TRUE(X)).logpdf(y)
    own = gp.fit(X, y).log_marginal_likelihood()
    data = fitted_model(gp).data
    by_distance = Maximin(data.sites.points, np.diag([1, 1, 0.25])).stencils()
    other = VecchiaLikelihood(Problem(data, TRUE, False, False), by_distance)(TRUE.theta).value
    assert abs(own - exact) < abs(other - exact) / 2
    expected = TRUE(X + 0.01, X) @ np.linalg.solve(TRUE(X), y)
    np.testing.assert_allclose(gp.predict(X + 0.01), expected, atol=1e-4)


@pytest.mark.parametrize("leave_out", ["stations", "times", "periods"])
def test_whole_stations_or_times_are_tested_once(leave_out):
    X = records()
    unit = X[:, 0] if leave_out == "stations" else X[:, 2]
    splitter = SpaceTimeKFold(4, leave_out=leave_out, random_state=0)
    folds = list(splitter.split(X))
    assert sorted(np.concatenate([test for _, test in folds])) == list(range(len(X)))
    for (train, test), (_, same) in zip(folds, splitter.split(dated(X)), strict=True):
        assert not np.isin(unit[test], unit[train]).any() and len(train) + len(test) == len(X)
        assert np.array_equal(test, same)
        assert (np.ptp(X[test, 2]) == 9) == (leave_out == "periods")


def test_the_splitter_names_what_it_lacks():
    for splitter, X, message in (
        (SpaceTimeKFold(21), records(), "20 station"),
        (SpaceTimeKFold(leave_out="days"), records(), "leave_out must be"),
        (SpaceTimeKFold(), records()[:, :1], "a place, and a time"),
    ):
        with pytest.raises(ValueError, match=message):
            next(splitter.split(X))


def lags(X, train, test, same_station):
    apart = np.abs(X[test, None, 2] - X[train, 2])
    return np.where((X[test, None, 0] == X[train, 0]) | (not same_station), apart, np.inf).min(
        axis=1
    )


def test_gap_folds_hold_out_what_the_targets_lack():
    X = records(share=1.0)
    gap, hole = (X[:, 0] == X[0, 0]) & (np.abs(X[:, 2] - 20) < 3), np.abs(X[:, 2] - 30) < 2
    centre, middle, X = X[gap & (X[:, 2] == 20)], X[X[:, 2] == 30], X[~gap & ~hole]

    def folds(targets):
        found = list(GapKFold(4, X_target=targets, random_state=0).split(X))
        assert len(found) == 4
        return found

    for train, test in folds(centre):
        assert lags(X, train, test, True).min() == 3 and not lags(X, train, test, False).any()
    for train, test in folds(middle):
        assert lags(X, train, test, False).min() >= 2
    for train, test in folds(X[:5] * [1, 1, 0] + [0, 0, 44]):
        assert X[test, 2].min() >= X[train, 2].max() + 5
    for train, test in folds(X[::7] + [0.05, 0.05, 0]):
        assert np.isinf(lags(X, train, test, True)).all()


@pytest.mark.slow
def test_the_race_finds_the_bias_of_each_station_and_its_model_is_saved(tmp_path):
    X = records(25, 50, 1.0)
    y, table = draw(X), dated(X)
    gaps = (X[:, 2] + 1e3 * X[:, 0]) % 50 < 8
    auto = AutoKriging().fit(table[~gaps], y[~gaps], X_target=table[gaps])
    assert "local" in auto.cv_results_["name"][auto.best_index_]
    assert {"separable", "metric", "Gneiting"} <= set(auto.cv_results_["name"])
    best = TRUE(X[gaps], X[~gaps]) @ np.linalg.solve(TRUE(X[~gaps]), y[~gaps])
    mean, std = auto.predict(table[gaps], return_std=True)
    assert np.std(mean - y[gaps]) < 1.05 * np.std(best - y[gaps])
    assert 0.88 < np.mean(np.abs(mean - y[gaps]) < 1.96 * std) < 0.995
    save_model(auto, tmp_path / "m.json")
    again = load_model(tmp_path / "m.json").fit(table[~gaps], y[~gaps])
    np.testing.assert_allclose(again.predict(table[gaps]), mean, atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Only .* values estimate")
@pytest.mark.parametrize(
    "case",
    [
        "two stations",
        "two days",
        "eight rows",
        pytest.param("floats", marks=pytest.mark.study),
        "a cube",
    ],
)
def test_awkward_records_get_a_map(case):
    rng = np.random.default_rng(0)
    X = {
        "two stations": records(2, 30),
        "two days": records(30, 2),
        "eight rows": records(4, 2, 1.0),
        "floats": rng.random((120, 3)) * [1, 1, 9],
        "a cube": np.argwhere(rng.random((5, 5, 6)) < 0.8) / [5, 5, 1],
    }[case]
    y = draw(X)
    for targets in None, dated(X + [0.01, 0, 0.5]):
        mean, std = AutoKriging().fit(dated(X), y, X_target=targets).predict(dated(X), True)
        assert np.corrcoef(mean, y)[0, 1] > 0.5 and np.all(std < 2 * y.std())
