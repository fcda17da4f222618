"""Time against the number of sites: a fit to random rows, and 4,000 places with `std`.

Each contender has one process, and has compiled its loops before it is timed.
"""

import argparse
import warnings
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.contenders import gpboost, with_no_settings
from benchmarks.harness import machine, measure, print_table
from benchmarks.jobs import JOBS

SIZES = 100, 300, 500, 1000, 2000, 2500, 5000, 10_000, 20_000
PEER = "GPBoost, tuned"
PAPERS = "DifferenceFilterGP", "TaperedMLE", "CirculantEmbeddingGP", "TaylorMaternGMRF"
CONTENDERS = {PEER: partial(gpboost, tuned=True), "AutoKriging": with_no_settings} | {
    name: partial(with_no_settings, estimator=name) for name in PAPERS
}


def seconds(name, whole, repeats):
    warnings.simplefilter("ignore")
    rows, found = np.random.default_rng(0).permutation(len(whole.y)), []
    for n in SIZES[-3], *SIZES:  # The first run loads the compiled loops.
        some = replace(whole, X=whole.X[rows[:n]], y=whole.y[rows[:n]], X_test=whole.X_test[:4000])
        found.append(np.median([CONTENDERS[name](some)[2] for _ in range(repeats if found else 1)]))
    return np.array(found[1:])


def draw(times, path):
    from matplotlib.figure import Figure

    figure = Figure((7, 4.2), layout="constrained")
    ax = figure.subplots()
    for name, own in times.items():
        ax.loglog(SIZES, own, "k--" if name == PEER else "o-", markersize=3, label=name)
    ax.set(xlabel="sites (logarithmic)", ylabel="seconds (logarithmic)")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.sizes", description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CONTENDERS)[1:])
    parser.add_argument("--job", default="baja", choices=["argo", "baja", "babbitt"])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--plot", help="a picture to write")
    options, times, rows = parser.parse_args(), {}, []
    problem = JOBS[options.job].load()
    for name in PEER, *options.names:
        run = measure(seconds, name, problem, options.repeats)
        times[name] = own = run.result
        cliff = np.max(own / np.minimum.accumulate(own[::-1])[::-1])
        rows.append([name, *(f"{x:.2g}" for x in own), f"{cliff:.1f}", f"{run.peak_mb:.0f}"])
    print(machine(), end="\n\n")
    print_table(["", *SIZES, "most over a larger size", "peak MB"], rows)
    if options.plot:
        draw(times, options.plot)


if __name__ == "__main__":
    main()
