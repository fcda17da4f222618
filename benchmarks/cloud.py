"""Krige scattered soundings of ETOPO5 (NOAA NGDC) to a raster, by chunk, from a Parquet file.

Usage: python -m benchmarks.cloud [--points N ...] [--workers N] [--csv] [--in-memory MOST]

The soundings lie at random, about one to a cell of the relief, so the area grows with their number.
The raster has a cell for every four of them.
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy.ndimage import map_coordinates

from benchmarks.cluster import worker_usage
from benchmarks.harness import DATA, _peak_mb, machine, print_table
from skcovprec import krige
from skcovprec.distributed._cluster import WORKER_BYTES, local_cluster
from skcovprec.metrics import coverage_score

NOISE = 10.0  # Metres.
HEADER = ["points", "", "cells", "seconds", "RMSE", "coverage", "client's MB", "a worker's MB"]


def relief_at(places):
    relief = np.load(DATA / "etopo5.npz")["elevation"].astype(np.float32)
    return map_coordinates(relief, (places[:, ::-1] + [1080, 720]).T, order=3, mode="grid-wrap")


def write_soundings(path, n):
    rng, sides = np.random.default_rng(0), np.array([4320, 2160]) * np.sqrt(n / 1e7)
    places = rng.random((n, 2)) * sides - sides / 2
    table = pd.DataFrame(places, columns=["x", "y"])
    table["z"] = relief_at(places) + rng.normal(0, NOISE, n)
    if path.suffix == ".csv":
        table.to_csv(path, index=False, float_format="%.4f")
    else:
        table.to_parquet(path, row_group_size=250_000)


def timed(path, **options):
    """Seconds, RMSE and coverage for new soundings at the cells, after the number of those."""
    start = time.perf_counter()
    result = krige(path, "z", coords="x,y", cell=2, no_validation=True, **options)
    result.save(path.with_name("map.tif"))
    seconds, cells = time.perf_counter() - start, result.data.to_dataframe().reset_index()
    truth = relief_at(cells[["x", "y"]].to_numpy())
    truth += np.random.default_rng(1).normal(0, NOISE, len(truth))
    rmse = np.sqrt(np.mean((cells["mean"] - truth) ** 2))
    coverage = coverage_score(truth, cells["mean"], cells["std"])
    return [f"{len(cells):,}", f"{seconds:.0f}", f"{rmse:.2f}", f"{coverage:.3f}"]


def by_chunk(path, n_workers):
    with local_cluster(n_workers, WORKER_BYTES) as client:
        found = timed(path, scheduler=client.scheduler.address)
        peak = max(megabytes for _, megabytes in client.run(worker_usage).values())
    return [*found, f"{_peak_mb():,.0f}", f"{peak:,.0f}"]


def in_memory(path, n_workers):
    return [*timed(path, jobs=n_workers), f"{_peak_mb():,.0f}", ""]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, nargs="+", default=[10**6, 10**7])
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--csv", action="store_true", help="read text, not Parquet")
    parser.add_argument("--in-memory", type=int, default=10**6, help="compare up to this size")
    options, rows = parser.parse_args(), []
    print(machine(), flush=True)
    with (
        TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool,
    ):
        path = Path(folder, "soundings.csv" if options.csv else "soundings.parquet")
        for n in options.points:
            pool.submit(write_soundings, path, n).result()
            for way in [by_chunk, in_memory][: 1 + (n <= options.in_memory)]:
                found = pool.submit(way, path, options.workers).result()
                rows.append([f"{n:,}", way.__name__.replace("_", " "), *found])
                print(*rows[-1], flush=True)
    print_table(HEADER, rows)


if __name__ == "__main__":
    main()
