"""Fill all of ETOPO5 (NOAA NGDC), with a third hidden, on workers capped at 2 GB each.

Usage: python -m benchmarks.cluster [--window ROWS COLUMNS] [--workers N] [--seams]
"""

import argparse
import resource
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from benchmarks.harness import DATA, _peak_mb, machine, print_table
from skcovprec import AutoKriging, fill_gaps
from skcovprec.distributed._cluster import WORKER_BYTES, local_cluster
from skcovprec.distributed._fill import SIDE, fill_chunked_layers
from skcovprec.distributed._fit import Pilot, fit_layer
from skcovprec.io import read_raster, write_raster
from skcovprec.metrics import coverage_score, crps_score
from skcovprec.rasters._plane import Plane


def clouded(window):
    """The relief, and the same with cloud-shaped gaps. A window starts at 0° N, 60° E."""
    data = np.load(DATA / "etopo5.npz")
    truth = xr.DataArray(data["elevation"], {"lat": data["lat"], "lon": data["lon"]}, name="z")
    if window:
        truth = truth[1080 : 1080 + window[0], 720 : 720 + window[1]]
    noise = np.random.default_rng(0).standard_normal(truth.shape, np.float32)
    clouds = sum(size * gaussian_filter(noise, size) for size in (2, 6, 16))
    return truth, truth.astype(np.float32).where(clouds < np.quantile(clouds, 2 / 3))


def worker_usage():
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_utime + usage.ru_stime, _peak_mb()


def clock(client):
    """Wall time, the workers' CPU time, and that of the client with its scheduler."""
    workers = sum(seconds for seconds, _ in client.run(worker_usage).values())
    return np.array([time.perf_counter(), workers, time.process_time()])


def run(client, source, output):
    """What `fill_gaps` does with a chunked raster, keeping the model to show it."""
    raster, models = read_raster(source, chunks=SIDE), []
    plane = Plane.of(raster)

    def fit(layer, survey):
        pilot = Pilot.of(layer, survey, plane)
        estimator = AutoKriging(random_state=0, error_bars="model", outliers="keep")
        models.append(fit_layer(layer, survey, pilot, plane, estimator))
        print(models[0].summary(survey), end="\n\n", flush=True)
        return models[0]

    times = [clock(client)]
    mean, std = (raster.copy(data=part) for part in fill_chunked_layers(raster.data, fit))
    times.append(clock(client))
    write_raster(xr.Dataset({"mean": mean, "std": std}), output)
    times.append(clock(client))
    stages = zip(
        ["fit", "krige and write"], np.diff(times, axis=0).round().astype(int), strict=True
    )
    header = ["stage", "wall seconds", "workers' CPU seconds", "client's CPU seconds"]
    print_table(header, [[name, *seconds] for name, seconds in stages])
    return models[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--window", type=int, nargs=2)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--seams", action="store_true", help="compare with a fill in memory")
    options = parser.parse_args()
    truth, raster = clouded(options.window)
    gaps = raster.isnull().to_numpy()
    print(f"{machine()}\n{raster.size:,} cells, of which {gaps.sum():,} are hidden\n", flush=True)
    with TemporaryDirectory() as folder, local_cluster(options.workers, WORKER_BYTES) as client:
        source, output = Path(folder, "clouded.nc"), Path(folder, "filled.nc")
        write_raster(raster, source)
        workers = set(client.nthreads())
        model = run(client, source, output)
        peak = max(megabytes for _, megabytes in client.run(worker_usage).values())
        print(f"Peak memory: {peak:,.0f} MB in a worker, {_peak_mb():,.0f} MB in the client")
        print(f"Workers lost: {len(workers - set(client.nthreads()))}")
        mean, std = (read_raster(output, name).to_numpy()[gaps] for name in ("mean", "std"))
    hidden = truth.to_numpy()[gaps]
    print(
        f"RMSE {np.sqrt(np.mean((hidden - mean) ** 2)):.1f} m, CRPS "
        f"{crps_score(hidden, mean, std):.1f} m, coverage {coverage_score(hidden, mean, std):.3f}"
    )
    if options.seams:
        whole, spread = (part.to_numpy()[gaps] for part in fill_gaps(raster, model.estimator))
        seams = (np.max(np.abs(error) / spread) for error in (mean - whole, std - spread))
        print("Largest difference from a fill in memory, over its std:")
        print("{:.2%} in the mean, {:.2%} in the std".format(*seams))


if __name__ == "__main__":
    main()
