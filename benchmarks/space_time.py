"""Stacks of images, and stations that report on many dates.

    python -m benchmarks.space_time [JOB ...]

Without a job it runs the timed ones. `alboran` needs `pip install pydineof`. `released` times the
release whose package is in the folder that SKCOVPREC_RELEASED names.
"""

import argparse
import contextlib
import io
import os
import sys
import time
from functools import partial
from importlib import import_module
from importlib.util import find_spec

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter
from scipy.spatial.distance import cdist
from sklearn.base import clone

import skcovprec
from benchmarks.harness import DATA, machine, measure, print_table

CITIES = {"lst_madrid": 0.813, "lst_st_petersburg": 0.479}  # With SSGP-toolbox's mean MAE.
# Of kriging from near sites with the true covariance, in sets 2a-1 to 2a-9.
KAUST_RMSE = 0.7013, 0.2299, 0.0477, 0.6142, 0.2240, 0.0428, 0.9036, 0.9353, 0.8902


def _one_layer(values, times, layer, area):
    """Mean and std, as `fill_gaps(across=...)` gives them for this layer."""
    from skcovprec.filling._across import stack_estimator
    from skcovprec.rasters._plane import Plane
    from skcovprec.rasters.stacks._stack import Stack, Task

    plane = Plane(tuple(np.arange(float(n)) for n in area.shape))
    return Stack(values, times, Task(lambda X, y: stack_estimator(), plane, area)).fill(layer)[0]


def _city(name):
    data, scores = np.load(DATA / f"{name}.npz"), []
    stack, target, dates = data["lst"], int(data["target"]), data["date"].astype("M8[D]")
    for gaps in data["gaps"]:
        values = stack.copy()
        values[target, gaps] = np.nan
        mean, std = _one_layer(values, dates.astype(float), target, np.ones(gaps.shape, bool))
        errors = np.abs(mean - stack[target])[gaps]
        scores.append((np.nanmean(errors), np.mean(errors < 1.96 * std[gaps])))
    raster = xr.DataArray(values, {"time": dates.astype("M8[ns]")}, ("time", "y", "x"))
    start, cpu = time.perf_counter(), time.process_time()
    skcovprec.fill_gaps(raster, across="time")
    count = np.isnan(values).any(axis=(1, 2)).sum()
    each = (time.perf_counter() - start) / count, (time.process_time() - cpu) / count
    return np.array(scores), each


def cities():
    rows = []
    for name, peer in CITIES.items():
        run = measure(_city, name)
        (scores, each), mae = run.result, run.result[0][:, 0].mean()
        coverage = f"{scores[:, 1].mean():.3f} ({scores[:, 1].min():.2f}–{scores[:, 1].max():.2f})"
        costs = [*(f"{x:.2f}" for x in each), f"{run.peak_mb:.0f}"]
        rows.append([name, f"{mae:.3f}", f"{mae / peer:.2f}", coverage, *costs])
    print_table(
        ["stack", "MAE", "of SSGP's", "coverage", "s a layer with gaps", "CPU s", "peak MB"], rows
    )


def _clouded_sea():
    """Each of the three clearest days is put under the clouds of the day five layers on."""
    data = np.load(DATA / "alboran_sst.npz")
    truth = np.where(data["sea"], data["sst"], np.nan)
    hidden = np.zeros(truth.shape, bool)
    for day in np.argsort(np.isnan(truth).sum(axis=(1, 2)))[:3]:
        hidden[day] = np.isfinite(truth[day]) & np.isnan(truth[(day + 5) % len(truth)])
    dates = np.datetime64("2017-01-01", "ns") + data["day"].astype(int) * np.timedelta64(1, "D")
    coords = {"time": dates, "lat": data["lat"], "lon": data["lon"]}
    raster = xr.DataArray(np.where(hidden, np.nan, truth), coords, tuple(coords), "sst")
    return raster, raster[0].drop_vars("time").copy(data=data["sea"]), hidden, truth[hidden]


def _sea(contender):
    raster, sea, hidden, truth = _clouded_sea()
    if contender == "skcovprec":
        mean, std = skcovprec.fill_gaps(raster, across="time", within=sea.to_numpy())
        return mean.to_numpy()[hidden] - truth, std.to_numpy()[hidden]
    import pydineof

    with contextlib.redirect_stdout(io.StringIO()):  # Ten layers allow it three modes.
        mean = pydineof.run_2D(raster, sea, nev=3, ncv=9, seed=0)
    return mean.transpose(*raster.dims).to_numpy()[hidden] - truth, None


def alboran():
    contenders = {"skcovprec": "skcovprec"}
    if find_spec("pydineof"):
        contenders["pydineof"] = "pydineof"
    runs = {name: measure(_sea, contender) for name, contender in contenders.items()}
    common, rows = np.all([np.isfinite(run.result[0]) for run in runs.values()], axis=0), []
    rmse = {name: np.sqrt(np.mean(run.result[0][common] ** 2)) for name, run in runs.items()}
    for name, run in runs.items():
        errors, std = run.result
        coverage = "" if std is None else f"{np.mean(np.abs(errors) < 1.96 * std):.3f}"
        scores = f"{rmse[name]:.3f}", f"{rmse['skcovprec'] / rmse[name]:.2f}", coverage
        rows.append([name, *scores, f"{run.seconds:.1f}", f"{run.peak_mb:.0f}"])
    print_table(
        [f"Alboran, {common.sum():,} cells", "RMSE", "ours over it", "coverage", "s", "MB"], rows
    )


def _pm10():
    data = np.load(DATA / "pm10_germany.npz")
    days, stations = np.nonzero(np.isfinite(data["pm10"]))
    dates = np.datetime64("2005-01-01", "ns") + days * np.timedelta64(1, "D")
    X = pd.DataFrame({"x": data["X"][stations, 0], "y": data["X"][stations, 1], "date": dates})
    return X, data["pm10"][days, stations], len(data["X"])


def pm10():
    """The kernel is fitted once to all the stations, as gstat's variogram was."""
    from skcovprec.model_selection import SpaceTimeKFold

    X, y, n_stations = _pm10()
    auto, errors = skcovprec.AutoKriging(random_state=0).fit(X, y), np.empty(len(y))
    kept = {"kernel": auto.kernel_, "optimizer": None, "error_bars": "model"}
    gp = clone(auto.best_estimator_).set_params(**kept)
    for train, test in SpaceTimeKFold(n_stations).split(X):
        errors[test] = gp.fit(X.iloc[train], y[train]).predict(X.iloc[test]) - y[test]
    scores = f"{np.sqrt(np.mean(errors**2)):.3f}", f"{np.abs(errors).mean():.3f}"
    rows = [[auto.cv_results_["name"][auto.best_index_], *scores], ["gstat", "6.05", "4.04"]]
    print_table(["PM10, each station left out", "RMSE", "MAE"], rows)


def _timed_fit(X, y, X_test, folder=None):
    """Mean and std, seconds, and CPU seconds, with the package in `folder` if that is given."""
    if folder:
        for name in [name for name in sys.modules if name.split(".")[0] == "skcovprec"]:
            del sys.modules[name]
        sys.path.insert(0, folder)
    package = import_module("skcovprec")
    assert package.__file__.startswith(folder or "")
    few = np.random.default_rng(0).random((2100, 2))  # This loads the compiled loops.
    package.DifferenceFilterGP().fit(few, few[:, 0] + few[::-1, 1]).predict(few, return_std=True)
    start, cpu = time.perf_counter(), time.process_time()
    auto = package.AutoKriging(random_state=0).fit(X, y, X_target=X_test)
    moments = auto.predict(X_test, return_std=True)
    costs = time.perf_counter() - start, time.process_time() - cpu
    return *moments, *costs, auto.cv_results_["name"][auto.best_index_]


def kaust(sets=range(1, 10), released=False):
    data, rows = np.load(DATA / "kaust2022_2a.npz"), []
    folders = [None, os.path.abspath(os.environ["SKCOVPREC_RELEASED"])] if released else [None]
    for number in sets:
        scheme, field = divmod(number - 1, 3)
        X = np.column_stack(
            [np.tile(data["X"][field], (100, 1)), np.repeat(np.arange(100.0), 1000)]
        )
        y, test, first = data["z"][field].ravel(), data["test"][field, scheme].ravel(), None
        for folder in folders:
            run = measure(_timed_fit, X[~test], y[~test], X[test], folder)
            mean, std, seconds, cpu, name = run.result
            errors, first = mean - y[test], first or seconds
            ratio = np.sqrt(np.mean(errors**2)) / KAUST_RMSE[number - 1]
            scores = f"{ratio:.3f}", f"{np.mean(np.abs(errors) < 1.96 * std):.3f}"
            costs = f"{seconds:.1f}", f"{cpu:.1f}", f"{run.peak_mb:.0f}"
            label = f"released, {seconds / first:.1f}× as long" if folder else name
            rows.append([f"2a-{number}", label, *scores, *costs])
    print_table(["set", "model", "RMSE over reference", "coverage", "s", "CPU s", "peak MB"], rows)


def _network(n_dates):
    """Forty stations under a moving pattern, each with a bias, and a tenth of the reports lost."""
    rng = np.random.default_rng(0)
    places = rng.random((40, 2))
    shocks = rng.normal(size=(n_dates, 40)) @ np.linalg.cholesky(np.exp(-cdist(places, places))).T
    values = lfilter([0.8], [1, -0.6], shocks, axis=0) + rng.normal(0, 0.3, 40)
    y = values.ravel() + rng.normal(0, 0.2, values.size)
    X = np.column_stack([np.tile(places, (n_dates, 1)), np.repeat(np.arange(n_dates), 40)])
    lost = rng.random(len(y)) < 0.1
    return X[~lost], y[~lost], X[lost]


def _small_stack(n_dates):
    rng = np.random.default_rng(0)
    weather, clouds = gaussian_filter(rng.normal(size=(2, n_dates, 40, 40)), (0, 0, 4, 4))
    values = np.where(clouds > 0.03, np.nan, rng.normal(size=(40, 40)) + 10 * weather)
    skcovprec.fill_gaps(values[:3], across=0)  # This loads the compiled loops.
    start = time.process_time()
    skcovprec.fill_gaps(values, across=0)
    return time.process_time() - start


def growth():
    """The memory is that of the whole process."""
    rows = []
    for name, count in ("40 stations, AutoKriging", 365), ("a stack of 40 × 40 cells", 12):
        runs = [
            measure(_small_stack, n) if "stack" in name else measure(_timed_fit, *_network(n))
            for n in (count, 10 * count)
        ]
        few, many = (run.result if "stack" in name else run.result[3] for run in runs)
        ratios = f"{many / few:.1f}×", f"{runs[1].peak_mb / runs[0].peak_mb:.1f}×"
        rows.append([name, f"{10 * count:,}", f"{many:.1f}", f"{runs[1].peak_mb:.0f}", *ratios])
    print_table(["", "dates", "CPU s", "peak MB", "ten times the dates: time", "memory"], rows)


JOBS = {
    "cities": cities,
    "alboran": alboran,
    "growth": growth,
    "kaust-one": partial(kaust, [4]),
    "kaust": kaust,
    "released": partial(kaust, [4], released=True),
    "released-all": partial(kaust, released=True),
    "pm10": pm10,
}
TIMED = ["cities", "alboran", "growth", "kaust-one"]


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.space_time", description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(JOBS)}")
    jobs = parser.parse_args().jobs or TIMED
    if unknown := set(jobs) - set(JOBS):
        parser.error(f"no such job: {', '.join(unknown)}")
    print(machine(), end="\n\n")
    for name in jobs:
        JOBS[name]()


if __name__ == "__main__":
    main()
