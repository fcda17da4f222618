"""A model file of format 1 opens for ever and gives the same map.

Release 0.1.0 (commit 68d7108) wrote each file in `models/`, and the map beside it, when this file
was run as a script. They are never edited. The data are made up.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcovprec.cli._main import main
from skcovprec.io import load_model

FOLDER = Path(__file__).with_name("models")
OPTIONS = {
    "auto": "",
    "exact": "--kernel matern --anisotropic",
    "covariates": "--kernel spherical --trend linear --covariates height",
    "log": "--kernel exponential --log",
    "lonlat": "--kernel matern32 --lonlat",
    "power": "--kernel power",
    "tapered": "--estimator tapered --kernel exponential",
    "tapered_kriging": "--estimator tapered --kernel exponential --set kriging=tapered",
    # The release could not open these two, so their maps are those of the runs that saved them.
    "tapered_smooth": "--estimator tapered --kernel matern52",
    "tapered_free_nu": "--estimator tapered --kernel matern --set kriging=tapered",
    "circulant": "--estimator circulant --kernel exponential",
    "markov": "--estimator markov --kernel matern32",
}
# Far below any change of model, and above what the iterative solvers leave.
TOLERANCE = 1e-5


def krige(output, *options):
    line = ["krige", FOLDER / "sites.csv", "--coords", "x,y", "--value", "z", "-q", "-o", output]
    return main([*map(str, [*line, "--at", FOLDER / "places.csv", *options])])


@pytest.mark.parametrize("name", OPTIONS)
def test_the_command_gives_the_same_map(tmp_path, name):
    assert krige(tmp_path / "map.csv", "--model", FOLDER / f"{name}.json") == 0
    now, released = pd.read_csv(tmp_path / "map.csv"), pd.read_csv(FOLDER / f"{name}.csv")
    assert list(now) == list(released)
    assert_allclose(now, released, rtol=TOLERANCE)


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.filterwarnings("ignore:Predictions suffer")
def test_the_library_gives_the_same_map(name):
    sites, places, released = (pd.read_csv(FOLDER / f"{n}.csv") for n in ("sites", "places", name))
    columns = ["x", "y", "height"] if name == "covariates" else ["x", "y"]
    y = np.log(sites["z"]) if name == "log" else sites["z"]
    gp = load_model(FOLDER / f"{name}.json").fit(sites[columns], y)
    mean, std = gp.predict(places[columns], return_std=True)
    if name == "log":
        mean = np.exp(mean + std**2 / 2)
        std = mean * np.sqrt(np.expm1(std**2))
    assert_allclose(np.c_[mean, std], released[["mean", "std"]], rtol=TOLERANCE)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    x, y = np.indices((11, 11)).reshape(2, -1)
    height = rng.random(x.size)
    z = 4 + np.sin(x / 2) + np.cos(y / 3 + x / 5) + 0.3 * height + rng.normal(0, 0.15, x.size)
    table = pd.DataFrame({"x": x, "y": y, "height": height, "z": z}).round(3)
    observed = rng.random(x.size) < 0.85
    table[observed].to_csv(FOLDER / "sites.csv", index=False)
    table[~observed].drop(columns="z").to_csv(FOLDER / "places.csv", index=False)
    for name, options in OPTIONS.items():
        model, output = FOLDER / f"{name}.json", FOLDER / f"{name}.csv"
        krige(output, *options.split(), "--no-validation", "--save-model", model)
        krige(output, "--model", model)
