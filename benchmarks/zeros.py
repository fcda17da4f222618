"""Real data that are often zero: the chance of rain, and catches in blocks that were not fished."""

import warnings

import numpy as np
import pandas as pd

from benchmarks.harness import DATA, print_table
from skcovprec import AutoKriging, LatentGPRegressor


def chance_of_rain(seed, n_days=40):
    """On random days with a wet gauge, a fifth of the gauges is held out."""
    data, rng = np.load(DATA / "noaa_daily.npz"), np.random.default_rng(seed)
    X, rain, chances, wet = np.c_[data["lon"], data["lat"]], data["precip"], [], []
    for day in rng.choice(np.flatnonzero(np.nansum(rain > 0, axis=1) > 1), n_days, replace=False):
        rows = rng.permutation(np.flatnonzero(np.isfinite(rain[day])))
        test, train = np.split(rows, [len(rows) // 5])
        gp = AutoKriging(warp="auto", metric="lonlat", random_state=0, n_jobs=1)
        chances.append(gp.fit(X[train], rain[day, train]).predict_exceedance(X[test], 0))
        wet.append(rain[day, test] > 0)
    return f"{np.concatenate(chances).mean():.3f}", f"{np.concatenate(wet).mean():.3f}"


def catches(seed, n_folds=5):
    """Each block of 25 km is held out once."""
    data = pd.read_csv(DATA / "pcod.csv")
    X, y = data[["x", "y"]].to_numpy(), data["density"].to_numpy()
    blocks = np.unique(X // 25, axis=0, return_inverse=True)[1].ravel()
    folds, means = (
        np.random.default_rng(seed).permutation(blocks.max() + 1)[blocks] % n_folds,
        y * 0,
    )
    for held in folds == np.arange(n_folds)[:, None]:
        gp = LatentGPRegressor(family="tweedie", random_state=0).fit(X[~held], y[~held])
        means[held] = gp.predict(X[held])
    return f"{means.mean():.1f}", f"{y.mean():.1f}"


if __name__ == "__main__":
    warnings.filterwarnings("ignore", category=UserWarning)
    rows = [["chance of rain", *chance_of_rain(100)], ["catch, kg/km²", *catches(100)]]
    print_table(["", "predicted", "held out"], rows)
