"""How often 95% intervals hold the truth: python -m benchmarks.calibration [CASE ...].

Fields come from a dense Cholesky factor of scikit-learn's own Matérn. Parameter intervals are
read from `summary()`, as a user reads them.
"""

import argparse
import re
import warnings
from dataclasses import dataclass
from time import process_time

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process import kernels as sk

from skcovprec import (
    AutoKriging,
    CirculantEmbeddingGP,
    DifferenceFilterGP,
    TaperedMLE,
    TaylorMaternGMRF,
)
from skcovprec.kernels import Matern

N_TARGETS = 300
ROWS = {
    "variance": "k1__k1__constant_value",
    "range": "k1__k2__length_scale",
    "nu": "k1__k2__nu",
    "nugget": "k2__noise_level",
}


@dataclass(frozen=True)
class Case:
    """A Matérn field of unit variance in the unit square. `judged` are the intervals to score."""

    estimator: object
    n: int
    length: float = 0.1
    nu: float = 1.5
    nugget: float = 0.1
    on_grid: bool = False
    replicates: int = 1
    judged: tuple[str, ...] = ("variance", "range", "nugget", "microergodic")

    def places(self):
        """The sites, then the targets. On a grid, those are its gaps."""
        rng, count = np.random.default_rng(0), self.n + N_TARGETS
        if not self.on_grid:
            return rng.random((count, 2))
        side = int(np.ceil(np.sqrt(count)))
        return rng.permutation(np.argwhere(np.ones((side, side))))[:count] / side

    def truth(self):
        microergodic = (np.sqrt(2 * self.nu) / self.length) ** (2 * self.nu)
        values = 1.0, self.length, self.nu, self.nugget, microergodic
        return dict(zip([*ROWS, "microergodic"], values, strict=True))


def free(nu):
    return sk.ConstantKernel() * Matern(0.2, nu=nu) + sk.WhiteKernel(0.2)


IDENTIFIABLE, EVERY = ("nugget", "microergodic"), tuple(ROWS)
CASES = {
    "iterative": Case(DifferenceFilterGP(free(1.5), solver="pcg"), 600, on_grid=True),
    "tapered": Case(TaperedMLE(free(1.5), taper_range=0.2), 450),
    "circulant": Case(CirculantEmbeddingGP(free(1.5), solver="fft"), 600, on_grid=True),
    "markov": Case(TaylorMaternGMRF(free(1.0)), 600, nu=1.0, on_grid=True),
    "auto": Case(AutoKriging(), 150, length=0.2, judged=()),
    "default-kernel": Case(DifferenceFilterGP(), 200, length=0.15, nu=1.0, judged=EVERY),
    "replicates": Case(
        DifferenceFilterGP(reml=True), 150, 0.15, nu=1.0, judged=EVERY, replicates=30
    ),
    "long-range": Case(DifferenceFilterGP(free(1.5)), 200, 1.0, nugget=0.01),
    "no-nugget": Case(DifferenceFilterGP(free(0.5)), 200, nu=0.5, nugget=0.0),
    "very-smooth": Case(DifferenceFilterGP(), 150, 0.2, nu=np.inf, judged=("nugget",)),
    "100-sites": Case(DifferenceFilterGP(), 100, length=0.2, judged=EVERY),
    "30-sites": Case(DifferenceFilterGP(), 30, length=0.2, judged=EVERY),
}


def holds(summary, name, truth):
    """Whether the interval for `name` holds `truth`. One that ends at a bound of zero is open."""
    if name == "microergodic":
        low, high = map(float, re.search(r"95% from (\S+) to (\S+)\)", summary).groups())
    else:
        low, high = map(float, re.search(rf"\n{ROWS[name]} +\S+ +(\S+) +(\S+)", summary).groups())
    return low <= max(truth, 1e-5) <= high


def study(case, n_fields, seed):
    """For each field: the share of targets covered, whether it warned, and each interval's hit."""
    places, truth, results = case.places(), case.truth(), []
    matrix = sk.Matern(case.length, nu=case.nu)(places) + case.nugget * np.eye(len(places))
    lower, (X, X_new) = np.linalg.cholesky(matrix), np.split(places, [case.n])
    for number in range(n_fields):
        rng = np.random.default_rng([seed, number])
        field = np.squeeze(5 + lower @ rng.standard_normal((len(places), case.replicates)))
        gp = clone(case.estimator).set_params(random_state=number, n_jobs=1)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            gp.fit(X, field[: case.n])
        mean, std = gp.predict(X_new, return_std=True)
        summary = gp.summary() if case.judged else ""
        hits = [holds(summary, name, truth[name]) for name in case.judged]
        results.append([np.mean(np.abs(field[case.n :] - mean) < 1.96 * std), bool(caught), *hits])
    return np.array(results)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--fields", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    names = [*ROWS, "microergodic"]
    print(f"| case | sites | prediction | {' | '.join(names)} | fits that warn | CPU s |")
    print("| --- " * (5 + len(names)) + "|")
    for label in options.cases:
        case, start = CASES[label], process_time()
        results = 100 * study(case, options.fields, options.seed)
        covered, warned, *hits = results.mean(axis=0)
        error = results[:, 0].std() / np.sqrt(options.fields)
        shares = {name: f"{hit:.1f}" for name, hit in zip(case.judged, hits, strict=True)}
        cells = [label, case.n, f"{covered:.1f} ± {error:.1f}", *(shares.get(n, "") for n in names)]
        cells += [f"{warned:.0f}", f"{process_time() - start:.0f}"]
        print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
