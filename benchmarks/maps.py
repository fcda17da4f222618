"""`AutoKriging` with no settings on real and simulated maps: its scores, and where it covers.

To compare two releases, run the older one with `--save FILE`, then the newer with `--against FILE`.
"""

import argparse
import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import map_cases
from benchmarks.harness import print_table
from benchmarks.jobs import heaton
from benchmarks.splits import published_split
from skcovprec import AutoKriging
from skcovprec.metrics import crps_score

FIRST_SEED = 100  # The method was developed on seeds 0 to 5.


def seeded(make, name, count):
    return [partial(make, name, FIRST_SEED + k) for k in range(count)]


ROWS = {
    **{name: seeded(map_cases.raster, name, 3) for name in map_cases.RASTERS},
    **{name: seeded(map_cases.scattered, name, 1) for name in map_cases.SCATTERED},
    "stationary": [
        case
        for kind, count in ((100, 6), (400, 6), (3000, 2), ("grid", 2))
        for case in seeded(map_cases.stationary, kind, count)
    ],
    "small": [partial(published_split, x) for x in ("sic97", "sic2004", "jura", "walker")],
    "heaton": [partial(heaton, "satellite")],
}


def scores(problem):
    """CRPS, the coverage at 95%, that in each fifth by roughness, and that at 50% and 99%."""
    gp = AutoKriging(metric=problem.metric, random_state=0).fit(problem.X, problem.y)
    mean, std = gp.predict(problem.X_test, return_std=True)
    inside, fifth = np.abs(problem.y_test - mean) <= 1.96 * std, map_cases.roughness_fifths(problem)
    by_fifth = [inside[fifth == k].mean() for k in range(5)]
    below = problem.y_test[:, None] < gp.predict_quantiles(
        problem.X_test, [0.25, 0.005, 0.75, 0.995]
    )
    others = below[:, 2:].mean(axis=0) - below[:, :2].mean(axis=0)
    return [crps_score(problem.y_test, mean, std), inside.mean(), *by_fifth, *others]


def coverage(found):
    overall, *fifths = np.mean(found, axis=0)[1:7]
    return f"{overall:.3f}", f"{min(fifths):.2f} to {max(fifths):.2f}"


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.maps", description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(ROWS)}; the default is all")
    parser.add_argument("--save", type=Path)
    parser.add_argument("--against", type=Path)
    options, results, table = parser.parse_args(), {}, []
    warnings.filterwarnings("ignore", category=UserWarning)
    for name in options.rows or ROWS:
        results[name] = [scores(load()) for load in ROWS[name]]
        if options.save:
            options.save.write_text(json.dumps(results))
    earlier = json.loads(options.against.read_text()) if options.against else {}
    for name, found in results.items():
        table.append(
            [name, len(found), *coverage(found), *(f"{x:.3f}" for x in np.mean(found, 0)[7:])]
        )
        if name in earlier:
            change = np.mean(np.array(found)[:, 0] / np.array(earlier[name])[:, 0]) - 1
            table[-1] += [f"{change:+.1%}", *coverage(earlier[name])]
    header = ["", "cases", "coverage", "by fifth", "of 50% intervals", "of 99%"]
    print_table(header + (["CRPS", "coverage before", "by fifth"] if earlier else []), table)


if __name__ == "__main__":
    main()
