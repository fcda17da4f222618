"""Stacks of images, and stations that report on many dates.

    python -m benchmarks.space_time [JOB ...]

Without a job it runs the timed ones. `alboran` needs `pip install pydineof`. `released` times the
release whose package is in the folder that SKCOVPREC_RELEASED names.
"""

import argparse
import contextlib
import io
import time
from importlib.util import find_spec

import numpy as np
import xarray as xr

import skcovprec
from benchmarks.harness import DATA, machine, measure, print_table

CITIES = {"lst_madrid": 0.813, "lst_st_petersburg": 0.479}  # With SSGP-toolbox's mean MAE.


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
        mean = pydineof.run_2D(raster, sea, nev=3, ncv=9, alpha=contender, seed=0)
    return mean.transpose(*raster.dims).to_numpy()[hidden] - truth, None


def alboran():
    contenders = {"skcovprec": "skcovprec"}
    if find_spec("pydineof"):
        contenders |= {"pydineof": 0.01, "pydineof, no filter in time": 0.0}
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


JOBS = {"cities": cities, "alboran": alboran}
TIMED = ["cities", "alboran"]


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
