"""`RegressionKriging` with its defaults, on real data beside the best published results.

    python -m benchmarks.learned_mean [case ...]

"speed" and "scaling" need an idle machine, and "speed" needs GPBoost.
"""

import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.harness import DATA, print_table
from skcovprec import AutoKriging, RegressionKriging
from skcovprec.metrics import coverage_score, crps_score

TARGETS = {
    "california": 0.385,
    "lucas_by_year": 0.255,
    "lucas_inter": 0.22,
    "berne": 0.53,
    "croatia": 1.35,
}
"""The RMSE to reach."""


def california():
    data = np.load(DATA / "california_housing.npz")
    X = np.column_stack([data["lon"], data["lat"], data["covariates"]])
    return X, data["value"], [(~data["test"], data["test"])], {"coords": [0, 1], "metric": "lonlat"}


def _lucas(splits):
    table = pd.read_csv(DATA / "lucas_houses.csv")
    X = table.drop(columns=["price", "split"])
    return X, np.log(table["price"].to_numpy()), splits(table), {"coords": ["x", "y"]}


def lucas_by_year():
    return _lucas(lambda t: [(t["year"] < k, t["year"] == k) for k in (1996, 1997, 1998)])


def lucas(split):
    return _lucas(lambda t: [(t["split"] == "train", t["split"] == split)])


def berne():
    table = pd.read_csv(DATA / "berne_soil.csv").dropna(subset="ph.0.10")
    X = table.filter(regex="^(x|y|timeset|(cl|tr|ge|sl)_.*)$")
    classes = X.filter(regex="^ge_(caco3|geo500h.id|gt_ch_fil|lgm|vszone)$|^sl_.*_(fil|neu)$")
    X = X.astype(dict.fromkeys(classes, "category"))
    train = table["dataset"] == "calibration"
    return X, table["ph.0.10"].to_numpy(), [(train, ~train)], {"coords": ["x", "y"]}


def _stations(name, value, places, covariates, **settings):
    data = np.load(DATA / f"{name}.npz")
    days, stations = np.nonzero(np.isfinite(data[value]))

    def column(key):
        x = data[key]
        return (
            x[days, stations]
            if x.ndim == 2
            else x[days if len(x) == len(data["date"]) else stations]
        )

    x, y = np.column_stack([data[key] for key in places])[stations].T
    X = pd.DataFrame({"x": x, "y": y, "date": pd.to_datetime(data["date"])[days]})
    X = X.assign(**{key: column(key) for key in covariates})
    fold, scored = column("fold"), column("scored") if "scored" in data else True
    splits = [(fold != k, (fold == k) & scored) for k in np.unique(fold)]
    return X, column(value).astype(float), splits, {"coords": ["x", "y", "date"], **settings}


def croatia():
    covariates = "lst", "insolation", "season", "elevation", "sea_distance", "wetness"
    return _stations("croatia_temperature", "temp", ["X"], covariates)


def catalonia():
    covariates = "imerg", "tmax", "tmin", "elevation", "wetness"
    return _stations("catalonia_rain", "rain", ["lon", "lat"], covariates, metric="lonlat")


def scattered(name, keys, value, metric, count=20_000, seed=0):
    """Without covariates. A fifth of the rows is held out at random."""
    data, rng = np.load(DATA / f"{name}.npz"), np.random.default_rng(seed)
    rows = rng.permutation(len(data[value]))[:count]
    X, test = np.column_stack([data[key] for key in keys])[rows], np.arange(len(rows)) % 5 == 0
    return X, data[value][rows].astype(float), [(~test, test)], {"metric": metric}


def noise():
    """Soundings with ten covariates that say nothing."""
    X, y, splits, _ = scattered("baja_bathymetry", ["lon", "lat"], "depth", "euclidean", 2000)
    return (
        np.c_[X, np.random.default_rng(0).normal(size=(len(X), 10))],
        y,
        splits,
        {"coords": [0, 1]},
    )


CASES = {
    "california": california,
    "lucas_by_year": lucas_by_year,
    "lucas_inter": partial(lucas, "inter"),
    "lucas_extra": partial(lucas, "extra"),
    "berne": berne,
    "croatia": croatia,
    "catalonia": catalonia,
    "jason3": partial(scattered, "jason3", ["lon", "lat"], "windspeed", "lonlat"),
    "babbitt": partial(scattered, "babbitt_boreholes", ["X"], "cu", "euclidean"),
    "baja": partial(scattered, "baja_bathymetry", ["lon", "lat"], "depth", "euclidean"),
    "noise": noise,
}
BESIDE_AUTO = "lucas_extra", "jason3", "babbitt", "baja", "noise"


def scores(case, kind=RegressionKriging):
    """RMSE, CRPS, coverage and seconds. Years are averaged, and folds of stations pooled."""
    X, y, splits, settings = CASES[case]()
    X = X[:, :2] if case == "noise" and kind is AutoKriging else X
    start, found = time.perf_counter(), []
    for train, test in splits:
        model = kind(random_state=0, **settings).fit(X[train], y[train])
        found.append((y[test], *model.predict(X[test], return_std=True)))
    if case != "lucas_by_year":
        found = [tuple(map(np.concatenate, zip(*found, strict=True)))]
    each = [
        [np.sqrt(np.mean((x[0] - x[1]) ** 2)), crps_score(*x), coverage_score(*x)] for x in found
    ]
    return *np.mean(each, axis=0), time.perf_counter() - start


def speed():
    """Boosting with a Vecchia process, whose rounds are chosen on a fifth of the training rows."""
    import gpboost

    X, y, [(train, test)], _ = lucas("inter")
    features, places = pd.get_dummies(X).to_numpy(float), X[["x", "y"]].to_numpy()
    settings = {"learning_rate": 0.05, "max_depth": 6, "min_data_in_leaf": 20, "verbose": -1}
    start, rows = time.perf_counter(), np.random.default_rng(0).permutation(np.flatnonzero(train))
    check, fit = np.split(rows, [len(rows) // 5])

    def boosted(rows, rounds, **more):
        field = gpboost.GPModel(
            gp_coords=places[rows], cov_function="exponential", gp_approx="vecchia"
        )
        if more:
            field.set_prediction_data(gp_coords_pred=places[check])
        data = gpboost.Dataset(features[rows], y[rows])
        return gpboost.train(settings, data, rounds, gp_model=field, **more)

    held = gpboost.Dataset(features[check], y[check])
    rounds = boosted(
        fit, 1000, valid_sets=[held], early_stopping_rounds=10, verbose_eval=False
    ).best_iteration
    tuned = time.perf_counter()
    found = boosted(rows, rounds).predict(
        features[test], gp_coords_pred=places[test], predict_var=True
    )
    ends, result = (
        time.perf_counter(),
        (y[test], found["response_mean"], np.sqrt(found["response_var"])),
    )
    theirs = (
        np.sqrt(np.mean((result[0] - result[1]) ** 2)),
        crps_score(*result),
        coverage_score(*result),
    )
    yield "GPBoost, with the choice of rounds", (*theirs, ends - start)
    yield f"GPBoost, given its {rounds} rounds", (*theirs, ends - tuned)
    scores("lucas_inter")  # Any compiling is done.
    yield "RegressionKriging", scores("lucas_inter")


def scaling():
    rng = np.random.default_rng(0)
    for n in 10_000, 10_000, 100_000:  # The first run compiles.
        X = rng.random((n + 2000, 7))
        y = np.sin(9 * X[:, 0]) * np.cos(7 * X[:, 1]) + 4 * X[:, 2] * (X[:, 3] > 0.5)
        y, start = y + rng.normal(0, 0.3, len(y)), time.perf_counter()
        model = RegressionKriging(coords=[0, 1], random_state=0).fit(X[:n], y[:n])
        found = y[n:], *model.predict(X[n:], return_std=True)
        error = np.sqrt(np.mean((found[0] - found[1]) ** 2))
        yield (
            f"{n:,} rows",
            (error, crps_score(*found), coverage_score(*found), time.perf_counter() - start),
        )


def results(case):
    if case in ("speed", "scaling"):
        yield from speed() if case == "speed" else scaling()
        return
    yield case, scores(case)
    if case in BESIDE_AUTO:
        yield f"{case}, AutoKriging", scores(case, AutoKriging)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", category=UserWarning)
    for case in sys.argv[1:] or CASES:
        rows = [
            [label, *(f"{x:.4g}" for x in found), str(TARGETS.get(label, ""))]
            for label, found in results(case)
        ]
        print_table(["", "RMSE", "CRPS", "coverage", "seconds", "target"], rows)
