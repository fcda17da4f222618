"""The default of each family on simulated fields, beside a constant, across sizes and regimes.

A score is the held-out mean squared error over that of the training mean, averaged over seeds. For
presence that is Brier's score. For censored values the constant is Tobin's estimate.
For `Cokriging` the rival is `AutoKriging` of the variable alone.
"""

import argparse
import warnings
from functools import partial

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit
from scipy.stats import CensoredData, norm

from benchmarks.harness import DATA, print_table
from skcovprec import AutoKriging, Cokriging, LatentGPClassifier, LatentGPRegressor, simulate
from skcovprec.kernels import Matern

SIZES, N_TESTED = (30, 100, 300, 1000, 3000), 2000
FIRST_SEED = 100  # The defaults were developed on seeds 0 to 3.
SETTINGS = {"n_jobs": 1, "random_state": 0}


def field(n, seed, length=0.15, nu=0.5):
    X = np.random.default_rng(seed).random((n + N_TESTED, 2))
    z = simulate(Matern(length, nu=nu), X, random_state=seed)[:, 0]
    return X, z, np.random.default_rng([seed, 1])


def errors(y, n, predicted, rival=None):
    rival = y[:n].mean() if rival is None else rival
    return np.mean((y[n:] - predicted) ** 2), np.mean((y[n:] - rival) ** 2)


def classified(X, y, n):
    if np.ptp(y[:n]) == 0:  # A classifier refuses one class.
        return errors(y, n, y[0])
    chances = LatentGPClassifier(**SETTINGS).fit(X[:n], y[:n]).predict_proba(X[n:])
    return errors(y, n, chances[:, 1])


def presence(share, n, seed):
    X, z, rng = field(n, seed)
    level = brentq(lambda x: expit(x + z).mean() - share, -20, 20)
    return classified(X, 1.0 * (rng.random(len(z)) < expit(level + z)), n)


def hemlock(n, seed):
    data = np.load(DATA / "hemlock.npz")
    rows = np.random.default_rng(seed).permutation(len(data["X"]))[: n + N_TESTED]
    return classified(data["X"][rows], 1.0 * data["present"][rows], n)


def amounts(family, clumped, n, seed):
    """Clumped ones have a habitat outside which there is next to nothing."""
    X, z, rng = field(n, seed, *((0.06, 1.5) if clumped else ()))
    mean = 12.0 * (z > 1) + 0.01 if clumped else np.exp(0.5 + 0.8 * z)
    trials = np.full(len(z), 10.0 if family == "binomial" else 1.0)
    y = {
        "poisson": lambda: rng.poisson(mean),
        "negative-binomial": lambda: rng.poisson(rng.gamma(2, mean / 2)),
        "binomial": lambda: rng.binomial(10, mean / (mean + 5)),
        "gamma": lambda: rng.gamma(2, mean / 2),
        "tweedie": lambda: rng.gamma(rng.poisson(np.sqrt(mean)), np.sqrt(mean)),
        "student-t": lambda: mean + rng.standard_t(3, len(z)),
    }[family]()
    gp = LatentGPRegressor(family=family, **SETTINGS).fit(X[:n], y[:n], trials[:n])
    predicted = gp.predict(X[n:], exposure=trials[n:])
    if family == "student-t":  # It follows the median, so its errors count by their size.
        return [np.mean(np.abs(y[n:] - x)) for x in (predicted, np.median(y[:n]))]
    return errors(y, n, predicted)


def censored(kind, share, n, seed):
    X, z, rng = field(n, seed)
    y = z + rng.normal(0, 0.3, len(z))
    limit = np.quantile(y[:n], share)
    gp = kind(**SETTINGS).fit(X[:n], y[:n].clip(limit), censored=-1 * (y[:n] < limit))
    seen = CensoredData.left_censored(y[:n].clip(limit), y[:n] < limit)
    return errors(y, n, gp.predict(X[n:]), norm.fit(seen)[0])


def cokriged(secondary, n, seed):
    """The first variable is known at `n` sites, and the second at twice as many."""
    X, z, rng = field(2 * n, seed)
    other = simulate(Matern(0.15, nu=0.5), X, random_state=seed + 1000)[:, 0]
    second = {"related": z + 0.7 * other, "unrelated": other, "smooth": np.hypot(*(X - 1.2).T)}
    y = z + rng.normal(0, 0.1, len(z))
    Y = np.c_[np.where(np.arange(len(y)) < n, y, np.nan), second[secondary]][: 2 * n]
    together = Cokriging(**SETTINGS).fit(X[: 2 * n], Y).predict(X[2 * n :])[:, 0]
    return errors(y, 2 * n, together, AutoKriging(**SETTINGS).fit(X[:n], y[:n]).predict(X[2 * n :]))


FAMILIES = "poisson", "negative-binomial", "binomial", "gamma", "tweedie", "student-t"
REGIMES = {
    **{f"presence at {x:.0%}": partial(presence, x) for x in (0.02, 0.1, 0.5)},
    "hemlock": hemlock,
    **{x + ", clumped" * c: partial(amounts, x, c) for x in FAMILIES for c in (False, True)},
    **{
        f"{kind.__name__}, {x:.0%} censored": partial(censored, kind, x)
        for kind in (AutoKriging, LatentGPRegressor)
        for x in (0.4, 0.8)
    },
    **{f"cokriging, {x}": partial(cokriged, x) for x in ("related", "unrelated", "smooth")},
}


def ratio(name, n, seeds):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        own, rival = np.mean([REGIMES[name](n, seed) for seed in seeds], axis=0)
    return own / rival


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.collapse", description=__doc__)
    parser.add_argument("words", nargs="*", default=[""], help="of the regimes to run")
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(FIRST_SEED, FIRST_SEED + 3))
    options = parser.parse_args()
    names = [name for name in REGIMES if any(word in name for word in options.words)]
    rows = ([x, *(f"{ratio(x, n, options.seeds):.2f}" for n in options.sizes)] for x in names)
    print_table(["sites", *options.sizes], list(rows))


if __name__ == "__main__":
    main()
