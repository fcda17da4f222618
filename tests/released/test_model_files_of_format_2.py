"""A model file that release 0.2.0 (commit 713409b) wrote opens for ever and gives the same map.

That release wrote each file in `0.2.0/models/`, and the maps beside it, when this file was run as
a script. They are never edited. The data are made up.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcovprec.cli._main import main
from skcovprec.io import load_model

FOLDER = Path(__file__).parent / "0.2.0" / "models"
TAILS = "--quantiles 0.1,0.9 --above 3"
# The options that say what is mapped, and those that chose the model.
CASES = {
    "auto": (f"--value skewed {TAILS}", ""),
    "boxcox": (f"--value skewed {TAILS}", "--kernel matern32 --warp boxcox"),
    "zeros": (f"--value rain {TAILS}", "--kernel exponential --warp boxcox"),
    "normal_score": (f"--value skewed {TAILS}", "--kernel exponential --warp normal-score"),
    "log_warp": (f"--value skewed {TAILS}", "--kernel exponential --warp log"),
    "log": ("--value skewed", "--kernel exponential --log"),
    "local_error_bars": ("--value z", "--kernel matern --anisotropic --error-bars local"),
    "wild": ("--value wild", "--kernel matern32 --outliers downweight"),
    "known_noise": ("--value z --noise variance", "--kernel matern32"),
    "lonlat": ("--value z", "--kernel matern32 --lonlat"),
    "class_covariate": ("--value z --covariates height,soil", "--kernel exponential"),
    "nearest": ("--value z", "--kernel matern32 --neighbors 12"),
    "local": ("--value z", "--estimator local"),
    "local_windows": ("--value z", "--estimator local --set window=60"),
    "tapered": ("--value z", "--estimator tapered --kernel exponential"),
    "circulant": ("--value z", "--estimator circulant --kernel exponential"),
    "markov": ("--value z", "--estimator markov --kernel matern32"),
    "student_t": ("--value wild", "--family student-t"),
    "poisson": ("--value count --exposure hours", "--family poisson"),
    "negative_binomial": ("--value count", "--family negative-binomial"),
    "binomial": ("--value successes --exposure trials", "--family binomial"),
    "gamma": (f"--value skewed {TAILS}", "--family gamma"),
    "tweedie": ("--value rain", "--family tweedie"),
    "two_classes": ("--value wet", "--family classes"),
    "three_classes": ("--value cover", "--family classes"),
    "censored": (f"--value assay {TAILS}", ""),
    "cokriging": ("--value z,second", ""),
    "cokriging_warped": ("--value skewed,second", "--warp boxcox"),
    "space_time": ("--value z --coords x,y,date", ""),
}
# For Python: the column of values, and any columns beyond the coordinates.
LIBRARY_CASES = {
    **dict.fromkeys(["auto", "boxcox", "normal_score", "log_warp", "gamma"], ("skewed", [])),
    **dict.fromkeys(["local_error_bars", "nearest", "local", "local_windows"], ("z", [])),
    "class_covariate": ("z", ["height", "soil"]),
    "negative_binomial": ("count", []),
    "three_classes": ("cover", []),
    "cokriging": (["z", "second"], []),
}
# Far below any change of model, and above what the iterative solvers leave.
TOLERANCE = {"rtol": 1e-5, "atol": 1e-7}


def krige(name, output, *options):
    timed = name == "space_time"
    sites, places = ("days.csv", "later.csv") if timed else ("sites.csv", "places.csv")
    line = ["krige", FOLDER / sites, "--at", FOLDER / places, "--coords", "x,y", "-o", output]
    return main([*map(str, [*line, *CASES[name][0].split(), "-q", "--no-validation", *options])])


def learns_error_bars(name):
    """Error bars that are learnt from the data at hand are the one thing that may improve."""
    return getattr(load_model(FOLDER / f"{name}.json"), "error_bars", None) == "local"


def assert_near_error_bars(now, released):
    assert_allclose(now, released, rtol=0.15, atol=0.02)


def library_map(name):
    value, covariates = LIBRARY_CASES[name]
    sites, places = (pd.read_csv(FOLDER / f"{n}.csv") for n in ("sites", "places"))
    columns = ["x", "y", *covariates]
    model = load_model(FOLDER / f"{name}.json").fit(sites[columns], sites[value])
    if hasattr(model, "predict_proba"):
        return model.predict_proba(places[columns])
    return np.column_stack(model.predict(places[columns], return_std=True))


@pytest.mark.parametrize("name", CASES)
def test_the_command_gives_the_same_map(tmp_path, name):
    assert krige(name, tmp_path / "map.csv", "--model", FOLDER / f"{name}.json") == 0
    now, released = pd.read_csv(tmp_path / "map.csv"), pd.read_csv(FOLDER / f"{name}.csv")
    assert list(now) == list(released)
    if learns_error_bars(name):
        learnt = now.filter(regex="std|quantile|above").columns
        assert_near_error_bars(now[learnt], released[learnt])
        now, released = now.drop(columns=learnt), released.drop(columns=learnt)
    pd.testing.assert_frame_equal(now, released, check_dtype=False, **TOLERANCE)


@pytest.mark.parametrize("name", LIBRARY_CASES)
def test_the_library_gives_the_same_map(name):
    now, released = library_map(name), np.loadtxt(FOLDER / f"{name}.txt")
    if learns_error_bars(name):
        assert_near_error_bars(now[:, 1], released[:, 1])
        now, released = now[:, 0], released[:, 0]
    assert_allclose(now, released, **TOLERANCE)


def write_data():
    rng = np.random.default_rng(0)
    x, y = np.indices((13, 13)).reshape(2, -1)
    field, height = np.sin(x / 2) + np.cos(y / 3 + x / 5), rng.random(x.size)
    soil = rng.choice(["clay", "loam", "sand"], x.size)
    z = field + 0.3 * height + 0.3 * (soil == "clay") + rng.normal(0, 0.05 + 0.02 * x)
    hours, trials, skewed = rng.integers(1, 4, x.size), rng.integers(5, 12, x.size), np.exp(z)
    table = pd.DataFrame({"x": x, "y": y, "height": height, "soil": soil}).assign(
        z=4 + z,
        skewed=skewed,
        wild=4 + z + 9 * (np.arange(x.size) == 70),
        variance=0.01 * hours,
        rain=np.maximum(skewed - 0.6, 0),
        hours=hours,
        count=rng.poisson(2 * hours * np.exp(field)),
        trials=trials,
        successes=rng.binomial(trials, 1 / (1 + np.exp(-field))),
        wet=np.where(z + rng.normal(0, 0.5, x.size) > 0, "yes", "no"),
        cover=np.array(["bare", "grass", "wood"])[
            np.digitize(z + rng.normal(0, 0.5, x.size), [-0.4, 0.6])
        ],
        assay=np.where(skewed < 0.5, "<0.5", skewed.round(3).astype(str)),
        second=np.where(rng.random(x.size) < 0.6, 2 - field + rng.normal(0, 0.2, x.size), np.nan),
    )
    observed = rng.random(x.size) < 0.92
    table[observed].round(3).to_csv(FOLDER / "sites.csv", index=False)
    table[~observed].iloc[:, :4].round(3).to_csv(FOLDER / "places.csv", index=False)

    stations, day = np.tile(10 * rng.random((14, 2)), (14, 1)), np.repeat(np.arange(14), 14)
    x, y = stations.T
    z = np.sin(x / 3 + day / 3) + np.cos(y / 4 - day / 5) + rng.normal(0, 0.1, x.size)
    table = pd.DataFrame({"x": x, "y": y, "z": z}).round(3)
    table.insert(2, "date", np.datetime64("2024-03-01") + day)
    observed = rng.random(x.size) < 0.93
    table[observed].to_csv(FOLDER / "days.csv", index=False)
    table[~observed].drop(columns="z").to_csv(FOLDER / "later.csv", index=False)


if __name__ == "__main__":
    write_data()
    for name, (_, options) in CASES.items():
        model, output = FOLDER / f"{name}.json", FOLDER / f"{name}.csv"
        assert krige(name, output, *options.split(), "--save-model", model) == 0, name
        assert krige(name, output, "--model", model) == 0, name
    for name in LIBRARY_CASES:
        np.savetxt(FOLDER / f"{name}.txt", library_map(name), fmt="%.10g")
