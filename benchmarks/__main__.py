"""Run skcovprec and its peers side by side, each in its own process."""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np

import skcovprec
from benchmarks.contenders import gpboost, ours
from benchmarks.harness import DATA, machine, measure, print_table
from benchmarks.jobs import JOBS
from skcovprec.metrics import coverage_score, crps_score, interval_score

HEADER = ["", "seconds", "speed-up", "peak MB", "MAE", "RMSE", "CRPS", "interval", "coverage"]
LONG, LONG_UNTUNED = 60, 0  # Seconds beyond which a run is made once.


def compiled_loops():
    """The state of the cache of compiled code."""
    folder = Path(os.environ.get("NUMBA_CACHE_DIR") or Path(skcovprec.__file__).parent)
    return {path: path.stat().st_mtime for path in folder.rglob("*.nbc")}


def warm_run(contender, problem):
    """A run that compiles does not count."""
    while True:
        before, run = compiled_loops(), measure(contender, problem)
        if compiled_loops() == before:
            return run


def typical(contenders, problem):
    """For each, the median of three runs or one long one. They take turns, as the speed drifts."""
    runs = {label: [] for label in contenders}
    for _ in range(3):
        for label, contender in contenders.items():
            long = LONG_UNTUNED if contender is gpboost else LONG
            if not runs[label] or runs[label][0].seconds <= long:
                runs[label].append(warm_run(contender, problem))
    return {
        label: sorted(x, key=lambda run: run.result[2])[len(x) // 2] for label, x in runs.items()
    }


def compare(name, problem):
    rows, reference, truth = [], None, problem.y_test
    for label, run in typical(JOBS[name].contenders, problem).items():
        mean, std, seconds = run.result
        reference = reference or seconds
        scores = [np.mean(np.abs(truth - mean)), np.sqrt(np.mean((truth - mean) ** 2))]
        scores += [score(truth, mean, std) for score in (crps_score, interval_score)]
        costs = [f"{seconds:#.3g}".rstrip("."), f"{reference / seconds:.2f}", f"{run.peak_mb:.0f}"]
        coverage = f"{coverage_score(truth, mean, std):.3f}"
        rows.append([label, *costs, *(f"{score:#.5g}" for score in scores), coverage])
    print(f"{name}: {len(problem.y):,} sites, {len(truth):,} to predict\n")
    print_table(HEADER, rows)


def compile_time(problem):
    """A run with an empty cache of compiled code, less the same run again."""
    with tempfile.TemporaryDirectory() as cache:
        os.environ["NUMBA_CACHE_DIR"] = cache
        first, second = (measure(ours, problem).result[2] for _ in range(2))
        del os.environ["NUMBA_CACHE_DIR"]
    print(f"The first run takes {first - second:.0f} s longer, to compile.\n")


def main():
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(JOBS)}; the default is all")
    parser.add_argument("--compile-time", action="store_true", help="also time a cold first run")
    arguments = parser.parse_args()
    if unknown := set(arguments.jobs) - set(JOBS):
        parser.error(f"no such job: {', '.join(unknown)}")
    print(machine(), end="\n\n")
    for name in arguments.jobs or JOBS:
        try:
            problem = JOBS[name].load()
        except FileNotFoundError:
            print(f"{name}: skipped, as its data are not in {DATA}. Set SKCOVPREC_DATA.\n")
            continue
        compare(name, problem)
        if arguments.compile_time:
            compile_time(problem)


if __name__ == "__main__":
    main()
